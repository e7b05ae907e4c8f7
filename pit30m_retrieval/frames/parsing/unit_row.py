"""A row of units under a header, which says how the columns are to be read."""

import re

import pyarrow as pa

from pit30m_retrieval.frames.parsing.cells import Origin, starts_with_number
from pit30m_retrieval.frames.parsing.column_names import is_date, is_known, meaning, squeeze

# The ending of a column's name that says the same, by the spellings of a unit.
_ENDINGS = {
    "m": r"m|met(er|re)s?",
    "deg": r"°\s?[NE]?|deg(rees?)?([ _]?(n|e|north|east))?",
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msec|milliseconds?",
    "us": r"[uµμ]s|[uµμ]sec|microseconds?",
    "ns": r"ns|nsec|nanoseconds?",
}
_NOT_READ = r"[mck]m|ft|feet|foot|in|mi|rad(ians?)?|gon|min(utes?)?|h|hrs?|hours?|d|days?"
_NO_UNIT = r"-|\u2013|px|pixels?|utc|gmt|ts|iso[ -]?8601|[ymdhs]+([-/.: T]+[ymdhs]+)+"
_UNIT = re.compile("|".join([*_ENDINGS.values(), _NOT_READ, _NO_UNIT]), re.IGNORECASE)


def is_unit_row(names: list[str], columns: list[pa.ChunkedArray], row: int) -> bool:
    """Metadata may have any unit, so there any text above numbers passes for one."""
    for name, cells in zip(names, columns, strict=True):
        cell = cells[row].as_py()
        if not cell or _UNIT.fullmatch(_bare(cell)):
            continue
        if is_known(name) or is_date(name) or starts_with_number(cells.slice(row, 1)):
            return False
        if not starts_with_number(cells.slice(row + 1)):
            return False
    return True


def name_with_unit(name: str, unit: str | None, origin: Origin) -> str:
    """`time` above `ms` is `timestamp_ms`. `origin` is that of the row of units."""
    standard, unit = meaning(name), _bare(unit or "")
    if standard is None:
        return name
    ending = next((key for key, form in _ENDINGS.items() if re.fullmatch(form, unit, re.I)), None)
    if standard == "timestamp" and ending in ("ms", "us", "ns"):
        return f"timestamp_{ending}"
    if ending == "deg" and standard in ("x", "y", "gps_x", "gps_y"):
        raise origin.error(0, f"`{name}` is in degrees; name such columns `lat` and `lon`")
    if re.fullmatch(_NOT_READ, unit, re.IGNORECASE):
        raise origin.error(0, f"`{name}` is in {unit}; convert it to metres, degrees or seconds")
    says_more = ending in ("m", "deg") and squeeze(name) == squeeze(standard.removesuffix("_deg"))
    return f"{name}_{ending}" if says_more and meaning(f"{name}_{ending}") == standard else name


def _bare(unit: str) -> str:
    return unit.strip("()[] ")
