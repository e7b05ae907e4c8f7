"""Each map frame's geometry: kept with the database, or else made from the recordings."""

import io
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.sharing import (
    FEWEST_FORKED_ROWS,
    for_all_ranks,
    shared,
    stretches,
    worker_count,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError
from pit30m_retrieval.frames.storage.npy import load_own_npz
from pit30m_retrieval.progress import progress

Geometry = dict[str, np.ndarray]

# A part is attached when it is full, so a build that is stopped loses no more than one.
_ROWS_PER_PART = 50_000
_ROWS_PER_BATCH = 256
_CACHED_FRAMES = 1024
_EMPTY_ZIP_BYTES = 22
_SCHEMA = pa.schema([("npz", pa.large_binary())])


class GeometryStore:
    """Parts are attachments `NAME.FIRST_ROW.arrow`, with one compressed `.npz` a row."""

    def __init__(self, database: Database, name: str, build: Callable[[int], Geometry]) -> None:
        self.database = database
        self.name = name
        self.stored_rows = 0
        self._build = build
        self._first_rows: list[int] = []
        self._parts: list[pa.ChunkedArray] = []
        self._cached = lru_cache(_CACHED_FRAMES)(self._fetch)
        self._open_parts()

    def __getitem__(self, row: int) -> Geometry:
        """Shared between callers, who must not change it."""
        return self._cached(int(row))

    def keep(self, fork: bool = False) -> None:
        """Build the rows that the database does not hold yet, and attach them to it.

        All ranks call this, and share the work as `shared` does.
        """
        missing = np.arange(self.stored_rows, len(self.database))
        fork &= len(missing) >= FEWEST_FORKED_ROWS
        # Long stretches, as each repeats the features of its neighbours' images.
        built = chain.from_iterable(
            shared(self._pack, stretches(missing, worker_count(fork)), fork)
        )
        packed = iter(progress(built, "Building geometry", len(missing)))
        if ranks.rank() == 0:
            for first in missing[::_ROWS_PER_PART].tolist():
                with add_attachment(self.database, self._part_name(first)) as path:
                    _write_part(path, islice(packed, _ROWS_PER_PART))
        deque(packed, maxlen=0)
        self.database = for_all_ranks(lambda: Database.open(self.database.path))
        self._open_parts()

    def _pack(self, rows: np.ndarray) -> list[bytes]:
        packed = []
        for row in rows.tolist():
            np.savez_compressed(buffer := io.BytesIO(), **self._build(row))  # type: ignore[arg-type]
            packed.append(buffer.getvalue())
        return packed

    def _part_name(self, first_row: int) -> str:
        return f"{self.name}.{first_row}.arrow"

    def _open_parts(self) -> None:
        """They are too large to verify whole, and each `.npz` carries its own checksums."""
        while path := self.database.attachment(self._part_name(self.stored_rows), verify=False):
            try:
                part = pa.ipc.open_file(pa.memory_map(str(path))).read_all()["npz"]
                part.validate(full=True)  # only the offsets, which Arrow would follow blindly
            except (OSError, KeyError, pa.ArrowException) as error:
                raise _damaged(path) from error
            if not len(part):
                raise _damaged(path)
            self._first_rows.append(self.stored_rows)
            self._parts.append(part)
            self.stored_rows += len(part)

    def _fetch(self, row: int) -> Geometry:
        if row >= self.stored_rows:
            try:
                return self._build(row)
            except UnreadableFrameError as error:
                raise UserError(
                    f"{error}; {self.database.path} does not hold this refinement's geometry, so "
                    "it needs the map's recordings. Where they are, run `export database=...` "
                    "with the same refine settings"
                ) from error
        part = bisect_right(self._first_rows, row) - 1
        try:
            packed = self._parts[part][row - self._first_rows[part]].as_py()
            arrays = load_own_npz(packed)
            # A directory of zeros reads as no entries, or as empty ones whose checksums hold.
            is_listed = bool(arrays) or len(packed) == _EMPTY_ZIP_BYTES
            if not (is_listed and all(isinstance(one, np.ndarray) for one in arrays.values())):
                raise ValueError("the archive's directory is damaged")
            return arrays
        except Exception as error:  # damaged bytes surface as almost any error type
            path = self.database.attachment(self._part_name(self._first_rows[part]), verify=False)
            raise _damaged(path) from error


def _write_part(path: Path, packed: Iterator[bytes]) -> None:
    with pa.ipc.new_file(str(path), _SCHEMA) as part:
        while batch := list(islice(packed, _ROWS_PER_BATCH)):
            part.write_table(pa.table([batch], schema=_SCHEMA))


def _damaged(path: Path | None) -> UserError:
    return UserError(f"{path} is damaged; copy the database again, or export it anew")
