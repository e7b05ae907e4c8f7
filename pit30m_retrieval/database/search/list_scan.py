"""The compiled global search through a segment's lists."""

import numpy as np
from numba import njit

from pit30m_retrieval.database.search import kernels
from pit30m_retrieval.database.search.codes import compare, offer
from pit30m_retrieval.database.storage.segment import Codes

# KITTI's queries off the map need up to 13 times the lists that the map's own frames do.
_FURTHER_PER_PROBE = 15


@njit(cache=True, nogil=True)
def scan_lists(
    query_ids: np.ndarray,
    queries: np.ndarray,
    heads: Codes,
    lists: tuple[np.ndarray, np.ndarray, np.ndarray],
    probes: int,
    stored: kernels.Stored,
    codes: Codes | None,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query its `probes` nearest lists, then further ones that could hold a better row.

    A list could if the squared distance to its head, less its slack, is below the k-th best.
    """
    starts, members, slack = lists
    numbers = np.arange(len(slack))
    for query_id in query_ids:
        query, heap, heap_keys = queries[query_id], best_squared[query_id], best_keys[query_id]
        squared = compare(query, heads, numbers, False)[0]
        count, limit = probes, np.inf
        while True:
            chosen = kernels.take_least(squared, limit, count)
            if not len(chosen):
                break
            offer(query, _members(chosen, starts, members), stored, codes, heap, heap_keys)
            if count == probes:
                for number in range(len(slack)):
                    squared[number] -= slack[number]
            elif heap[0] < np.inf:  # a query goes on until it has its k rows
                break
            count, limit = probes * _FURTHER_PER_PROBE, heap[0]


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
