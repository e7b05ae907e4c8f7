"""Writing descriptors in another order than they arrive in, in bounded memory and space."""

import os
import shutil
from pathlib import Path

import numpy as np

from pit30m_retrieval.errors import UserError

_BUCKET_BYTES = 64 * 2**20
# NumPy pads a header to a multiple of 64 bytes, and that of any matrix to this length.
_HEADER_BYTES = 128


class DescriptorFile:
    """A .npy file that is filled by a two-pass distribution sort, which can be taken up again.

    A spool is cut into buckets that fit in memory, and each row is appended to the bucket in which
    it will end up. Unlike writing rows straight to their places, this is sequential on disk.
    `finish` sorts the last bucket into the file and cuts it off the spool, until none is left. Both
    files are sparse, so no descriptor takes space twice.
    """

    def __init__(self, folder: Path, order: np.ndarray, dim: int, dtype: np.dtype) -> None:
        """`order` holds the input row that belongs at each place in the file."""
        self.dim = dim
        self._spool, self._sorted = folder / "spool", folder / "sorted"
        self._order = order
        self._dtype = dtype
        self._row_bytes = dim * dtype.itemsize
        self._bucket_rows = max(1, _BUCKET_BYTES // self._row_bytes)
        self._bucket_of_row = np.empty(len(order), dtype=np.int32)
        for bucket, start in enumerate(range(0, len(order), self._bucket_rows)):
            self._bucket_of_row[order[start : start + self._bucket_rows]] = bucket
        self._filled = np.zeros(-(-len(order) // self._bucket_rows), dtype=np.int64)
        self._checksum, self._is_resumed = 0, False
        folder.mkdir(exist_ok=True)
        self._spool.touch()
        self._sorted.touch()

    def write(self, rows: np.ndarray, descriptors: np.ndarray) -> None:
        """Store the descriptors of these input rows, which ascend within and between calls."""
        buckets = self._bucket_of_row[rows]
        grouped = np.argsort(buckets, kind="stable")
        touched, starts, counts = np.unique(buckets[grouped], return_index=True, return_counts=True)
        with self._spool.open("rb+") as file:
            for bucket, start, count in zip(touched, starts, counts, strict=True):
                place = int(bucket) * self._bucket_rows + int(self._filled[bucket])
                file.seek(place * self._row_bytes)
                file.write(block := descriptors[grouped[start : start + count]].tobytes())
                self._checksum += _sum_of(block)
        self._filled[touched] += counts

    def sync(self) -> int:
        """Make what was written survive a power cut, and return the checksum for `resume`."""
        with self._spool.open("rb+") as file:
            os.fsync(file.fileno())
        return self._checksum

    def resume(self, written: np.ndarray, checksum: int) -> None:
        """Go on after an earlier process, which wrote the first rows where `written` is true."""
        buckets = self._bucket_of_row[: len(written)][written]
        self._filled += np.bincount(buckets, minlength=len(self._filled))
        self._checksum, self._is_resumed = checksum, True

    def finish(self, written: np.ndarray, path: Path) -> None:
        """Sort each bucket, and close the gaps of the input rows where `written` is false."""
        firsts = np.cumsum(self._filled) - self._filled
        with self._spool.open("rb+") as spool, self._sorted.open("rb+") as file:
            shape = (int(self._filled.sum()), self.dim)
            header = {"descr": self._dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            assert file.tell() == _HEADER_BYTES
            unsorted_rows = spool.seek(0, os.SEEK_END) // self._row_bytes
            for start in reversed(range(0, unsorted_rows, self._bucket_rows)):
                rows = self._order[start : start + self._bucket_rows]
                rows = rows[written[rows]]
                spool.seek(start * self._row_bytes)
                spool.readinto(block := bytearray(len(rows) * self._row_bytes))
                arrived = np.frombuffer(block, self._dtype).reshape(-1, self.dim)
                file.seek(_HEADER_BYTES + firsts[start // self._bucket_rows] * self._row_bytes)
                file.write(arrived[np.argsort(np.argsort(rows))].data)
                file.flush()
                os.fsync(file.fileno())
                spool.truncate(start * self._row_bytes)
        if self._is_resumed:
            self._verify()
        try:
            path.hardlink_to(self._sorted)  # which stays, in case the writer is stopped later
        except OSError:
            shutil.copyfile(self._sorted, path)

    def _verify(self) -> None:
        with self._sorted.open("rb") as file:
            file.seek(_HEADER_BYTES)
            found = sum(map(_sum_of, iter(lambda: file.read(2**24), b"")))
        if found != self._checksum:
            shutil.rmtree(folder := self._sorted.parent)
            raise UserError(f"{folder} was damaged; run the same command again to make it anew")


def _sum_of(content: bytes) -> int:
    """A checksum that does not depend on the order of the rows."""
    return int(np.frombuffer(content, np.uint16, len(content) // 2).sum(dtype=np.uint64))
