"""The compiled global search through a segment's lists."""

import math

import numpy as np
from numba import njit

from pit30m_retrieval.database.search import kernels
from pit30m_retrieval.database.search.codes import compare, offer
from pit30m_retrieval.database.storage.segment import Codes

# KITTI's queries off the map need up to 13 times the lists that the map's own frames do.
_FURTHER_PER_PROBE = 15
# By chance, the nearest of 30,000 heads lies about 4 standard deviations below their mean.
_CLEAR_DEVIATIONS = 5


@njit(cache=True, nogil=True)
def scan_lists(
    query_ids: np.ndarray,
    queries: np.ndarray,
    heads: Codes,
    lists: tuple[np.ndarray, np.ndarray],
    probes: int,
    slack: float,
    share: float,
    stored: kernels.Stored,
    codes: Codes | None,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query up to `probes` near lists, then further ones that could hold a better row.

    A list could if its head lies at most `slack` farther off than the k-th best row.
    """
    count, squared = len(query_ids), np.empty(0)
    nearest, nearest_counts = np.zeros((count, probes), np.int64), np.empty(count, np.int64)
    next_squared, limits = np.empty(count), np.empty(count)
    for at in range(count):
        squared = compare(queries[query_ids[at]], heads, None)[0]
        limits[at] = _plausible_limit(squared, share)
        taken = kernels.take_least(squared, limits[at], probes)
        nearest_counts[at], next_squared[at] = len(taken), _least(squared)
        for probe in range(len(taken)):
            nearest[at, probe] = taken[probe]
    # Queries with the same lists take their turns together, so the rows come from memory once.
    for at in np.argsort(nearest[:, 0]):
        query_id, taken = query_ids[at], nearest[at, : nearest_counts[at]]
        query, heap, heap_keys = queries[query_id], best_squared[query_id], best_keys[query_id]
        offer(query, _members(taken, *lists), stored, codes, heap, heap_keys)
        if next_squared[at] > _reach(heap[0], slack, limits[at]):
            continue
        if count > 1:  # a batch's distances to all heads are too many to keep
            squared = compare(query, heads, None)[0]
            for number in taken:
                squared[number] = np.nan
        while True:
            reach = _reach(heap[0], slack, limits[at])
            further = kernels.take_least(squared, reach, probes * _FURTHER_PER_PROBE)
            offer(query, _members(further, *lists), stored, codes, heap, heap_keys)
            if reach < np.inf or not len(further):  # a query goes on until it has its k rows
                break


@njit(cache=True, nogil=True)
def _reach(worst_squared: float, slack: float, limit: float) -> float:
    """The squared distance up to which a further head is worth its list."""
    return min(max(math.sqrt(worst_squared) + slack, 0.0) ** 2, max(limit, worst_squared))


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _plausible_limit(squared: np.ndarray, share: float) -> float:
    """Where one head stands out, those beyond `share` of the way to the average are other places.

    Light that an adapted map ignores makes every match look poor, but leaves this contrast.
    """
    total = squares = 0.0
    for at in range(len(squared)):
        total, squares = total + squared[at], squares + squared[at] ** 2
    least, mean = _least(squared), total / len(squared)
    stands_out = (mean - least) ** 2 > _CLEAR_DEVIATIONS**2 * (squares / len(squared) - mean**2)
    return least + share * (mean - least) if stands_out else np.inf


@njit(cache=True, nogil=True)
def _least(squared: np.ndarray) -> float:
    """Distances order as their bits do, NaN last, and LLVM vectorises the minimum of integers."""
    bits = squared.view(np.int64)
    least = bits[0]
    for at in range(len(bits)):
        least = min(least, bits[at])
    return np.int64(least).view(np.float64)


@njit(cache=True, nogil=True)
def _members(chosen: np.ndarray, starts: np.ndarray, members: np.ndarray) -> np.ndarray:
    count = 0
    for number in chosen:
        count += starts[number + 1] - starts[number]
    places, count = np.empty(count, np.int64), 0
    for number in chosen:
        own, rest = members[starts[number] : starts[number + 1]], places[count:]
        for at in range(len(own)):
            rest[at] = own[at]
        count += len(own)
    return places
