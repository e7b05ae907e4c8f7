"""The header of a CSV file: below any title or preamble, and above any row of units."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.column_names import is_date, is_known, names_frame, squeeze
from pit30m_retrieval.frames.storage import limits

_DELIMITERS = ",;\t|"
_SEARCH_LINES = 100
_SEARCH_BYTES = 2**20
_NUMBER_OR_DATE = re.compile(r"[-+]?\d[\d.,:/TZ +-]*")


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    row_number: int
    end_byte: int
    utc_offset_s: int = 0  # of the dates below, if the preamble states it


def find_header(content: bytes, source: str) -> Header:
    """The line and delimiter that give the most known names, which passes over any title."""
    raw_lines = content[:_SEARCH_BYTES].splitlines(keepends=True)[:_SEARCH_LINES]
    lines = [line.decode(errors="ignore") for line in raw_lines]
    best = None
    for header in _candidates(lines, [len(line) for line in raw_lines]):
        if best is None or _score(header) > _score(best) or _follows_preamble(header, best, lines):
            best = header
    if best is None:
        raise UserError(
            f"{source} has no header row; it needs column names such as `image,x,y`, "
            "separated by commas, semicolons or tabs"
        )
    if len(best.names) > limits.MAX_TABLE_COLUMNS:
        raise UserError(f"{source} has more than the limit of {limits.MAX_TABLE_COLUMNS:,} columns")
    return replace(best, utc_offset_s=_utc_offset_s(lines[: best.row_number - 1], best.delimiter))


def _candidates(lines: list[str], sizes: list[int]) -> Iterator[Header]:
    """Each row with a known name. A quoted name may run over several lines."""
    for start, line in enumerate(lines):
        text = [line.lstrip("#"), *lines[start + 1 :]]
        for delimiter in _DELIMITERS:
            reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
            with suppress(csv.Error):
                names = [re.sub(r"\s*[\r\n]\s*", " ", name.strip()) for name in next(reader)]
                header = Header(names, delimiter, start + 1, sum(sizes[: start + reader.line_num]))
                if _score(header)[0]:
                    yield header


def _whole_names(header: Header) -> list[str]:
    # `x;y` would pass for a name, as punctuation is ignored in them.
    return [name for name in header.names if not re.search(f"[{_DELIMITERS}]", name)]


def _has_values(header: Header) -> bool:
    return any(map(_NUMBER_OR_DATE.fullmatch, header.names))


def _score(header: Header) -> tuple[float, bool]:
    """A date counts for half, as titles have one too. Of equals, `Latitude,42.3` is no header."""
    names = _whole_names(header)
    return len(set(filter(is_known, names))) + any(map(is_date, names)) / 2, not _has_values(header)


def _follows_preamble(header: Header, above: Header, lines: list[str]) -> bool:
    """Whether `above` only describes a site, in a block of its own, and the table starts here."""
    return (
        header.row_number > above.row_number
        and not lines[header.row_number - 2].strip(f"{_DELIMITERS} \r\n")
        and not any(map(names_frame, _whole_names(above)))
        and any(map(names_frame, _whole_names(header)))
        and not _has_values(header)
    )


def _utc_offset_s(preamble: list[str], delimiter: str) -> int:
    """Open-Meteo writes local times, and their offset in a small table above them."""
    rows = [line.split(delimiter) for line in preamble]
    for names, values in pairwise(rows):
        with suppress(ValueError, IndexError):
            return int(values[list(map(squeeze, names)).index("utcoffsetseconds")].strip('"\r\n'))
    return 0
