"""Which columns of a pose file hold the time, the position and the orientation."""

import re
from dataclasses import dataclass, replace

import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.column_names import is_known, squeeze
from pit30m_retrieval.frames.parsing.number_rows import NumberRows
from pit30m_retrieval.frames.parsing.text import decode_text

_HEADER_SEARCH_LINES = 100
_TABLE_POSITIONS = {"x", "xm", "easting", "east", "utmx", "lat", "latitude", "image", "lidar"}
_ROS_PREFIX = r"^(field)?(pose|transform){0,2}(header)?"
_MEANINGS = {
    "time": r"(time(stamp)?|stamp|ts?|frameid|sec(ond)?s?)(s|sec|seconds|[mun]s)?",
    "nsec": r"(stamp)?n(ano)?secs?",
    "frame": r"frame(no|num|number|index|idx)?|index|idx",
    "scale": "scale",
    **{axis: rf"(t|p|prsr|trans?|translation|pos|position)?{axis}m?" for axis in "xyz"},
    **{f"q{axis}": rf"(q|qrs|quat|quaternion|orientation|rotation|rot|r){axis}" for axis in "xyzw"},
    "w": "w",
    **{f"q{index}": rf"(q|quat){index}" for index in range(5)},
    **{f"m{i}{j}": rf"(r|rot|m|t|p|pose){i}{j}" for i in range(5) for j in range(5)},
}
_XYZ = ("x", "y", "z")
_QUATERNION = ("qx", "qy", "qz", "qw")


def _entries(first: int, columns: range) -> tuple[str, ...]:
    return tuple(f"m{first + i}{first + j}" for i in range(3) for j in columns)


# A position, then an orientation. Entries count from 0 or else from 1, and `q0` is the scalar.
_POSES = [
    *(_XYZ + turn for turn in (_QUATERNION, ("qx", "qy", "qz", "w"), ("q1", "q2", "q3", "q0"))),
    *(
        position + _entries(first, range(3))
        for first in (0, 1)
        for position in (_XYZ, _entries(first, range(3, 4)))
    ),
]


@dataclass(frozen=True)
class PoseLayout:
    time: tuple[tuple[int, str], ...]  # columns to add up, each with the name of its unit
    position: tuple[int, ...]
    orientation: tuple[int, ...]  # a quaternion as x, y, z, w, or a matrix row after row
    scale: int | None = None
    frame: int | None = None  # the frame's number, if the column holds small whole numbers


TUM = PoseLayout(((0, "timestamp"),), (1, 2, 3), (4, 5, 6, 7))
EUROC = PoseLayout(((0, "timestamp_ns"),), (1, 2, 3), (5, 6, 7, 4))
FOUR_SEASONS = replace(TUM, time=EUROC.time, scale=8)
_KITTI = PoseLayout((), (3, 7, 11), (0, 1, 2, 4, 5, 6, 8, 9, 10))
_BY_WIDTH = {
    8: TUM,
    9: PoseLayout(((0, "timestamp"), (1, "timestamp_ns")), (2, 3, 4), (5, 6, 7, 8)),
    10: FOUR_SEASONS,
    11: FOUR_SEASONS,
    12: _KITTI,
    13: PoseLayout(TUM.time, (4, 8, 12), tuple(i + 1 for i in _KITTI.orientation), frame=0),
    16: _KITTI,
    17: EUROC,
}


def names_table_columns(content: bytes, source: str) -> bool:
    """Whether the file has the header of a frame table, and not that of a plain pose file."""
    top = decode_text(content, source)[: 2**20].split("\n", _HEADER_SEARCH_LINES)[:-1]
    for line in top:
        names = [name for name in re.split("[,;|\t]", line) if name.strip()]
        if sum(map(is_known, names)) >= 2 and _TABLE_POSITIONS & set(map(squeeze, names)):
            meanings = [_meaning(name) for name in names]
            pose = _find_pose(meanings)
            # A table takes its orientation only from a quaternion under the names that it knows.
            if pose and not all(is_known(names[meanings.index(kind)]) for kind in pose[3:]):
                return False
            return None in meanings or "frame" in meanings or not pose
    return False


def find_layout(rows: NumberRows, without_header: PoseLayout | None = None) -> PoseLayout:
    width = len(rows.columns)
    for line in reversed(rows.preamble):
        if layout := _from_header(line, width, rows.origin.source):
            return layout
    if without_header:
        return without_header
    if width not in _BY_WIDTH:
        raise rows.origin.error(
            0, f"it has {width} numbers; a pose has 8 (TUM), 12 (KITTI) or 17 (EuRoC)"
        )
    in_ns = pc.all(pc.match_substring_regex(rows.columns[0], r"^\d{18,19}$")).as_py()
    # EuRoC and UMA-VI put qw first in such rows, and 4Seasons puts it last.
    unclear = width == 8 and in_ns and rows.separator != " "
    # Other tools also write 9 to 11 numbers, with other meanings.
    whole = pc.all(pc.match_substring_regex(rows.columns[1], r"^\d{1,9}$")).as_py()
    other_tool = (width == 9 and not whole) or (width in (10, 11) and not in_ns)
    if unclear or other_tool or _contradicts(rows.preamble, width):
        raise UserError(
            f"{rows.origin.source} does not say what its columns are; add a header such as "
            "`timestamp,tx,ty,tz,qw,qx,qy,qz`, in the file's order"
        )
    return _BY_WIDTH[width]


def _meaning(name: str) -> str | None:
    for key in (squeeze(name), re.sub(_ROS_PREFIX, "", squeeze(name))):
        for kind, form in _MEANINGS.items():
            if re.fullmatch(form, key):
                return kind
    return None


def _names(line: str) -> list[str]:
    line = re.sub(r"^[\"#%/\s]+(\w+:\s)?", "", line)
    return re.split("[,;|\t]" if re.search("[,;|\t]", line) else r"\s+(?![\s\[(])", line)


def _find_pose(meanings: list[str | None]) -> tuple[str, ...] | None:
    return next((pose for pose in _POSES if set(pose) <= set(meanings)), None)


def _contradicts(preamble: list[str], width: int) -> bool:
    """Whether a header that is understood only in part names another order than the usual one."""
    layout = _BY_WIDTH[width]
    usual = dict(zip(_XYZ, layout.position, strict=True))
    if len(layout.orientation) == 4:
        usual |= dict.fromkeys(("qw", "w"), layout.orientation[3])
    for meanings in ([_meaning(name) for name in _names(line)] for line in preamble):
        named = (kind for kind in usual if kind in meanings and len(meanings) == width)
        if sum(map(bool, meanings)) >= 3 and any(meanings[usual[kind]] != kind for kind in named):
            return True
    return False


def _from_header(line: str, width: int, source: str) -> PoseLayout | None:
    names = _names(line)
    meanings = [_meaning(name) for name in names]
    if not (pose := _find_pose(meanings)):
        return None
    at = {kind: meanings.index(kind) for kind in meanings if kind}
    if max(at.values()) >= width:
        raise UserError(f"{source}: its header names more columns than the {width} in its rows")
    time = []
    if "time" in at:
        unit = re.search(r"[mun]s$", squeeze(names[at["time"]]))
        time.append((at["time"], f"timestamp_{unit[0]}" if unit else "timestamp"))
    if "nsec" in at:
        time.append((at["nsec"], "timestamp_ns"))
    columns = tuple(at[kind] for kind in pose)
    frame = None if time else at.get("frame")
    return PoseLayout(tuple(time), columns[:3], columns[3:], at.get("scale"), frame)
