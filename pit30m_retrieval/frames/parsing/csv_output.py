"""The CSV writer: exact numbers, and text that a spreadsheet will not run as a formula."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.parsing.cells import blank_where

# Text that already starts with the guard gets one more, so that removing one is always right.
_FORMULA_START = r"'*[=+\-@\t\r]"
_BATCH_ROWS = 65_536


def write_csv(columns: pa.Table, path: Path) -> None:
    """Write UTF-8, with null and NaN as empty cells, and quotes only where they are needed."""
    header = [pa.array([name]) for name in columns.column_names]
    with write_aside(path) as aside, aside.open("wb") as file:
        file.write(_lines(header))
        for batch in columns.to_batches(_BATCH_ROWS):
            file.write(_lines(batch.columns))


def remove_guard(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Undo the apostrophe that `write_csv` puts before text such as `=A1`."""
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    return pc.replace_substring_regex(text, f"^'({_FORMULA_START})", r"\1")


def _lines(columns: list[pa.Array]) -> pa.Buffer:
    # Arrow's own writer quotes either all text or none, and always the header.
    cells = [_format(column).fill_null('""' if len(columns) == 1 else "") for column in columns]
    lines = pc.binary_join_element_wise(pc.binary_join_element_wise(*cells, ","), "", "\n")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "")[0].as_buffer()


def _format(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        return blank_where(pc.is_nan(cells), cells).cast(pa.string())
    text = cells.cast(pa.string())
    if pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type):
        return text
    text = pc.replace_substring_regex(text, f"^({_FORMULA_START})", r"'\1")
    # Some spreadsheets split on semicolons and tabs too, which would start an unguarded cell.
    needs_quotes = pc.match_substring_regex(text, r'[",;\t\r\n]|^#')
    if not pc.any(needs_quotes).as_py():
        return text
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, text)
