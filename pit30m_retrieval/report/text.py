"""Numbers and users' names as they are shown."""

import math
import re

DASH = "\u2013"

# Line breaks, other control characters, and the marks that reverse the direction of writing.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]+")


def number(value: float | None, decimals: int = 1) -> str:
    if value is None or math.isnan(value):
        return DASH
    return "\u221e" if math.isinf(value) else f"{value:z.{decimals}f}"


def metres(value: float | None) -> str:
    """Without the unit, and with fewer decimals the larger it is."""
    size = abs(value or 0)
    return number(value, 3 if 0 < size < 0.1 else 2 if size < 10 else 1 if size < 1000 else 0)


def counted(count: int, one: str = "query", many: str = "queries") -> str:
    return f"{count:,} {one if count == 1 else many}"


def one_line(text: str, length: int = 120) -> str:
    """A long text loses its middle, since names tend to differ at their ends."""
    text = _INVISIBLE.sub(" ", text)
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}\u2026{text[1 - length // 2 :]}"
