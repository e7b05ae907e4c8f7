"""Columns under any of their names and spellings to the frame table's one form."""

import logging
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing import positions, projection
from pit30m_retrieval.frames.parsing.cells import (
    Origin,
    to_metadata,
    to_numbers,
    to_text,
    without_placeholders,
)
from pit30m_retrieval.frames.parsing.column_names import (
    GEOGRAPHIC_COLUMNS,
    OTHER_NUMBER_COLUMNS,
    TIME_COLUMNS,
    squeeze,
    standard_names,
)
from pit30m_retrieval.frames.parsing.date_column import with_dates_as_times
from pit30m_retrieval.frames.parsing.durations import duration_ns
from pit30m_retrieval.frames.parsing.timestamps import to_timestamps_ns
from pit30m_retrieval.frames.storage.access import URL_PATTERN, is_url
from pit30m_retrieval.frames.storage.spill import IN_MEMORY, Spill, pieces
from pit30m_retrieval.frames.table import NUMBER_COLUMNS, SENSORS, STANDARD_COLUMNS, FrameTable
from pit30m_retrieval.geometry import geodesy

log = logging.getLogger(__name__)

_CHOICES = {
    "split": ("train", "val", "test"),
    "role": ("map", "query"),
    "distortion_model": ("radtan", "fisheye"),
}
_CHOICE_SYNONYMS = {
    "training": "train",
    "valid": "val",
    "validation": "val",
    "testing": "test",
    "database": "map",
    "db": "map",
    "reference": "map",
    "queries": "query",
    **dict.fromkeys(["radial-tangential", "plumb_bob", "rational_polynomial", "opencv"], "radtan"),
    **dict.fromkeys(["equidistant", "equi", "opencv_fisheye"], "fisheye"),
}


def normalise(
    table: pa.Table, origin: Origin, root: str | Path, crs: str | None, spill: Spill = IN_MEMORY
) -> FrameTable:
    """Relative paths start at `root`, and positions end up in `crs` if one is given."""
    if table.num_rows == 0:
        raise UserError(f"{origin.source} has no rows; it needs one row for each frame")
    names = standard_names(table.column_names, origin.source)
    given = with_dates_as_times(dict(zip(names, table.columns, strict=True)), origin)
    time_name = next((name for name in TIME_COLUMNS if name in given), None)
    columns, numbers, own_crs = {}, {}, None
    for name, cells in given.items():
        try:
            # What a cell means on its own is worked out piece by piece.
            parts = (
                (_decoded(cells[rows]), origin.from_index(rows.start))
                for rows in pieces(len(cells))
            )
            if name in (*NUMBER_COLUMNS, *GEOGRAPHIC_COLUMNS, *OTHER_NUMBER_COLUMNS):
                read = spill.column(to_numbers(part, name, at) for part, at in parts)
                numbers[name] = read.to_numpy()
            elif name == time_name:
                times_ns = to_timestamps_ns(_decoded(cells), name, origin)
                columns["timestamp_ns"] = spill.column([times_ns])
            elif pa.types.is_duration(cells.type):
                columns[name] = pc.divide(duration_ns(cells).cast(pa.float64(), safe=False), 1e9)
            elif name in (*SENSORS, *_CHOICES, "trip", "lidar_format"):
                columns[name] = spill.column(_text(part, name, at, root) for part, at in parts)
            elif name == "crs":
                own_crs = _one_crs(to_text(_decoded(cells)), origin)
            else:
                columns[name] = spill.column([to_metadata(_decoded(cells), name, origin)])
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            problem = f"{origin.source}: `{name}` holds {cells.type}, not text or numbers"
            if name in (*STANDARD_COLUMNS, *TIME_COLUMNS, *GEOGRAPHIC_COLUMNS):
                raise UserError(problem) from error
            log.warning(f"{problem}, and is left out")

    given_names = {squeeze(name) for name in table.column_names}
    in_metres = [name for name in numbers if squeeze(f"{name}_m") in given_names]
    for name in numbers.keys() & {"yaw_deg", "heading_deg"}:
        if name.removesuffix("_deg") in given_names - {squeeze(other) for other in columns}:
            positions.check_not_radians(numbers[name], name, origin)
    positions.check_numbers(numbers, in_metres, origin)
    positions.blank_zeros(numbers, origin)
    crs = projection.to_metric(numbers, own_crs, geodesy.metric_crs(crs) if crs else None, origin)
    positions.warn_of_strays(numbers, origin)
    columns |= {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
    order = [name for name in dict.fromkeys([*STANDARD_COLUMNS, *names]) if name in columns]
    return FrameTable(pa.table({name: columns[name] for name in order}), origin.source, crs)


def folder_prefix(folder: str | Path) -> str:
    """What goes before a relative path to make it absolute."""
    text = str(folder) if is_url(str(folder)) else Path(folder).expanduser().resolve().as_posix()
    return text if text.endswith("/") else f"{text}/"


def _decoded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells


def _text(cells: pa.ChunkedArray, name: str, origin: Origin, root: str | Path) -> pa.ChunkedArray:
    text = to_text(cells)
    if name in SENSORS:
        return _absolute_paths(text, root)
    return _choices(text, name, origin) if name in _CHOICES else text.cast(pa.string())


def _absolute_paths(text: pa.ChunkedArray, root: str | Path) -> pa.ChunkedArray:
    # 30 million paths pass the 2 GiB that one array of plain strings can hold.
    paths = pc.replace_substring(without_placeholders(text).cast(pa.large_string()), "\\", "/")
    if pc.any(pc.starts_with(paths, "./")).as_py():
        paths = pc.replace_substring_regex(paths, r"^(\./)+", "")
    absolute = pc.match_substring_regex(paths, f"{URL_PATTERN}|^/|^[A-Za-z]:/")
    return pc.if_else(absolute, paths, pc.binary_replace_slice(paths, 0, 0, folder_prefix(root)))


def _choices(text: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray:
    choices = _CHOICES[name]
    meanings = {choice: choice for choice in choices}
    meanings |= {word: choice for word, choice in _CHOICE_SYNONYMS.items() if choice in choices}
    text = without_placeholders(text).cast(pa.string())
    found = pc.index_in(pc.ascii_lower(text), pa.array(meanings.keys()))
    unknown = pc.and_(found.is_null(), text.is_valid())
    origin.refuse(unknown, name, text, f"which is not known; choose from {', '.join(choices)}")
    return pc.take(pa.array(meanings.values()), found)


def _one_crs(text: pa.ChunkedArray, origin: Origin) -> str | None:
    if text.null_count == len(text):
        return None
    first = text.drop_null()[0].as_py()
    origin.refuse(pc.not_equal(text, first), "crs", text, f"but {first!r} above; use only one")
    if squeeze(first) in ("epsg4326", "4326", "wgs84"):
        return None  # says only what `lat` and `lon` are taken to be
    try:
        return geodesy.metric_crs(first)
    except UserError as error:
        raise origin.error(pc.index(text, first).as_py(), str(error)) from error
