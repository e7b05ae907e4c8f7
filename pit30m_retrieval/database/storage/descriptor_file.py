"""Writing descriptors in another order than they arrive in, in bounded memory."""

from pathlib import Path

import numpy as np

_BUCKET_BYTES = 64 * 2**20
# NumPy pads a header to a multiple of 64 bytes, and that of any matrix to this length.
_HEADER_BYTES = 128


class DescriptorFile:
    """A .npy file that is filled by a two-pass distribution sort.

    The file is cut into buckets that fit in memory. Each row is appended to the bucket in which it
    will end up, and `finish` sorts one bucket at a time in place. Unlike writing rows straight to
    their places, this is sequential on disk, and unlike a spool, it needs no second copy.
    """

    def __init__(self, path: Path, order: np.ndarray, dim: int, dtype: np.dtype) -> None:
        """`order` holds the input row that belongs at each place in the file."""
        self.dim = dim
        self._path = path
        self._order = order
        self._dtype = dtype
        self._row_bytes = dim * dtype.itemsize
        self._bucket_rows = max(1, _BUCKET_BYTES // self._row_bytes)
        self._bucket_of_row = np.empty(len(order), dtype=np.int32)
        self._bucket_of_row[order] = np.arange(len(order)) // self._bucket_rows
        self._filled = np.zeros(-(-len(order) // self._bucket_rows), dtype=np.int64)
        path.touch()

    def write(self, rows: np.ndarray, descriptors: np.ndarray) -> None:
        """Store the descriptors of these input rows, which ascend within and between calls."""
        buckets = self._bucket_of_row[rows]
        grouped = np.argsort(buckets, kind="stable")
        touched, starts, counts = np.unique(buckets[grouped], return_index=True, return_counts=True)
        with self._path.open("rb+") as file:
            for bucket, start, count in zip(touched, starts, counts, strict=True):
                file.seek(self._offset(int(bucket) * self._bucket_rows + int(self._filled[bucket])))
                file.write(descriptors[grouped[start : start + count]].data)
        self._filled[touched] += counts

    def finish(self, written: np.ndarray) -> None:
        """Sort each bucket, and close the gaps of the input rows where `written` is false."""
        count = 0
        with self._path.open("rb+") as file:
            for start in range(0, len(self._order), self._bucket_rows):
                rows = self._order[start : start + self._bucket_rows]
                rows = rows[written[rows]]
                if not len(rows):
                    continue
                file.seek(self._offset(start))
                arrived = np.frombuffer(file.read(len(rows) * self._row_bytes), self._dtype)
                file.seek(self._offset(count))
                file.write(arrived.reshape(-1, self.dim)[np.argsort(np.argsort(rows))].data)
                count += len(rows)
            file.truncate(self._offset(count))
            file.seek(0)
            header = {"descr": self._dtype.str, "fortran_order": False, "shape": (count, self.dim)}
            np.lib.format.write_array_header_1_0(file, header)
            assert file.tell() == _HEADER_BYTES

    def _offset(self, place: int) -> int:
        return _HEADER_BYTES + place * self._row_bytes
