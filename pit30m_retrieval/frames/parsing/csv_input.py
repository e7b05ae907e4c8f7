"""A CSV file, as a spreadsheet or a person saved it, to columns of text."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin, find_decimal_mark, to_text
from pit30m_retrieval.frames.parsing.column_names import is_known
from pit30m_retrieval.frames.parsing.csv_header import Header, find_header
from pit30m_retrieval.frames.parsing.csv_output import remove_guard
from pit30m_retrieval.frames.parsing.text import to_utf8
from pit30m_retrieval.frames.parsing.unit_row import is_unit_row, name_with_unit
from pit30m_retrieval.frames.storage.spill import IN_MEMORY, Spill, pieces

_BLOCK_BYTES = 2**24
_TOTAL = re.compile(r"((grand )?total|sum|summe):?", re.IGNORECASE)


def parse_csv(content: bytes, source: str) -> tuple[pa.Table, Origin]:
    return parse_csv_blocks(iter([to_utf8(content, source)]), source, IN_MEMORY)


def parse_csv_blocks(blocks: Iterator[bytes], source: str, spill: Spill) -> tuple[pa.Table, Origin]:
    """The rows that hold something, as trimmed text, and where each stood in the file."""
    first = next(blocks, b"")
    header = find_header(first, source)
    columns = spill.scratch(_split_blocks(chain([first], blocks), header, source)).columns
    names = remove_guard(pa.chunked_array([header.names])).to_pylist()

    filled = np.array(reduce(pc.or_, [cells.is_valid() for cells in columns]), dtype=bool)
    if len(rows := np.flatnonzero(filled)) > 1:
        filled[rows[-1]] = not _TOTAL.fullmatch(columns[0][rows[-1]].as_py() or "")
        if is_unit_row(names, columns, rows[0]):
            filled[rows[0]] = False
            origin = Origin(source, rows[:1] + header.row_number + 1)
            names = [
                name_with_unit(name, cells[rows[0]].as_py(), origin)
                for name, cells in zip(names, columns, strict=True)
            ]
    # Separators at the end of every line make columns with neither name nor content.
    used = [i for i, cells in enumerate(columns) if names[i] or cells.null_count < len(cells)]
    table = pa.table(columns, names=names).select(used)
    if not filled.all():
        table = spill.scratch(table[some].filter(filled[some]) for some in pieces(len(table)))
    # Metadata has no say on the decimal mark: `1,2` may be a list there.
    known = [table[i] for i, name in enumerate(table.column_names) if is_known(name)]
    decimal_mark = find_decimal_mark(known, default=_usual_decimal_mark(known, header.delimiter))
    row_numbers = np.flatnonzero(filled) + header.row_number + 1
    return table, Origin(source, row_numbers, decimal_mark, header.utc_offset_s)


def _split_blocks(blocks: Iterator[bytes], header: Header, source: str) -> Iterator[pa.Table]:
    for block in blocks:
        try:
            columns = _split_regular_rows(block, header)
        except pa.ArrowInvalid:
            columns = _split_irregular_rows(block, header, source)
        yield pa.table([remove_guard(to_text(cells)) for cells in columns], names=header.names)
        header = replace(header, end_byte=0, row_number=header.row_number + len(columns[0]))


def _usual_decimal_mark(columns: list[pa.ChunkedArray], delimiter: str) -> str:
    """Semicolons go with decimal commas, unless the file shows none."""
    commas = (pc.any(pc.match_substring(cells, ",")).as_py() for cells in columns)
    return "," if delimiter == ";" and any(commas) else "."


def _split_regular_rows(content: bytes, header: Header) -> list[pa.ChunkedArray]:
    keys = [str(position) for position in range(len(header.names))]
    has_quotes = content.find(b'"', header.end_byte) >= 0
    if has_quotes and (content.count(b'"') % 2 or f'{header.delimiter} "'.encode() in content):
        raise pa.ArrowInvalid("Arrow misreads a quote that is left open or follows a space")
    if content.startswith(b"#", header.end_byte) or content.find(b"\n#", header.end_byte) >= 0:
        raise pa.ArrowInvalid("Arrow does not skip comments")
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[header.end_byte :]),
        arrow_csv.ReadOptions(column_names=keys, block_size=_BLOCK_BYTES),
        # Empty lines are kept, so that row numbers in messages match the file.
        arrow_csv.ParseOptions(
            delimiter=header.delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
    )
    return list(table.columns)


def _split_irregular_rows(content: bytes, header: Header, source: str) -> list[pa.ChunkedArray]:
    """The slow path, for comments, odd quoting and rows of another length than the header."""
    width = len(header.names)
    named_width = max(position for position, name in enumerate(header.names, start=1) if name)
    lines = list(io.StringIO(content[header.end_byte :].decode(), newline=""))
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    first_line = 0
    try:
        for row in reader:
            own_lines, first_line = lines[first_line : reader.line_num], reader.line_num
            if own_lines[0].startswith("#") and len(row) != width:
                row = []
            if len(own_lines) > 1 and "".join(own_lines).count('"') % 2:
                raise csv.Error("a quote is never closed")
            if "".join(row[width:]).strip() or ("".join(row).strip() and len(row) < named_width):
                raise csv.Error(
                    f"it has {len(row)} cells but the header has {named_width}; give every "
                    f"column a cell, and put quotes around one that holds {header.delimiter!r}"
                )
            rows.append((row + [""] * width)[:width])
    except csv.Error as error:
        raise UserError(f"{source}, row {header.row_number + len(rows) + 1}: {error}") from error
    return [pa.chunked_array([pa.array([r[i] for r in rows], pa.string())]) for i in range(width)]
