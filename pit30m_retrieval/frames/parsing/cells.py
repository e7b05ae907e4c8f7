"""Whole columns of cells, as people type them, to clean text and numbers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError

_NO_VALUE = pa.array(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "\\n", "-", "\u2013"])
_GROUP_SPACE = "[ '\u2019\u00a0\u202f\u2009]"
_EXPONENT = r"([eE][-+]?\d+)?"
_WITH_POINT = rf"^[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}$"
_WITH_COMMA = rf"^[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}$"
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Origin:
    """Where cells came from: what is needed to read them, and to name one in a message."""

    source: str
    row_numbers: np.ndarray | None = None  # as a spreadsheet shows them; by default from 1
    decimal_mark: str = "."
    utc_offset_s: int = 0  # of dates that state none
    first_index: int = 0  # of the cells at hand, in their whole column

    def from_index(self, index: int) -> "Origin":
        return replace(self, first_index=self.first_index + index)

    def place(self, index: int) -> str:
        index += self.first_index
        row = index + 1 if self.row_numbers is None else self.row_numbers[index]
        return f"{self.source}, row {row}"

    def error(self, index: int, problem: str) -> UserError:
        return UserError(f"{self.place(index)}: {problem}")

    def refuse(
        self, wrong: np.ndarray | pa.ChunkedArray, name: str, cells: pa.ChunkedArray, problem: str
    ) -> None:
        """Raise for the first row where `wrong` is true, quoting its cell."""
        mask = wrong if isinstance(wrong, np.ndarray) else np.asarray(wrong.fill_null(False))
        if mask.any():
            index = int(mask.argmax())
            shown = f"{cells[index].as_py()!r:.80}" if cells[index].is_valid else "empty"
            raise self.error(index, f"`{name}` is {shown}, {problem}")


def is_text(cells: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def blank_where(mask: pa.ChunkedArray, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(mask, pa.scalar(None, cells.type), cells) if pc.any(mask).as_py() else cells


def to_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed strings, null where empty."""
    if pa.types.is_floating(cells.type):
        cells = blank_where(pc.is_nan(cells), cells)
    text = pc.utf8_trim_whitespace(cells if is_text(cells) else cells.cast(pa.string()))
    return blank_where(pc.equal(text, ""), text)


def without_placeholders(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null in place of `NaN`, `N/A` and the like."""
    return blank_where(pc.is_in(pc.ascii_lower(text), _NO_VALUE.cast(text.type)), text)


def find_decimal_mark(columns: Iterable[pa.ChunkedArray], default: str) -> str:
    """The mark of the cells that read only one way, such as `0,5`; `default` if they disagree."""
    marks = set()
    for cells in columns:
        text = _tidy(cells.slice(0, _SAMPLE_ROWS))
        point, comma = _readings(text)
        if pc.any(pc.and_not(point, comma)).as_py():
            marks.add(".")
        if pc.any(pc.and_not(comma, point)).as_py():
            marks.add(",")
    return marks.pop() if len(marks) == 1 else default


def starts_with_number(cells: pa.ChunkedArray) -> bool:
    """Whether the first cell with a value is a number, in any spelling."""
    first = _tidy(cells.drop_null().slice(0, _SAMPLE_ROWS)).drop_null().slice(0, 1)
    return bool(pc.all(pc.or_(*_readings(first)), min_count=0).as_py())


def to_plain_digits(cells: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray:
    """Numbers as text with a decimal point and no grouping, so that no digit is lost."""
    if is_text(cells) and _plain_numbers(cells, origin) is not None:
        return cells
    text = _tidy(cells)
    point, comma = _readings(text)
    origin.refuse(pc.invert(pc.or_(point, comma)), name, cells, "which is not a number")
    other_mark = "." if origin.decimal_mark == "," else ","
    origin.refuse(
        pc.and_(pc.and_(point, comma), pc.match_substring(text, other_mark)),
        name,
        cells,
        f"where {other_mark!r} may mark decimals or thousands; "
        "write all numbers with a decimal point and no grouping",
    )
    return pc.if_else(
        comma if origin.decimal_mark == "," else pc.invert(point),
        pc.replace_substring(pc.replace_substring(text, ".", ""), ",", "."),
        pc.replace_substring(text, ",", ""),
    )


def to_numbers(cells: pa.ChunkedArray, name: str, origin: Origin) -> np.ndarray:
    """(N,) finite float64, NaN where empty."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64(), safe=False)
    elif not is_text(cells):
        numbers = to_plain_digits(cells, name, replace(origin, decimal_mark=".")).cast(pa.float64())
    elif (numbers := _plain_numbers(cells, origin)) is None:
        numbers = to_plain_digits(cells, name, origin).cast(pa.float64())
    values: np.ndarray = numbers.to_numpy()
    origin.refuse(np.isinf(values), name, cells, "which is not finite; leave the cell empty")
    return values


def to_metadata(cells: pa.ChunkedArray, name: str, origin: Origin) -> pa.ChunkedArray | pa.Array:
    """float64 if every cell is a number, else text. Codes such as `007` and long ids are text."""
    if not pa.types.is_floating(cells.type):
        cells = to_text(cells)
        if not starts_with_number(cells):
            return cells
        if pc.any(pc.match_substring_regex(cells, r"^(0\d|-?\d{16,}$)")).as_py():
            return cells
    try:
        return pa.array(to_numbers(cells, name, origin), from_pandas=True)
    except UserError:
        return to_text(cells)


def _plain_numbers(text: pa.ChunkedArray, origin: Origin) -> pa.ChunkedArray | None:
    """The fast path, for a column that needs no mending."""
    if origin.decimal_mark != ".":
        return None
    try:
        numbers = text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if pc.any(pc.is_nan(numbers)).as_py() else numbers


def _tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.replace_substring(without_placeholders(to_text(cells)), "\u2212", "-")
    return pc.replace_substring_regex(text, rf"{_GROUP_SPACE}(\d{{3}})", r"\1")


def _readings(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Which cells are numbers with a decimal point, and which with a decimal comma."""
    return pc.match_substring_regex(text, _WITH_POINT), pc.match_substring_regex(text, _WITH_COMMA)
