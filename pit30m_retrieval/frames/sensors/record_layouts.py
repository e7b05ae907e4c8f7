"""Clouds without a header: the same few numbers for each point, in a layout that must be known."""

import re
from functools import lru_cache

import numpy as np

from pit30m_retrieval.errors import UserError

# The fields of a point in their order. They are float32 unless a type follows, and `_` is unused.
LAYOUTS = {
    "kitti": "x y z intensity",
    "xyz": "x y z",
    "nuscenes": "x y z intensity ring",
    "boreas": "x y z intensity ring time",
    "pointnetvlad": "x:f8 y:f8 z:f8",
    "helipr_ouster": "x y z intensity time:u4 reflectivity:u2 ring:u2 ambient:u2",
    "helipr_velodyne": "x y z intensity ring:u2 time",
    "helipr_avia": "x y z reflectivity:u1 tag:u1 line:u1 time:u4",
    # The Aeva's last field is left unused, as the early sequences lack it.
    "helipr_aeva": "x y z reflectivity velocity time:i4 line:u1 _",
    "helipr_aeva_early": "x y z reflectivity velocity time:i4 line:u1",
}

_TYPE = re.compile(r"[iu][1248]|f[248]|u?int(8|16|32|64)|float(16|32|64)")
_WIDTHS = (3, 4, 5, 6, 7, 8)  # float32 values a point
_BLOCK = 1680  # values, which are whole pairs of points of each of those widths
_SAMPLED_BLOCKS = 8
_SAMPLED_POINTS = 1000
_MIN_VALUES = 240  # fewer say nothing about their layout
# Coordinates outside this range are the bytes of other fields, or of two fields.
_SMALLEST_M, _LARGEST_M = 1e-25, 1e8
_MAX_ABSURD_SHARE = 0.1
# Another width must explain this much more of the values' variance. It was checked on sweeps of
# KITTI, NCLT, Pit30M, nuScenes, a Livox and a planar laser, saved with 3 to 6 values a point.
_MARGIN = 0.03
_MIN_NEGATIVES = 20  # with fewer, chance could leave every second point without one


@lru_cache(maxsize=64)
def record_type(layout: str) -> np.dtype:
    """`layout` is a name in `LAYOUTS`, or lists fields as these do."""
    words = re.findall(r"[^\s,;\[\]]+", LAYOUTS.get(layout, layout))
    fields = [word.partition(":")[::2] for word in words]
    names = [f"_{at}" if name == "_" else name for at, (name, _) in enumerate(fields)]
    kinds = [kind or "f4" for _, kind in fields]
    if len(set(names)) < len(names) or not {*"xyz"} <= set(names) or not all(names):
        raise UserError(f"the layout {layout!r} must name x, y and z, and no field twice")
    if unknown := [kind for kind in kinds if not _TYPE.fullmatch(kind)]:
        raise UserError(f"the layout's type {unknown[0]!r} is not one such as f4, f8, u1 or i2")
    return np.dtype(list(zip(names, kinds, strict=True))).newbyteorder("<")


def parse_records(content: bytes, layout: str) -> np.ndarray:
    record = record_type(layout)
    if len(content) % record.itemsize:
        raise UserError(
            f"it is not whole points of {record.itemsize} bytes ({LAYOUTS.get(layout, layout)}): "
            f"it is cut short, or has another layout; {layout_advice(content)}"
        )
    return np.frombuffer(content, record)


def makes_sense(content: bytes, layout: str) -> bool:
    """Whether the content can be points in this layout. A few points always can."""
    record = record_type(layout)
    if len(content) % record.itemsize:
        return False
    if len(content) < 4 * _MIN_VALUES:
        return True
    if _is_garbled(content, record):
        return False
    if any(record[name] != "<f4" for name in record.names or ()):
        return True
    return _better_width(content, record.itemsize // 4) is None


def fitting_layout(content: bytes) -> str | None:
    """The layout that the content evidently has: a name, or else its fields."""
    if len(content) < 4 * _MIN_VALUES:
        return None
    mixed = [name for name, fields in LAYOUTS.items() if ":" in fields]
    floats = {len(fields.split()): name for name, fields in LAYOUTS.items() if name not in mixed}
    if _is_garbled(content, record_type("xyz")):
        return next((layout for layout in mixed if makes_sense(content, layout)), None)
    if len(content) % 4 or not (width := _better_width(content, 1)):
        return None
    layout = floats.get(width, "x y z" + " _" * (width - 3))
    return layout if makes_sense(content, layout) else None


def layout_advice(content: bytes) -> str:
    setting = "give the layout in data.lidar_format or a `lidar_format` column"
    if layout := fitting_layout(content):
        return f"{setting}, where `{layout}` fits"
    return f"{setting}: nuscenes, boreas, xyz, nclt, or fields such as `x y z intensity:u2`"


def _is_garbled(content: bytes, record: np.dtype) -> bool:
    if not len(points := np.frombuffer(content, record, len(content) // record.itemsize)):
        return False
    # At even steps, the sample could keep meeting the points that a wrong layout gets right.
    points = points[np.random.default_rng(0).integers(len(points), size=_SAMPLED_POINTS)]
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.array([points[axis] for axis in "xyz"], dtype=float))
    absurd = (sizes > 0) & (sizes < _SMALLEST_M) | np.isfinite(sizes) & (sizes > _LARGEST_M)
    return bool(absurd.any(axis=0).mean() > _MAX_ABSURD_SHARE)


def _better_width(content: bytes, width: int) -> int | None:
    """In rows of the right width each column holds one kind of value; in others, a mixture."""
    values = np.frombuffer(content, "<f4")
    if blocks := len(values) // _BLOCK:
        sampled = slice(None, None, -(-blocks // _SAMPLED_BLOCKS))
        values = values[: blocks * _BLOCK].reshape(blocks, _BLOCK)[sampled].ravel()
    with np.errstate(invalid="ignore"):
        values = np.where(np.isfinite(values), values, 0).astype(float)
    is_count = (values != 0) & (values == np.round(values))
    features = np.array([np.arcsinh(np.abs(values)), 3.0 * (values < 0), 2.0 * is_count])
    features -= features.mean(axis=1, keepdims=True)
    if not (variance := np.square(features).sum() / len(values)):
        return None

    def explained(columns: int) -> float:
        """The share of the variance that lies between the columns."""
        rows = len(values) // columns
        sums = np.ones(rows) @ features[:, : rows * columns].reshape(3, rows, columns)
        return float(np.square(sums / rows).sum() / columns / variance)

    if 2 * width >= len(values):
        return None
    # Beams that fire in turn make two points look like one of twice the width: see below.
    rivals = [other for other in _WIDTHS if width == 1 or other % width]
    best = max(rivals, key=explained)
    own, by_chance = explained(width if width == 1 else 2 * width), 20 / len(values)
    if explained(best) < own + _MARGIN + by_chance:
        best = width
    single = best // 2 if best in (6, 8) and best != width else best
    if single in (3, 4):
        best = single if _are_two_points(values, single) else 2 * single
    return None if best == width else best


def _are_two_points(values: np.ndarray, width: int) -> bool:
    """Not if every second row's x and y are never negative, as an intensity and a ring are."""
    pairs = values[: len(values) // (2 * width) * 2 * width].reshape(-1, 2, width)[:, :, :2]
    pairs = pairs[np.abs(pairs).max(axis=2).min(axis=1) > 0]  # some beams never return
    first, second = (pairs < 0).sum(axis=(0, 2))
    return bool(second or first < _MIN_NEGATIVES)
