"""Lists that follow places: k-means over the descriptors, within one area of the map at a time.

Stored rows are sorted by position, so a run of them is an area. As every area has about as many
lists, a row is compared with as many heads in a city as in a village.
"""

import math

import numpy as np

from pit30m_retrieval.database.search.codes import centre_of, compare, encode
from pit30m_retrieval.database.search.trial import Trial
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval.database.storage.stored_index import Lists
from pit30m_retrieval.faiss_runtime import faiss, knn
from pit30m_retrieval.progress import progress

_LISTS_PER_AREA, _MOST_ROWS_PER_LIST = 256, 1024
_TRAINING_ROWS_PER_LIST, _ITERATIONS = 32, 4
_CHUNK_VALUES = 2**22
# The probes alone, and the slack alone, each serve this share of the sample. Together they served
# 99.4% or more of the real queries of KITTI, NCLT, London and a laser map.
_SERVED_SHARE = 0.99


def build_lists(descriptors: np.ndarray, trial: Trial) -> Lists:
    """Lists, with the probes and the slack that the trial's queries need."""
    heads, spreads, sizes, members = _cluster(descriptors)
    starts = np.r_[0, np.cumsum(sizes)]
    list_of = np.empty(len(members), np.int32)
    list_of[members] = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    right = list_of[trial.wanted_places]

    coded, numbers = encode(heads, centre_of(heads)), np.arange(len(heads))
    squared = np.array([compare(query, coded, numbers, False)[0] for query in trial.queries])
    to_right = squared[np.arange(len(right)), right]
    ranks = (squared <= to_right[:, None]).sum(axis=1)
    # A list's rows lie about its squared spread farther off than its head, and the best of them
    # nearer by some multiple of the spread. A list of a few rows understates its spread.
    spreads = np.maximum(spreads, np.median(spreads[spreads > 0]) if spreads.any() else 1)
    multiples = (to_right + spreads[right] ** 2 - trial.wanted_distances**2) / spreads[right]
    probes, multiple = np.quantile([ranks, multiples], _SERVED_SHARE, axis=1, method="higher")
    slack = spreads * (multiple - spreads)
    return Lists(*coded, starts, members, slack, np.array(int(probes)))


def _cluster(descriptors: np.ndarray) -> list[np.ndarray]:
    """Each list's head, spread and size, and the stored rows in the order of their lists."""
    # This size gives the heads and the rows of a few lists about equal shares of a search.
    list_rows = min(math.ceil(math.sqrt(len(descriptors)) / 2), _MOST_ROWS_PER_LIST)
    areas = np.array_split(descriptors, math.ceil(len(descriptors) / list_rows / _LISTS_PER_AREA))
    parts = []
    with progress(None, "Indexing", len(descriptors)) as bar:
        first = 0
        for area in areas:
            heads, nearest, squared = _k_means(area, math.ceil(len(area) / list_rows))
            used, sizes = np.unique(nearest, return_counts=True)
            spreads = np.sqrt(np.bincount(nearest, squared)[used] / sizes)
            members = (first + np.argsort(nearest, kind="stable")).astype("<u4")
            parts.append((heads[used], spreads, sizes, members))
            first += len(area)
            bar.update(len(area))
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _k_means(area: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heads, and each row's nearest with its squared distance."""
    sample = as_float32(_spread_over(area, count * _TRAINING_ROWS_PER_LIST))
    # FAISS works in float32, which would lose small differences beside a large offset, or overflow.
    centre = centre_of(sample)
    scale = float(np.abs(sample - centre).max()) or 1.0
    sample = (sample - centre) / scale
    k_means = faiss().Kmeans(area.shape[1], count, niter=_ITERATIONS, min_points_per_centroid=1)
    # Starting from rows all over the area leaves no place without a head.
    k_means.train(sample, init_centroids=_spread_over(sample, count))
    chunks = np.array_split(area, 1 + area.size // _CHUNK_VALUES)
    found = [knn((as_float32(chunk) - centre) / scale, k_means.centroids, 1) for chunk in chunks]
    squared, nearest = (np.concatenate(part)[:, 0] for part in zip(*found, strict=True))
    squared = np.maximum(squared, 0, dtype=np.float64) * scale**2
    return k_means.centroids * scale + centre, np.maximum(nearest, 0), squared


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(np.int64)]
