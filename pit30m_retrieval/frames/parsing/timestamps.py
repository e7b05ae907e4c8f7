"""Times, as numbers or dates, to exact int64 nanoseconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.frames.parsing.cells import (
    Origin,
    blank_where,
    starts_with_number,
    to_plain_digits,
    to_text,
    without_placeholders,
)
from pit30m_retrieval.frames.parsing.durations import duration_ns, parse_durations_ns

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DECIMALS_TO_NS = {"timestamp_ms": 6, "timestamp_us": 3, "timestamp_ns": 0}
_DAY_OF_2000, _DAY_OF_2050 = 36_526, 54_789
_MAX_NS = 2**63 - 1
_OUT_OF_RANGE = "which is outside the years 1678 to 2261; check its unit"
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{6})?$"
_YEAR_LAST = r"^(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<second>\d\d?)[./-] ?\d\d"


def to_timestamps_ns(cells: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray:
    """`name` gives the unit of numbers. A date without a time zone is taken as UTC."""
    if name == "timestamp_ns" and cells.type == pa.int64():
        return cells
    if pa.types.is_duration(cells.type):
        return duration_ns(cells)
    text = without_placeholders(to_text(cells))
    if text.null_count == len(text):
        return text.cast(pa.int64())
    compact = name == "timestamp" and pc.all(pc.match_substring_regex(text, _COMPACT_DATE)).as_py()
    if starts_with_number(text) and not compact:
        return _from_numbers(text, name, origin)
    if (elapsed_ns := parse_durations_ns(text, name, origin)) is not None:
        return elapsed_ns
    for zone, offset_s in (("UTC", 0), (None, origin.utc_offset_s)):
        with suppress(pa.ArrowInvalid):
            times_ns = text.cast(pa.timestamp("ns", zone)).cast(pa.int64())
            return pc.subtract(times_ns, offset_s * 10**9)
    return _from_dates(text, name, origin)


def _from_numbers(text: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray:
    digits = to_plain_digits(text, name, origin)
    origin.refuse(
        pc.match_substring_regex(digits, r"^\d(\.\d{1,5})?E\+(09|1\d)$"),
        name,
        text,
        "which a spreadsheet has rounded; import the column as text and save it again",
    )
    size = np.nan_to_num(np.abs(digits.cast(pa.float64()).to_numpy()))
    decimals = _DECIMALS_TO_NS.get(name, _decimals_by_size(size))
    origin.refuse(size >= _MAX_NS / 10**decimals, name, text, _OUT_OF_RANGE)
    if name == "timestamp" and decimals != 9:
        mixed = (size > 0) & (size < size.max() / 500)
        origin.refuse(mixed, name, text, "far below the others; use one unit in the column")
    if name == "timestamp" and _looks_like_day_count(size[size > 0]):
        problem = "which looks like a spreadsheet's count of days; write dates, or `timestamp_ms`"
        origin.refuse(size > 0, name, text, problem)
    # A decimal's unscaled integer is the count of nanoseconds; float64 would round it.
    below_1_ns = pa.array((size > 0) & (size < 0.5 / 10**decimals))
    digits = pc.if_else(below_1_ns, pa.scalar("0", digits.type), digits)
    digits = pc.replace_substring_regex(digits, r"(\.\d{19})\d+", r"\1")
    exact = digits.cast(pa.decimal128(38, decimals), safe=False)
    return pa.chunked_array(
        [chunk.view(pa.decimal128(38, 0)).cast(pa.int64()) for chunk in exact.chunks], pa.int64()
    )


def _decimals_by_size(size: np.ndarray) -> int:
    """Seconds, unless the numbers can only be Unix time in ms, us or ns (13, 16 or 19 digits)."""
    return 9 - 3 * int(np.searchsorted([1e11, 1e14, 1e17], size.max(), side="right"))


def _looks_like_day_count(values: np.ndarray) -> bool:
    """Whether these are odd as seconds, yet round or at a sensor's rate as days since 1900."""
    if not len(values) or values.min() < _DAY_OF_2000 or values.max() > _DAY_OF_2050:
        return False

    def are_whole(counts: np.ndarray) -> bool:
        return bool(np.abs(counts - np.rint(counts)).max() < 1e-3)

    steps = np.diff(np.unique(values))
    above_1_khz = len(steps) > 0 and np.median(steps) < 5e-4
    return bool(above_1_khz or (are_whole(values * 86_400) and not are_whole(values * 1e6)))


def _from_dates(text: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray:
    day_first = _is_day_first(text, name, origin)
    spellings = text.drop_null().unique()
    times_ns = []
    for spelling in spellings.to_pylist():
        try:
            times_ns.append(_parse_date(spelling, day_first, origin.utc_offset_s))
        except (ValueError, OverflowError):
            problem = "which is no clear time; write seconds, or 2024-01-31T12:00:00+01:00"
            origin.refuse(pc.equal(text, spelling), name, text, problem)
    return pc.take(pa.array(times_ns, pa.int64()), pc.index_in(text, spellings))


def _is_day_first(text: pa.ChunkedArray, name: str, origin: Origin) -> bool:
    parts = pc.extract_regex(text, _YEAR_LAST)
    first, second = (pc.struct_field(parts, key).cast(pa.int64()) for key in ("first", "second"))
    dotted = pc.equal(pc.struct_field(parts, "mark"), ".")
    day_first, month_first = pc.greater(first, 12), pc.greater(second, 12)
    if pc.any(day_first).as_py():
        origin.refuse(month_first, name, text, "but other rows put the day first; use 2024-01-31")
        return True
    if pc.any(month_first).as_py():
        return False
    origin.refuse(
        blank_where(dotted, pc.not_equal(first, second)),
        name,
        text,
        "where day and month could be either way round; write dates as 2024-01-31",
    )
    return True


def _parse_date(spelling: str, day_first: bool, utc_offset_s: int) -> int:
    from dateutil import parser

    if not re.search(r"\d:\d\d|\d\W+\w+\W+\d|[A-Za-z]{3}\W+\d+\w*\W+\d|^\d{8}", spelling):
        raise ValueError("neither a whole date nor a time of day")
    spelling = re.sub(r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 ", spelling)  # as in EXIF
    # dateutil reads GMT+1 the POSIX way, as an hour behind.
    spelling = re.sub(r"(GMT|UTC)(?=[-+]\d)", "", " ".join(spelling.split()))
    fraction = re.search(r":\d\d?:\d\d[.,](\d+)", spelling)
    moment = parser.parse(
        spelling,
        default=_EPOCH,
        dayfirst=day_first and re.match(_YEAR_LAST, spelling) is not None,
        tzinfos=partial(_zone_offset_s, default_s=utc_offset_s),
    )
    whole_s = (moment.replace(microsecond=0) - _EPOCH) // timedelta(seconds=1)
    fraction_ns = int(fraction[1][:9].ljust(9, "0")) if fraction else moment.microsecond * 1000
    if abs(time_ns := whole_s * 10**9 + fraction_ns) > _MAX_NS:
        raise OverflowError(spelling)
    return time_ns


def _zone_offset_s(zone: str | None, offset_s: int | None, default_s: int) -> int:
    if zone and offset_s is None:
        raise ValueError("abbreviations such as CST name several zones")
    return default_s if offset_s is None else offset_s
