"""The files of a map, opened: what both searching and writing start from."""

from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.storage.manifest import Manifest, check_stored_files
from pit30m_retrieval.database.storage.segment import Segment
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import expand_home


class StoredMap:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        check_stored_files(path, manifest.files, checksums=False)
        self.path = path
        self.dim = manifest.dim
        self.dtype = manifest.dtype
        self.crs = manifest.crs
        self.encoder = manifest.encoder
        self.manifest = manifest
        self.segments: list[Segment] = []
        self._count = 0
        for entry in manifest.segments:
            self.segments.append(Segment(path, manifest, entry, first_row=self._count))
            self._count += entry["rows"]

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Map the files after checking their sizes and shapes. Content is checked as it is used."""
        root = expand_home(Path(path)).absolute()
        while True:
            manifest = Manifest.read(root)
            try:
                return cls(root, manifest)
            except UserError:
                # Files vanish without any damage if a writer replaces the map just now.
                if Manifest.read(root) == manifest:
                    raise

    def __len__(self) -> int:
        return self._count

    @cached_property
    def xy(self) -> np.ndarray:
        """(N, 2) float64 positions in input order."""
        xy = np.empty((len(self), 2))
        for segment in self.segments:
            segment.check.whole("xy.npy", "rows.npy")
            xy[segment.first_row + segment.rows] = segment.xy
        return xy

    @cached_property
    def frames(self) -> FrameTable:
        """The map's frames in input order."""
        return self._frame_table([segment.frames() for segment in self.segments])

    def _frame_table(self, pieces: list[pa.Table]) -> FrameTable:
        columns = pa.concat_tables(pieces, promote_options="permissive")
        return FrameTable(columns, source=f"the database at {self.path}", crs=self.crs)
