"""Arrow columns as plain files, which are written piece by piece and mapped as one array.

Arrow's own files would give a chunk for each piece, and it joins all chunks for every `take`.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa

_MOST_SHORT_TEXT_BYTES = 2**31 - 1  # what the offsets of a plain string column can count
_PARTS = (".valid", ".offsets", ".values")  # in the order of Arrow's buffers


class ColumnWriter:
    """Takes text or numbers."""

    def __init__(self, stem: Path, kind: pa.DataType) -> None:
        self.stem, self.kind, self.rows = stem, kind, 0
        self._valid_file, self._offsets_file, self._values_file = map(stem.with_suffix, _PARTS)
        self._valid: list[pa.Array] = []
        self._text_bytes = 0
        self._values_file.touch()
        if _is_text(kind):
            _append(self._offsets_file, np.zeros(1, _offset_type(kind)).data)

    def add(self, cells: pa.Array) -> None:
        if not len(cells):
            return
        self._valid.append(cells.is_valid())
        self.rows += len(cells)
        if _is_text(cells.type):
            start, stop = self._add_offsets(cells)
        else:
            start, stop = (cells.type.byte_width * (cells.offset + n) for n in (0, len(cells)))
        if start < stop:
            _append(self._values_file, memoryview(cells.buffers()[-1])[start:stop])

    def finish(self) -> dict[str, int]:
        """The size of each file, by its name."""
        if (valid := pa.concat_arrays(self._valid)).false_count:
            _append(self._valid_file, memoryview(valid.buffers()[1]))
        files = (self._valid_file, self._offsets_file, self._values_file)
        return {file.name: file.stat().st_size for file in files if file.exists()}

    def _add_offsets(self, cells: pa.Array) -> tuple[int, int]:
        """Returns where these cells lie in their buffer of text."""
        offsets = np.frombuffer(cells.buffers()[1], _offset_type(cells.type))
        offsets = offsets[cells.offset :][: len(cells) + 1].astype(np.int64)
        ends = offsets[1:] - offsets[0] + self._text_bytes
        self._text_bytes = int(ends[-1])
        if self.kind == pa.string() and self._text_bytes > _MOST_SHORT_TEXT_BYTES:
            self.kind, so_far = pa.large_string(), np.fromfile(self._offsets_file, np.int32)
            self._offsets_file.write_bytes(so_far.astype(np.int64).data)
        _append(self._offsets_file, ends.astype(_offset_type(self.kind)).data)
        return int(offsets[0]), int(offsets[-1])


def map_column(files: list[Path], kind: pa.DataType, rows: int) -> pa.Array:
    buffers = {file.suffix: map_file(file) for file in files}
    parts = [part for part in _PARTS if part != ".offsets" or _is_text(kind)]
    return pa.Array.from_buffers(kind, rows, [buffers.get(part) for part in parts])


def map_file(path: Path) -> pa.Buffer:
    """The mapping outlasts the file's handle, of which a process may have only so many."""
    with pa.memory_map(str(path)) as file:
        return file.read_buffer() if file.size() else pa.py_buffer(b"")


def is_part_of(cells: pa.ChunkedArray, whole: pa.Array) -> bool:
    """Whether these cells are a stretch of the very memory of `whole`."""
    if cells.num_chunks != 1 or cells.type != whole.type:
        return False
    ours, theirs = (
        [None if buffer is None else buffer.address for buffer in array.buffers()]
        for array in (cells.chunk(0), whole)
    )
    same_nulls = ours[0] == theirs[0] or cells.null_count == whole.null_count == 0
    return same_nulls and ours[1:] == theirs[1:]


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string())


def _offset_type(kind: pa.DataType) -> type[np.integer]:
    return np.int32 if kind == pa.string() else np.int64


def _append(path: Path, content: memoryview) -> None:
    with path.open("ab") as file:
        file.write(content)
