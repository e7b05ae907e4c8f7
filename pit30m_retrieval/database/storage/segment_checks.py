"""Which bytes of a segment a query has relied on, and their checksums."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.storage.checked_file import (
    BLOCK_BYTES,
    CheckedFile,
    block_checksums,
    block_count,
)
from pit30m_retrieval.database.storage.manifest import FileRecords, damaged

CHECKSUMS_NAME = "checksums.npy"
BLOCKWISE_FILES = ("descriptors.npy", "xy.npy", "rows.npy", "frames.arrow")

_SMALLEST_BLOCKWISE_BYTES = 2**22  # below this, hashing whole files takes a few milliseconds
_ARROW_HEADER_BYTES = 2 * BLOCK_BYTES  # a header takes about 100 bytes a column
_FOOTER_BYTES_PER_BATCH = 24


def write_checksums(folder: Path) -> None:
    paths = [folder / name for name in BLOCKWISE_FILES]
    if sum(path.stat().st_size for path in paths) >= _SMALLEST_BLOCKWISE_BYTES:
        crcs = [np.fromiter(block_checksums(path), "<u4") for path in paths]
        np.save(folder / CHECKSUMS_NAME, np.concatenate(crcs))


class SegmentChecks:
    def __init__(
        self,
        root: Path,
        folder: str,
        records: FileRecords,
        arrays: Mapping[str, np.ndarray],
        frames: pa.Buffer,
        crcs: np.ndarray | None,
    ) -> None:
        """`arrays` are the mapped .npy files by name. Nothing is read yet."""
        contents = {name: _whole_file(array) for name, array in arrays.items()}
        contents["frames.arrow"] = memoryview(frames)
        own_crcs = {}
        if crcs is not None:
            ends = np.cumsum([block_count(len(contents[name])) for name in BLOCKWISE_FILES])
            if ends[-1] != len(crcs):
                raise damaged(root, f"{folder}/{CHECKSUMS_NAME}", "does not fit the other files")
            own_crcs = dict(zip(BLOCKWISE_FILES, np.split(crcs, ends[:-1]), strict=True))
        self._files = {
            name: CheckedFile(
                content,
                records[f"{folder}/{name}"]["sha256"],
                own_crcs.get(name),
                partial(damaged, root, f"{folder}/{name}", "does not match its checksum"),
            )
            for name, content in contents.items()
            if f"{folder}/{name}" in records  # a segment that is being written has none yet
        }
        self._frames = frames
        # The bytes of each array's header, and of one of its rows.
        self._layout = {
            name: (len(contents[name]) - array.nbytes, array[0].nbytes)
            for name, array in arrays.items()
        }

    def whole(self, *names: str) -> None:
        for name in names:
            if name in self._files:
                self._files[name].check_all()

    def is_due(self, name: str) -> bool:
        return name in self._files and not self._files[name].is_sound

    def rows(self, name: str, firsts: np.ndarray, lasts: np.ndarray, first_row: int = 0) -> None:
        """Runs of an array's stored rows, which count from `first_row`. Others are passed over."""
        if self.is_due(name):
            self._files[name].check_rows(firsts, lasts, first_row, *self._layout[name])

    def batch(self, batch: pa.RecordBatch, number: int, batch_count: int) -> None:
        """A batch of frames with its header, and the footer that led to it."""
        size = self._frames.size
        buffers = [buffer for column in batch.columns for buffer in column.buffers() if buffer]
        spans = [(buffer.address - self._frames.address, buffer.size) for buffer in buffers]
        spans = [(start, length) for start, length in spans if 0 <= start < size] or [(0, size)]
        # The schema and the dictionaries lie before the first batch.
        first = max(0, min(spans)[0] - _ARROW_HEADER_BYTES) if number else 0
        footer = max(0, size - _ARROW_HEADER_BYTES - _FOOTER_BYTES_PER_BATCH * batch_count)
        if self.is_due("frames.arrow"):
            self._files["frames.arrow"].check(first, max(map(sum, spans)))
            self._files["frames.arrow"].check(footer, size)


def _whole_file(array: np.ndarray) -> memoryview:
    """The mapping that the array is a view of, header and all."""
    mapping: Any = array
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    return memoryview(mapping)
