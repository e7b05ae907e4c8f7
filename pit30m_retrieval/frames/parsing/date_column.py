"""A `date` column, which may hold the time, a part of it, or mere metadata."""

import logging
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin, to_text, without_placeholders
from pit30m_retrieval.frames.parsing.column_names import TIME_COLUMNS, is_date
from pit30m_retrieval.frames.parsing.timestamps import to_timestamps_ns

log = logging.getLogger(__name__)

_TIME_OF_DAY = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm]|Z|[-+]\d\d:?\d\d)?$"
_WITH_TIME = r"\d[T ,]+\d\d?:\d\d"
_DAY_ALONE = r"^\d[^:]{5,}$"

Columns = dict[str, pa.ChunkedArray]


def with_dates_as_times(columns: Columns, origin: Origin) -> Columns:
    """A day joins a time of day. In a table without times, a date with its hour is the time."""
    times = columns.keys() & TIME_COLUMNS
    for name in filter(is_date, columns):
        if (
            times == {"timestamp"}
            and _all_match(columns["timestamp"], _TIME_OF_DAY)
            and _all_match(columns[name], _DAY_ALONE)
        ):
            day, hour = _text(columns[name]), _text(columns["timestamp"])
            dates, used = pc.binary_join_element_wise(day, hour, " "), "timestamp"
        elif not times and _differ_by_row(columns[name]):
            dates, used = columns[name], name
        else:
            continue
        try:
            times_ns = to_timestamps_ns(dates, name, origin)
        except UserError as error:
            log.warning(f"{error}. Until then, the column is only metadata")
            continue
        others = {key: cells for key, cells in columns.items() if key != used}
        return others | {"timestamp_ns": times_ns}
    return columns


def _differ_by_row(dates: pa.ChunkedArray) -> bool:
    """A date that many rows share is their trip's, or is too coarse to be their time."""
    return _all_match(dates, _WITH_TIME) and len(_text(dates).unique()) > len(dates) / 2


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # a type that has no text
        # The first value spares a column of numbers its conversion.
        parts = (cells.drop_null().slice(0, 1), cells)
        return all(pc.all(pc.match_substring_regex(_text(part), pattern)).as_py() for part in parts)
    return False


def _text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return without_placeholders(to_text(cells)).cast(pa.string())
