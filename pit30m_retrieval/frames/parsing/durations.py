"""Times that count from the start of a recording, as stopwatches and pandas write them."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.frames.parsing.cells import Origin

log = logging.getLogger(__name__)

_DURATION = (
    r"^(?P<minus>-?)(?:(?P<days>\d{1,4}) days?,? \+?)?(?:(?P<hours>\d{1,6}):)?"
    r"(?P<minutes>\d{1,6}):(?P<seconds>[0-5]\d)(?:[.,](?P<fraction>\d+))?$"
)


def duration_ns(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.cast(pa.duration("ns")).cast(pa.int64())


def parse_durations_ns(text: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray | None:
    """`01:30.5`, `25:00:00` or `0 days 00:00:01`. None unless all cells are such."""
    if not pc.all(pc.match_substring_regex(text.drop_null().slice(0, 1), _DURATION)).as_py():
        return None
    parts = pc.extract_regex(text, _DURATION)
    if parts.null_count > text.null_count:
        return None
    minus, days, hours, minutes, seconds, fraction = (
        pc.struct_field(parts, key)
        for key in ("minus", "days", "hours", "minutes", "seconds", "fraction")
    )
    short = pc.equal(hours, "")
    if pc.any(short).as_py():
        past_clock = pc.or_(pc.not_equal(fraction, ""), pc.greater(_count(minutes), 24))
        if not pc.any(pc.and_(short, past_clock)).as_py():
            example = text.filter(short)[0].as_py()
            log.warning(
                f"{origin.source}: `{name}` has times such as {example}, which are read as hours "
                f"and minutes; write 00:{example} for minutes and seconds"
            )
            return None
        _refuse_lost_hours(pc.if_else(short, minutes, None), text, name, origin)
    time_ns = _count(pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0"))
    for counts, unit_s in ((hours, 3600), (minutes, 60), (seconds, 1)):
        time_ns = pc.add_checked(time_ns, pc.multiply_checked(_count(counts), unit_s * 10**9))
    # In `-1 days +23:59:59` the sign belongs to the days alone.
    sign = pc.if_else(pc.equal(minus, "-"), -1, 1)
    days_ns = pc.multiply(pc.multiply(_count(days), 86_400 * 10**9), sign)
    return pc.if_else(
        pc.equal(days, ""), pc.multiply(time_ns, sign), pc.add_checked(days_ns, time_ns)
    )


def _count(digits: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.int64())


def _refuse_lost_hours(
    minutes: pa.ChunkedArray, text: pa.ChunkedArray, name: str, origin: Origin
) -> None:
    """A spreadsheet shows a date that has milliseconds as `59:59.9`, and saves what it shows."""
    counts = _count(minutes).fill_null(-1).to_numpy()
    wraps = (counts == 0) & (np.append(0, counts[:-1]) == 59)
    problem = "after minute 59, so the hours are lost; import the column as text and save it again"
    origin.refuse(wraps, name, text, problem)
