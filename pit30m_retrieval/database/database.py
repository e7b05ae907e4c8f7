"""A map's descriptors, positions and frames on disk, and the searches over them."""

import math
import os
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.database.search.index_building import AUTO
from pit30m_retrieval.database.search.scanning import Search
from pit30m_retrieval.database.segment_writer import SegmentWriter
from pit30m_retrieval.database.storage.inputs import (
    as_matrix,
    as_positions,
    narrow,
    non_finite_rows,
)
from pit30m_retrieval.database.storage.manifest import check_stored_files, damaged
from pit30m_retrieval.database.storage.names import require_inside
from pit30m_retrieval.database.storage.segment import CODE_FILES, SEARCHED_FILES
from pit30m_retrieval.database.storage.stored_index import IndexRecord
from pit30m_retrieval.database.storage.stored_map import StoredMap
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable

_RADIUS_M = written_values("search/gps")["radius_m"]
_SMALL_MAP_VALUES = 2**24  # all of such a map is checked in about a tenth of a second


@dataclass(frozen=True, eq=False)
class SearchHits:
    """Each query's nearest map rows, nearest first; of equally near rows, the lowest first."""

    indices: np.ndarray  # (Q, k) int64 input rows, -1 for none
    distances: np.ndarray  # (Q, k) float64 Euclidean distances between descriptors, inf for none
    stored_at: np.ndarray = field(default_factory=lambda: np.empty(0, int), repr=False)


class Database(StoredMap):
    """An open database. It is read-only, and threads and forked processes can share it."""

    @classmethod
    def from_arrays(
        cls,
        path: str | Path,
        descriptors: ArrayLike,
        xy: ArrayLike,
        *,
        dtype: str = "float32",
        overwrite: bool = False,
        append: bool = False,
        index: str = AUTO,
    ) -> "Database":
        """Store (N, D) descriptors, which may be a memory map, at (N, 2) positions in metres."""
        descriptors = as_matrix(descriptors, "descriptors", "(N, D)")
        xy = as_positions(xy, "xy")
        if len(descriptors) != len(xy):
            raise UserError(
                f"there are {len(descriptors)} descriptors and {len(xy)} positions; "
                "give one of each for every frame"
            )
        frames = FrameTable(pa.table({"x": xy[:, 0], "y": xy[:, 1]}), source="the arrays")
        with SegmentWriter(
            path, frames, encoder=None, dtype=dtype, overwrite=overwrite, append=append, index=index
        ) as writer:
            writer.add_array(descriptors)
            return writer.finish_as(cls)

    def __repr__(self) -> str:
        return f"<Database at {self.path}: {len(self)} x {self.dim} {self.dtype}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a reference: the default would copy the mapped files."""
        return type(self), (self.path, self.manifest)

    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        near: ArrayLike | None = None,
        radius_m: float = _RADIUS_M,
        *,
        exact: bool = False,
    ) -> SearchHits:
        """The `k` nearest descriptors to each of (Q, D) queries, or to one of shape (D,).

        With `near`, (Q, 2) fixes or one for all, only rows at most `radius_m` from the fix count.
        A query whose fix is NaN, or has no rows around it, gets -1. That search is exact.
        Without `near`, a large map's index proposes the rows, unless `exact` is set.
        """
        if isinstance(k, bool) or not isinstance(k, (int, Integral)) or k < 1:
            raise UserError(f"k must be a whole number above 0, not {k!r}")
        queries = self._as_queries(queries)
        if len(self) * self.dim <= _SMALL_MAP_VALUES:
            for segment in self.segments:
                segment.check.whole(*SEARCHED_FILES, *CODE_FILES)
        search = Search(queries, min(int(k), len(self)))
        if near is None:
            for segment in self.segments:
                (search.scan_all if exact else search.scan_indexed)(segment)
        else:
            if isinstance(radius_m, bool) or not isinstance(radius_m, Real) or not radius_m >= 0:
                raise UserError(f"radius_m must be a number of 0 or more, not {radius_m!r}")
            fixes = _as_fixes(near, len(queries))
            for segment in self.segments:
                search.scan_near(segment, fixes, float(radius_m))
        indices, distances, stored_at = search.finish()
        for segment in self.segments:
            segment.check_hits(stored_at.ravel())
        if k > len(self):
            padding = ((0, 0), (0, int(k) - len(self)))
            indices = np.pad(indices, padding, constant_values=-1)
            distances = np.pad(distances, padding, constant_values=np.inf)
            stored_at = np.pad(stored_at, padding, constant_values=-1)
        return SearchHits(indices, distances, stored_at)

    def stored_descriptors(self, stored_at: np.ndarray) -> np.ndarray:
        """(..., D) the descriptors of hits, by `SearchHits.stored_at`. A miss gives zeros."""
        found = np.zeros((*stored_at.shape, self.dim), np.float32)
        for segment in self.segments:
            local = stored_at - segment.first_row
            inside = (local >= 0) & (local < segment.count)
            found[inside] = segment.descriptors[local[inside]]
        return found

    @property
    def indexes(self) -> list[IndexRecord]:
        """Each index with its measured agreement. If there is none, global search is exact."""
        return [segment.index.record for segment in self.segments if segment.index]

    def frames_at(self, indices: ArrayLike) -> FrameTable:
        """One frame for each index, flattened. A miss (-1) gives a frame of empty cells."""
        indices = np.ravel(indices)
        if len(indices) and indices.dtype.kind not in "iu":
            raise UserError(f"indices must be whole numbers, not {indices.dtype}")
        if len(outside := indices[(indices < -1) | (indices >= len(self))]):
            raise UserError(f"there is no row {outside[0]} among the {len(self)} at {self.path}")
        rows = np.unique(indices[indices >= 0]).astype(np.int64)
        pieces = []
        for segment in self.segments:
            local = rows - segment.first_row
            pieces.append(segment.no_frames)
            pieces.extend(segment.frames_at(local[(local >= 0) & (local < segment.count)]))
        found = self._frame_table(pieces)
        places = pa.array(np.searchsorted(rows, indices), mask=indices < 0)
        return self._frame_table([found.columns.take(places)])

    def attachment(self, name: str, *, verify: bool = True) -> Path | None:
        """The file or folder that was attached under this name, if any.

        A file is compared with its checksum first, unless `verify` is off.
        """
        if name not in self.manifest.attachments:
            return None
        relative: str = self.manifest.attachments[name]["path"]
        require_inside(self.path, [relative])
        if record := self.manifest.files.get(relative):
            check_stored_files(self.path, {relative: record}, checksums=verify)
        elif not os.access(self.path / relative, os.F_OK):
            raise damaged(self.path, relative, "is missing")
        return self.path / relative

    def verify(self) -> None:
        """Read every file, and name the first that does not match its checksum."""
        check_stored_files(self.path, self.manifest.files, checksums=True)
        for listing in self.manifest.listings:
            check_stored_files(
                self.path, self.manifest.listed_files(self.path, listing), checksums=True
            )

    def _as_queries(self, values: ArrayLike) -> np.ndarray:
        queries = as_matrix(values, "queries", f"(Q, {self.dim})", single_row=True)
        if queries.shape[1] != self.dim:
            raise UserError(
                f"the queries have {queries.shape[1]} dimensions, and the database at {self.path} "
                f"has {self.dim}; use the encoder that made the database"
            )
        queries = narrow(queries, np.float32)
        # The sum of squares is the quicker test, but may overflow.
        if not math.isfinite(np.vdot(queries, queries)) and len(bad := non_finite_rows(queries)):
            raise UserError(
                f"query {bad[0]} is NaN or infinite in float32 ({len(bad)} in all); "
                "check the encoder and its input, or leave such queries out"
            )
        return queries


def _as_fixes(near: ArrayLike, query_count: int) -> np.ndarray:
    fixes = as_positions(near, "near", single_row=True)
    if len(fixes) not in (1, query_count):
        raise UserError(
            f"near has {len(fixes)} positions for {query_count} queries; "
            "give one for each, or one for all"
        )
    return fixes.repeat(query_count if len(fixes) == 1 else 1, axis=0)
