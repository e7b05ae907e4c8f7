"""The CSV or Parquet file of a frame table, which is read piece by piece if it is large."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.parsing.csv_input import parse_csv_blocks
from pit30m_retrieval.frames.parsing.text import utf8_blocks
from pit30m_retrieval.frames.storage import limits, table_cache
from pit30m_retrieval.frames.storage.access import error_reason, is_url, read_bytes
from pit30m_retrieval.frames.storage.spill import PIECE_ROWS, Spill

_PARQUET_MAGIC = b"PAR1"
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ROW_BYTES, _GZIPPED_ROW_BYTES = 128, 32  # of a usual CSV file, by which its rows are guessed


class TableFile:
    def __init__(self, location: str, source: str) -> None:
        self._location, self._source = location, source
        self._content = None
        with self._explained():
            if is_url(location) or not Path(location).is_file():  # a pipe can be read only once
                self._content = read_bytes(location, limits.MAX_TABLE_BYTES)
        self._is_gzipped = self._content is None and location.lower().endswith(".gz")

    def is_large(self) -> bool:
        with self._explained():
            if self._is_gzipped:
                rows = Path(self._location).stat().st_size / _GZIPPED_ROW_BYTES
            else:
                with self._open() as file:
                    is_parquet, size = _is_parquet(file), file.seek(0, io.SEEK_END)
                    rows = pq.read_metadata(file).num_rows if is_parquet else size / _ROW_BYTES
        return rows >= table_cache.LARGE_ROWS

    def state(self) -> object:
        """It changes with the file, even if a copy over it keeps the size and the date."""
        if self._content is not None:
            return hashlib.sha256(self._content).hexdigest()
        found = Path(self._location).stat()
        return found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def read(self, spill: Spill) -> tuple[pa.Table, Origin]:
        with self._explained():
            file = self._open()
        with file:
            with self._explained():
                is_parquet = _is_parquet(file)
            if is_parquet:
                return spill.scratch(self._parquet_pieces(file)), Origin(self._source)
            return parse_csv_blocks(utf8_blocks(file, self._source), self._source, spill)

    def _open(self) -> BinaryIO:
        if self._content is not None:
            return io.BytesIO(self._content)
        if self._is_gzipped:
            return io.BytesIO(read_bytes(self._location, limits.MAX_TABLE_BYTES))
        limits.check_limit(Path(self._location).stat().st_size, limits.MAX_TABLE_BYTES, "bytes")
        return Path(self._location).open("rb")

    def _parquet_pieces(self, file: BinaryIO) -> Iterator[pa.Table]:
        with self._explained():
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            _check_size(parquet.metadata)
            if not parquet.metadata.num_rows:
                yield parquet.schema_arrow.empty_table()
            for batch in parquet.iter_batches(PIECE_ROWS):
                yield pa.Table.from_batches([batch])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (UserError, pa.ArrowException, OSError) as error:
            reason = getattr(error, "strerror", None) or error_reason(error)
            raise UserError(f"cannot read the frame table {self._source}: {reason}") from error


def _is_parquet(file: BinaryIO) -> bool:
    if (magic := file.read(len(_PARQUET_MAGIC))) in _WORKBOOK_MAGIC:
        raise UserError("it is a workbook or an archive; save the table as CSV")
    return magic == _PARQUET_MAGIC


def _check_size(footer: pq.FileMetaData) -> None:
    limits.check_limit(footer.num_rows, limits.MAX_TABLE_ROWS, "rows")
    limits.check_limit(footer.num_columns, limits.MAX_TABLE_COLUMNS, "columns")
    encoded_bytes = sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
    # Repeated values take almost no room in the file, but a full cell each once they are read.
    cell_bytes = 8 * footer.num_rows * footer.num_columns
    limits.check_limit(max(encoded_bytes, cell_bytes), limits.MAX_TABLE_BYTES, "unpacked bytes")
