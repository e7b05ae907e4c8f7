"""Checking the parts of a mapped file that are about to be used, each once."""

import hashlib
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numba import njit

BLOCK_BYTES = 2**14  # part of the format
WHOLE_CHECK_BYTES = 2**28  # hashing so much takes a fraction of a second

_EMPTY_SECTOR = bytes(512)


def block_count(size: int) -> int:
    return -(-size // BLOCK_BYTES)


def block_checksums(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            yield zlib.crc32(block)


class CheckedFile:
    """By the CRC-32 of each block, or else by the SHA-256 of the whole.

    A large file that has only the latter is hashed once a block shows an empty sector, which is
    what a crash or an unfinished copy leaves.
    """

    def __init__(
        self,
        content: memoryview,
        sha256: str,
        crcs: np.ndarray | None,
        damage: Callable[[], Exception],
    ) -> None:
        self._content, self._sha256, self._crcs, self._damage = content, sha256, crcs, damage
        self._checked = bytearray(block_count(len(content)))
        self._checked_array = np.frombuffer(self._checked, np.uint8)
        self.is_sound = False

    def check(self, start: int, stop: int) -> None:
        """Raise if any of these bytes has changed."""
        block, end = start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1
        while (block := self._checked.find(0, block, end)) >= 0 and not self.is_sound:
            self._check_block(block)
            self._checked[block] = 1
            self.is_sound |= 0 not in self._checked

    def check_rows(
        self, firsts: np.ndarray, lasts: np.ndarray, first_row: int, header: int, row: int
    ) -> None:
        """Check those runs of rows that lie in the file. `header` and `row` are sizes in bytes."""
        layout = first_row, header, row, len(self._content)
        run, start, stop = _next_unchecked(0, firsts, lasts, layout, self._checked_array)
        while stop:
            self.check(start, stop)
            if self.is_sound:
                break
            run, start, stop = _next_unchecked(run + 1, firsts, lasts, layout, self._checked_array)

    def check_all(self) -> None:
        if not self.is_sound:
            self.check(0, len(self._content))

    def _check_block(self, number: int) -> None:
        block = self._content[number * BLOCK_BYTES : (number + 1) * BLOCK_BYTES]
        if self._crcs is not None:
            if zlib.crc32(block) != self._crcs[number]:
                raise self._damage()
        elif len(self._content) <= WHOLE_CHECK_BYTES or _EMPTY_SECTOR in bytes(block):
            if hashlib.sha256(self._content).hexdigest() != self._sha256:
                raise self._damage()
            self.is_sound = True


@njit(cache=True, nogil=True)
def _next_unchecked(
    first_run: int,
    firsts: np.ndarray,
    lasts: np.ndarray,
    layout: tuple[int, int, int, int],
    checked: np.ndarray,
) -> tuple[int, int, int]:
    """The next run that meets an unchecked block, and its range of bytes. Zeros for none."""
    first_row, header, row, size = layout
    for run in range(first_run, len(firsts)):
        start = header + row * (firsts[run] - first_row)
        stop = header + row * (lasts[run] - first_row + 1)
        if header <= start < stop <= size:
            for block in range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1):
                if not checked[block]:
                    return run, start, stop
    return 0, 0, 0
