"""Lists that follow places: k-means over the descriptors, within one area of the map at a time.

Stored rows are sorted by position, so a run of them is an area. A row is only compared with
the heads of its area, so the time to build grows linearly with the map.
"""

import math

import numpy as np

from pit30m_retrieval.database.search.codes import centre_of, compare, encode
from pit30m_retrieval.database.search.trial import Trial
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval.database.storage.stored_index import Lists
from pit30m_retrieval.faiss_runtime import faiss, knn
from pit30m_retrieval.progress import progress

_MOST_ROWS_PER_LIST = 1024
# Areas are as large as so many comparisons of a row with a head allow, which take half a minute.
# The fewer there are, the less it matters whether the descriptors follow position.
_AFFORDED_COMPARISONS, _FEWEST_LISTS_PER_AREA = 2**31, 256
_TRAINING_ROWS_PER_LIST, _ITERATIONS = 32, 6
_CHUNK_VALUES = 2**22
# The probes alone, and the slack alone, each serve this share of the sample. The two together
# serve about as many real queries, which benchmarks/index_agreement.py measures.
_SERVED_SHARE = 0.99


def build_lists(descriptors: np.ndarray, trial: Trial) -> Lists:
    """Lists, with the probes and the slack that the trial's queries need."""
    heads, sizes, members = _cluster(descriptors)
    starts = np.r_[0, np.cumsum(sizes)]
    list_of = np.empty(len(members), np.int32)
    list_of[members] = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    right = list_of[trial.wanted_places]

    coded = encode(heads, centre_of(heads))
    squared = np.array([compare(query, coded, None)[0] for query in trial.queries])
    to_right = squared[np.arange(len(right)), right]
    ranks = (squared <= to_right[:, None]).sum(axis=1)
    gaps = np.sqrt(np.maximum(to_right, 0)) - trial.wanted_distances
    probes, slack = np.quantile([ranks, gaps], _SERVED_SHARE, axis=1, method="higher")
    return Lists(*coded, starts, members, np.array(int(probes)), np.array(slack), np.array(np.inf))


def _cluster(descriptors: np.ndarray) -> list[np.ndarray]:
    """Each list's head and size, and the stored rows in the order of their lists."""
    # This size gives the heads and the rows of a few lists about equal shares of a search.
    list_rows = min(math.ceil(math.sqrt(len(descriptors)) / 2), _MOST_ROWS_PER_LIST)
    area_rows = list_rows * max(_AFFORDED_COMPARISONS // len(descriptors), _FEWEST_LISTS_PER_AREA)
    areas = np.array_split(descriptors, math.ceil(len(descriptors) / area_rows))
    parts = []
    with progress(None, "Indexing", len(descriptors)) as bar:
        first = 0
        for area in areas:
            heads, nearest = _k_means(area, math.ceil(len(area) / list_rows))
            used, sizes = np.unique(nearest, return_counts=True)
            members = (first + np.argsort(nearest, kind="stable")).astype("<u4")
            parts.append((heads[used], sizes, members))
            first += len(area)
            bar.update(len(area))
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _k_means(area: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The heads, and the nearest of them to each row."""
    sample = as_float32(_spread_over(area, count * _TRAINING_ROWS_PER_LIST))
    # FAISS works in float32, which would lose small differences beside a large offset, or overflow.
    centre = centre_of(sample)
    scale = float(np.abs(sample - centre).max()) or 1.0
    sample = (sample - centre) / scale
    k_means = faiss().Kmeans(area.shape[1], count, niter=_ITERATIONS, min_points_per_centroid=1)
    # Starting from rows all over the area leaves no place without a head.
    k_means.train(sample, init_centroids=_spread_over(sample, count))
    chunks = np.array_split(area, 1 + area.size // _CHUNK_VALUES)
    found = [knn((as_float32(rows) - centre) / scale, k_means.centroids, 1)[1] for rows in chunks]
    # FAISS gives -1 to a row whose distances overflow.
    return k_means.centroids * scale + centre, np.maximum(np.concatenate(found)[:, 0], 0)


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]
