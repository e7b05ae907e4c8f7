"""A segment's FAISS index, which proposes the candidates of a global search."""

import hashlib
import logging
import mmap
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.database.storage.manifest import Manifest, damaged
from pit30m_retrieval.faiss_runtime import PlacedIndex, faiss, reason

log = logging.getLogger(__name__)

INDEX_NAME = "index.faiss"
_CANDIDATES_PER_HIT = 4


@dataclass(frozen=True)
class IndexRecord:
    """The `index` of a segment in the manifest, which docs/database.md describes."""

    factory: str
    parameters: str
    candidates: int
    agreement: float
    queries: int

    def __str__(self) -> str:
        setting = " ".join(filter(None, (self.factory, self.parameters)))
        return (
            f"{setting}, re-ranking {self.candidates}: the same best match as exact search for "
            f"{self.agreement:.1%} of {self.queries} sampled map frames"
        )


class SegmentIndex:
    """Mapped when the database opens, and loaded by the first search that needs it."""

    def __init__(self, root: Path, manifest: Manifest, entry: dict[str, Any]) -> None:
        self.record = IndexRecord(*(entry["index"][field.name] for field in fields(IndexRecord)))
        self._root, self._name = root, f"{entry['folder']}/{INDEX_NAME}"
        try:
            self._sha256 = manifest.files[self._name]["sha256"]
            with (root / self._name).open("rb") as file:
                self._content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, KeyError, ValueError) as error:
            raise damaged(root, self._name, "cannot be read") from error

    def candidate_count(self, k: int) -> int:
        return max(self.record.candidates, _CANDIDATES_PER_HIT * k)

    def propose(self, queries: np.ndarray, k: int) -> np.ndarray:
        """(Q, C) stored rows for each query's `k` best, padded with -1."""
        if self._loaded is None:
            return np.full((len(queries), k), -1)
        return self._loaded.search(queries, self.candidate_count(k))

    @cached_property
    def _loaded(self) -> PlacedIndex | None:
        # FAISS trusts its files, so a damaged one could crash the process.
        if hashlib.sha256(self._content).hexdigest() != self._sha256:
            raise damaged(self._root, self._name, "does not match its checksum")
        try:
            reader = faiss().PyCallbackIOReader(_Reader(self._content).read)
            # An index may name a further file, anywhere. With this flag and reader, none is opened.
            index = faiss().read_index(reader, faiss().IO_FLAG_ONDISK_SAME_DIR)
        except RuntimeError as error:
            log.warning(
                "this FAISS cannot read %s (%s), so global search is exact and slower; upgrade it",
                self._root / self._name,
                reason(error),
            )
            return None
        faiss().ParameterSpace().set_index_parameters(index, self.record.parameters)
        return PlacedIndex(index)


class _Reader:
    """A position of its own, as two threads may load one mapping at once."""

    def __init__(self, content: mmap.mmap) -> None:
        self._content, self._position = content, 0

    def read(self, size: int) -> bytes:
        piece = self._content[self._position : self._position + size]
        self._position += len(piece)
        return piece
