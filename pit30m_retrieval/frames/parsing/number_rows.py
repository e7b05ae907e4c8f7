"""Text files of numbers, such as poses and times, whose header is optional."""

import csv
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin, find_decimal_mark, to_numbers, to_text
from pit30m_retrieval.frames.parsing.text import decode_text
from pit30m_retrieval.frames.parsing.timestamps import to_timestamps_ns
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import read_bytes

_COMMENT = r"^\"?(#|%|//)"
_NO_CONTENT = r"^[\s,;|\"]*$"
_SPREADSHEET_ERROR = r"^\"?#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)"
_NUMBER = re.compile(r"[-+\u2212(]?[\d.']*\d[\d.']*(e[-+]?\d+)?[-)]?|[-+]?(nan|inf)", re.IGNORECASE)
_MAX_PREAMBLE_LINES = 100
_MAX_LINE_LENGTH = 4096


@dataclass(frozen=True)
class NumberRows:
    preamble: list[str]  # the title, comments and header above the first row
    columns: list[pa.ChunkedArray]  # text, so that no digit of a timestamp is lost
    origin: Origin
    separator: str

    def numbers(self, *positions: int) -> np.ndarray:
        """(N, len(positions)) float64, NaN where a cell is empty."""
        return np.column_stack(
            [to_numbers(self.columns[i], f"column {i + 1}", self.origin) for i in positions]
        )

    def timestamps_ns(self, position: int, name: str = "timestamp") -> np.ndarray:
        """(N,) int64. `name` gives the unit, as in a frame table."""
        cells = self.columns[position]
        times = to_timestamps_ns(cells, name, self.origin)
        self.origin.refuse(times.is_null(), name, cells, "but every row needs a time")
        return np.array(times)

    def require_width(self, widths: range, layout: str) -> None:
        if len(self.columns) not in widths:
            raise self.origin.error(0, f"it has {len(self.columns)} numbers, not `{layout}`")


def read_content(location: object, max_bytes: int = limits.MAX_TABLE_BYTES) -> bytes:
    try:
        return read_bytes(str(location), max_bytes)
    except UserError as error:
        raise UserError(f"cannot read {location}: {error}") from error


def read_number_rows(location: object) -> NumberRows:
    rows = parse_number_rows(read_content(location), str(location))
    if rows is None:
        raise UserError(f"{location} holds no rows of numbers")
    return rows


def parse_number_rows(content: bytes, source: str) -> NumberRows | None:
    """None if no line near the top is mostly numbers."""
    whole = pa.array([decode_text(content, source)], pa.large_string())
    lines = pc.utf8_trim_whitespace(pc.split_pattern(whole, "\n").flatten())
    lines = pc.replace_substring_regex(lines, r"^([^#]*\d[^#]*?)\s+#.*", r"\1")
    kept = ~np.array(pc.match_substring_regex(lines, f"{_COMMENT}|{_NO_CONTENT}"))
    kept |= np.array(pc.match_substring_regex(lines, _SPREADSHEET_ERROR))
    top = np.flatnonzero(kept)[:_MAX_PREAMBLE_LINES].tolist()
    first = next((index for index in top if _is_row(lines[index].as_py())), None)
    if first is None:
        return None
    separator = _find_separator(lines[first].as_py())
    kept[:first] = False
    origin = Origin(source, np.flatnonzero(kept) + 1)
    columns = _split(lines.filter(kept).cast(pa.string()), separator, origin)
    origin = Origin(source, origin.row_numbers, _decimal_mark(columns, separator))
    return NumberRows(lines[:first].to_pylist(), columns, origin, separator)


def _is_row(line: str) -> bool:
    """A row with a bad cell is no title: passing over it would shift all the others."""
    words = re.findall(r'[^\s,;|"]+', line[:_MAX_LINE_LENGTH])
    numbers = sum(_NUMBER.fullmatch(word[:40]) is not None for word in words)
    return numbers == len(words) or (numbers >= 3 and numbers > 0.6 * len(words))


def _find_separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line)
    for separator in ";|":
        if separator in bare:
            return separator
    # Decimal commas leave at most one in a word.
    if re.search(r",\s|\s,|,\S*,", bare) or ("," in bare and not re.search(r"[ \t]", bare)):
        return ","
    return "\t" if "\t" in bare and " " not in bare else " "


def _split(lines: pa.Array, separator: str, origin: Origin) -> list[pa.ChunkedArray]:
    lines = pc.utf8_rtrim(lines, f"{separator} \t")
    if pc.any(pc.match_substring(lines, '"')).as_py():
        reader = (
            csv.reader([line], delimiter=separator, skipinitialspace=True)
            for line in lines.to_pylist()
        )
        cells = pa.array([next(row, []) for row in reader], pa.list_(pa.string()))
    elif separator in " \t":
        cells = pc.ascii_split_whitespace(lines)
    else:
        cells = pc.split_pattern(lines, separator)
    widths = np.array(pc.list_value_length(cells))
    usual = int(np.bincount(widths).argmax())
    if usual > limits.MAX_TABLE_COLUMNS:
        raise origin.error(0, f"it has more than the limit of {limits.MAX_TABLE_COLUMNS:,} cells")
    if (odd := np.flatnonzero(widths != usual)).size:
        problem = f"it has {widths[odd[0]]} cells but other rows have {usual}; mend or remove it"
        raise origin.error(int(odd[0]), problem)
    return [to_text(pa.chunked_array([pc.list_element(cells, i)])) for i in range(usual)]


def _decimal_mark(columns: list[pa.ChunkedArray], separator: str) -> str:
    if not any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in columns):
        return "."
    return find_decimal_mark(columns, default="." if separator == "," else ",")
