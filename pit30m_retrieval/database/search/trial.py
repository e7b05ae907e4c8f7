"""Map frames as queries, with the answers of exact search, to tune and to judge an index by."""

import numpy as np

from pit30m_retrieval.database.search.scanning import Search
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval.database.storage.segment import Segment

WANTED_AGREEMENT = 0.997  # which leaves new drives a margin above 99%
# The sample shrinks for a large segment, as each of its queries reads every row.
_FEWEST_QUERIES, _MOST_QUERIES, _COMPARED_VALUES = 200, 1000, 2**39
# A query's neighbours in its own drive would be far easier to find than a new drive's are. They
# are the rows beside it or, where the rows are in no order, the nearest few.
_LEFT_OUT_EACH_SIDE, _LEFT_OUT_NEAREST = 5, 2


def sample_rows(count: int, size: int, seed: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(count, size, replace=False))


class Trial:
    """Each query is to find one row: the nearest that is not left out."""

    def __init__(self, segment: Segment) -> None:
        affordable = _COMPARED_VALUES // segment.descriptors.size
        size = min(segment.count, _MOST_QUERIES, max(_FEWEST_QUERIES, affordable))
        places = sample_rows(segment.count, size, seed=1)
        self.queries = as_float32(segment.descriptors[places])
        self._k = min(2 * _LEFT_OUT_EACH_SIDE + _LEFT_OUT_NEAREST + 2, segment.count)
        (exact := self.new_search()).scan_all(segment)
        rows, distances, found = exact.finish()
        counts = np.abs(rows - segment.rows[places, None]) > _LEFT_OUT_EACH_SIDE
        counts[:, : _LEFT_OUT_NEAREST + 1] = False
        wanted = np.arange(size), counts.argmax(axis=1)
        self.wanted_places, self.wanted_distances = found[wanted], distances[wanted]

    def new_search(self) -> Search:
        return Search(self.queries, self._k)

    def agreement(self, search: Search) -> float:
        distances = search.finish()[1]
        return float((distances == self.wanted_distances[:, None]).any(axis=1).mean())
