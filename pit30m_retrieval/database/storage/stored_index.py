"""A segment's index, which proposes the candidates of a global search."""

import hashlib
import logging
import mmap
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.storage.manifest import Manifest, damaged
from pit30m_retrieval.faiss_runtime import PlacedIndex, faiss, reason
from pit30m_retrieval.frames.storage.npy import load_own_npz

log = logging.getLogger(__name__)

# Each kind has its own key in the manifest, so a release that does not know it searches exactly.
FAISS_KEY, LISTS_KEY = "index", "lists"
INDEX_FILES = {FAISS_KEY: "index.faiss", LISTS_KEY: "lists.npz"}
CODE_LANES = 32  # part of the format


def code_length(dim: int) -> int:
    """Codes are padded with zeros to whole vector registers."""
    return -(-dim // CODE_LANES) * CODE_LANES


@dataclass(frozen=True)
class IndexRecord:
    """A segment's `index` or `lists` in the manifest; see docs/reference/database-format.md."""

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


class Lists(NamedTuple):
    """The arrays of lists.npz; see docs/reference/database-format.md.

    The first three code the heads.
    """

    centre: np.ndarray
    values: np.ndarray
    terms: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    probes: np.ndarray
    slack: np.ndarray
    share: np.ndarray

    def fit(self, rows: int, dim: int) -> bool:
        """The kernel follows these arrays without bounds checks."""
        count, width = self.starts.size - 1, code_length(dim)
        kinds = ["<f4", "|i1", "<f4", "<i8", "<u4", "<i8", "<f8", "<f8"]
        shapes = [(dim,), (count, width), (count, 3), (count + 1,), (rows,), (), (), ()]
        return bool(
            [(array.dtype.str, array.shape) for array in self] == [*zip(kinds, shapes, strict=True)]
            and 0 < self.probes <= count
            and self.share > 0
            and (self.starts[0], self.starts[-1]) == (0, rows)
            and (self.starts[1:] > self.starts[:-1]).all()
            and self.members.max() < rows
            and all(np.isfinite(array).all() for array in (self.centre, self.terms, self.slack))
        )


class SegmentIndex:
    """Mapped when the database opens, and loaded by the first search that needs it."""

    def __init__(self, root: Path, manifest: Manifest, entry: dict[str, Any]) -> None:
        self._key = FAISS_KEY if entry.get(FAISS_KEY) else LISTS_KEY
        self.record = IndexRecord(*(entry[self._key][field.name] for field in fields(IndexRecord)))
        self._root, self._name = root, f"{entry['folder']}/{INDEX_FILES[self._key]}"
        self._shape = entry["rows"], manifest.dim
        try:
            self._sha256 = manifest.files[self._name]["sha256"]
            with (root / self._name).open("rb") as file:
                self._content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, KeyError, ValueError) as error:
            raise damaged(root, self._name, "cannot be read") from error

    @cached_property
    def loaded(self) -> Lists | PlacedIndex | None:
        """None if this FAISS cannot read the index."""
        # FAISS trusts its files, so a damaged one could crash the process.
        if hashlib.sha256(self._content).hexdigest() != self._sha256:
            raise damaged(self._root, self._name, "does not match its checksum")
        return self._load_faiss() if self._key == FAISS_KEY else self._load_lists()

    def _load_lists(self) -> Lists:
        try:
            lists = Lists(**load_own_npz(self._content[:]))
        except Exception as error:  # other bytes surface as almost any error type
            raise damaged(self._root, self._name, "does not follow the format") from error
        if not lists.fit(*self._shape):
            raise damaged(self._root, self._name, "does not fit the other files")
        # Arrow's memory starts on a cache line, which makes comparing the heads a quarter faster.
        aligned = np.frombuffer(pa.allocate_buffer(lists.values.size), np.int8)
        aligned[:] = lists.values.ravel()
        return lists._replace(values=aligned.reshape(lists.values.shape))

    def _load_faiss(self) -> PlacedIndex | None:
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
