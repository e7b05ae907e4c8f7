"""Answering a table of queries piece by piece, on all ranks and their cores."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.datamodules.encoding import encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.sharing import FEWEST_FORKED_ROWS, shared, stretches
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.saved_work import Answer, embed_missing, saving
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.progress import progress

# A global search reads the whole map, so queries are searched many at a time.
_QUERIES_PER_SEARCH = 2048

# Rows of a table of queries, with their descriptors.
Embedded = Iterable[tuple[np.ndarray, np.ndarray]]


def embed_queries(
    encoder: Encoder, queries: FrameTable, loader: LoaderSettings, folder: Path | None
) -> Embedded:
    """The readable ones. With a `folder`, all are saved there before the first is handed on."""
    embed = partial(encode_batches, encoder, queries, loader, "Embedding the queries")
    if folder:
        lenient = loader.on_unreadable == "skip"
        recipe = f"{fingerprint(encoder)} {loader.precision}"
        parts = Parts(folder, queries, recipe, "float32", lenient=lenient)
        embed_missing(parts, range(len(queries)), embed)
        pieces = parts.read()
    else:
        pieces = ((batch.readable, batch.descriptors) for batch in embed())

    def numbered(first: int = 0) -> Embedded:
        for readable, descriptors in pieces:
            yield first + np.flatnonzero(readable), descriptors
            first += len(readable)

    return _in_chunks(numbered())


@dataclass(frozen=True)
class SharedAnswers:
    """Estimates that all ranks fill together. With a `folder`, each piece is saved there."""

    estimates: Estimates
    folder: Path | None

    def search(self, search: Answer, embedded: Embedded) -> None:
        self._fill("Searching", search, _in_chunks(embedded), len(self.estimates.accepted), False)

    def improve(
        self,
        label: str,
        improve: Callable[[np.ndarray, Estimates], None],
        chosen: np.ndarray,
        fork: bool,
    ) -> None:
        """`improve` is given some of the chosen rows, and changes their estimates in place."""

        def answer(rows: np.ndarray, _distances: np.ndarray) -> Estimates:
            improve(rows, found := self.estimates.take(rows))
            return found

        # About the root of the count, whatever the cores, so that another machine finds them saved.
        count = int(chosen.sum())
        tasks = stretches(np.flatnonzero(chosen), 2 ** (count.bit_length() // 2))
        # Other descriptors give other distances, so those tell whether saved answers still hold.
        pieces = [(rows, self.estimates.distances[rows]) for rows in tasks]
        self._fill(label, answer, pieces, count, fork and count >= FEWEST_FORKED_ROWS)

    def _fill(self, label: str, answer: Answer, pieces: Embedded, count: int, fork: bool) -> None:
        answer = saving(answer, self.folder / label.lower()) if self.folder else answer
        with progress(None, label, count) as bar:
            for rows, found in shared(lambda piece: (piece[0], answer(*piece)), pieces, fork):
                self.estimates.put(rows, found)
                bar.update(len(rows))


def _in_chunks(embedded: Embedded) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The same chunks however the rows arrive, so that resuming and ranks change no answer."""
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    room = _QUERIES_PER_SEARCH
    for rows, descriptors in embedded:
        while len(rows):
            waiting.append((rows[:room], descriptors[:room]))
            rows, descriptors, room = rows[room:], descriptors[room:], room - len(rows[:room])
            if not room:
                yield _joined(waiting)
                waiting, room = [], _QUERIES_PER_SEARCH
    if waiting:
        yield _joined(waiting)


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    rows, descriptors = zip(*pieces, strict=True)
    return np.concatenate(rows), np.concatenate(descriptors)
