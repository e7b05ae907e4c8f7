"""Each submap as a database of its own, and how alike the submaps look."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.datamodules.encoding import EncodedBatch
from pit30m_retrieval.localization.merging.run import BrokenRun
from pit30m_retrieval.progress import progress


@dataclass(frozen=True, eq=False)
class SubmapMap:
    """The readable frames of one submap."""

    rows: np.ndarray  # in the run's table; the database numbers them from 0
    descriptors: np.ndarray
    path: Path

    def open(self) -> Database:
        """Opened on demand: a thousand open databases would pass the limit on open files."""
        return Database.open(self.path)


def store_submaps(run: BrokenRun, encoded: EncodedBatch, folder: Path) -> dict[int, SubmapMap]:
    """By submap, largest first, from the descriptors of `run.placed_frames()`.

    A submap with no readable frame is left out.
    """
    readable = np.split(encoded.readable, run.sizes.cumsum()[:-1])
    descriptors = np.split(encoded.descriptors, np.cumsum([own.sum() for own in readable])[:-1])
    maps = {}
    for submap in np.argsort(-run.sizes, kind="stable").tolist():
        rows = run.rows[submap][readable[submap]]
        if len(rows):
            stored = SubmapMap(rows, descriptors[submap], folder / str(submap))
            frames = run.posed(rows, run.T_submap_sensor[rows])
            with DatabaseWriter(stored.path, frames, encoder=None) as writer:
                writer.add(stored.descriptors)
                writer.finish()
            maps[submap] = stored
    return maps


def descriptor_distances(maps: dict[int, SubmapMap], count: int) -> np.ndarray:
    """(M, M) least distance between any frame of one submap and any of another.

    Each frame keeps only its nearest in the other submap, so no frame-by-frame matrix is formed.
    """
    distances = np.full((count, count), np.inf)
    np.fill_diagonal(distances, 0)
    order = list(maps)
    for rank, target in enumerate(progress(order, "Comparing submaps", unit="submap")):
        database = maps[target].open()
        for source in order[rank + 1 :]:
            nearest = database.search(maps[source].descriptors).distances.min()
            distances[source, target] = distances[target, source] = nearest
    return distances
