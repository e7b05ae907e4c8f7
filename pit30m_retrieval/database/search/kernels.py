"""What the compiled scans share. They hold no lock and start no threads; their callers do that.

Each query keeps its best rows in a max-heap, `best_squared` and `best_keys`, that starts as
(inf, -1). Every distance in it comes from one float64 sum, whichever search found the row.
A key holds the input row above the place where it is stored, so keys order as their rows do.
"""

import numpy as np
from numba import njit

from pit30m_retrieval.database.search.instructions import prefetch
from pit30m_retrieval.database.storage.float16 import widen

# A segment's descriptors, their input rows, and the key of its first place.
Stored = tuple[np.ndarray, np.ndarray, int]

PLACE_BITS = 32
FLOAT32_ROUNDOFF = 2.0**-24
# Squares outside this range may have underflowed or overflowed in float32.
FLOAT32_TINY, FLOAT32_HUGE = 1e-30, 1e37
_MOST_HALVINGS = 64
_ROWS_AHEAD = 16  # memory answers in the time that so many rows take


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def rough_squared(
    descriptors: np.ndarray, places: np.ndarray, query: np.ndarray, squared: np.ndarray
) -> None:
    """Float32 distances to these places. Four rows share each load of the query."""
    last = len(places) - 1
    for at in range(0, len(places), 4):
        first, second = places[at], places[min(at + 1, last)]
        third, fourth = places[min(at + 2, last)], places[min(at + 3, last)]
        sum_1 = sum_2 = sum_3 = sum_4 = np.float32(0.0)
        for axis in range(len(query)):
            sum_1 += (widen(descriptors[first, axis]) - query[axis]) ** 2
            sum_2 += (widen(descriptors[second, axis]) - query[axis]) ** 2
            sum_3 += (widen(descriptors[third, axis]) - query[axis]) ** 2
            sum_4 += (widen(descriptors[fourth, axis]) - query[axis]) ** 2
        squared[at], squared[at + 1], squared[at + 2], squared[at + 3] = sum_1, sum_2, sum_3, sum_4


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _exact_squared(descriptors: np.ndarray, place: int, query: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(query)):
        difference = np.float64(widen(descriptors[place, axis])) - np.float64(query[axis])
        total += difference * difference
    return total


@njit(cache=True, nogil=True)
def push(squared: float, key: int, best_squared: np.ndarray, best_keys: np.ndarray) -> None:
    """Replace the heap's worst entry if this one is nearer, or as near with a lower row."""
    if not (squared < best_squared[0] or (squared == best_squared[0] and key < best_keys[0])):
        return
    node, size = 0, len(best_keys)
    while 2 * node + 1 < size:
        child = 2 * node + 1
        entry = (best_squared[child], best_keys[child])
        if child + 1 < size and (best_squared[child + 1], best_keys[child + 1]) > entry:
            child += 1
        if (best_squared[child], best_keys[child]) < (squared, key):
            break
        best_squared[node], best_keys[node] = best_squared[child], best_keys[child]
        node = child
    best_squared[node], best_keys[node] = squared, key


@njit(cache=True, nogil=True)
def take_least(squared: np.ndarray, limit: float, wanted: int) -> np.ndarray:
    """Where the `wanted` least values up to `limit` are. They are set to NaN.

    Counting runs on whole vectors, so halving a range of values is faster than a heap.
    """
    count = _count_up_to(squared, limit)
    if count > wanted:
        low, high, seen = 0.0, 0.0, 0
        for value in squared:
            if value <= limit:
                high, seen = max(high, value), seen + 1
                if seen == wanted:
                    break
        limit, middle, count = high, high, wanted
        for _ in range(_MOST_HALVINGS):
            below = _count_up_to(squared, middle)
            if below < wanted:
                low = middle
            else:
                limit = middle
            if below == wanted:
                break
            middle = (low + limit) / 2
    taken, at = np.empty(count, np.int64), np.uint64(0)
    for number in range(count):
        while not squared[at] <= limit:
            at += np.uint64(1)
        taken[number], squared[at] = at, np.nan
    return taken


@njit(cache=True, nogil=True)
def _count_up_to(values: np.ndarray, limit: float) -> int:
    count = 0
    for at in range(len(values)):
        count += values[at] <= limit
    return count


@njit(cache=True, nogil=True)
def rank(best_squared: np.ndarray, best_keys: np.ndarray, places: np.ndarray) -> None:
    """Sort each heap into distances and input rows. `places` gets where the rows are stored."""
    for query_id in range(len(best_keys)):
        squared, keys = best_squared[query_id], best_keys[query_id]
        for last in range(len(keys) - 1, 0, -1):
            worst = squared[0], keys[0]
            push(squared[last], keys[last], squared[:last], keys[:last])
            squared[last], keys[last] = worst
        for at, key in enumerate(keys):
            places[query_id, at] = key % 2**PLACE_BITS if key != -1 else -1
            squared[at], keys[at] = np.sqrt(squared[at]), key >> PLACE_BITS


@njit(cache=True, nogil=True)
def offer_exactly(
    query: np.ndarray, place: int, stored: Stored, best_squared: np.ndarray, best_keys: np.ndarray
) -> None:
    descriptors, rows, first_key = stored
    key = first_key + (rows[place] << PLACE_BITS) + place
    push(_exact_squared(descriptors, place, query), key, best_squared, best_keys)


@njit(cache=True, nogil=True)
def offer_likely(
    query: np.ndarray,
    places: np.ndarray,
    stored: Stored,
    rough: np.ndarray,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Only rows whose `rough` gap float32 rounding could explain are summed again in float64."""
    margin = 1 + 2 * (len(query) + 4) * FLOAT32_ROUNDOFF
    for at in range(len(places)):
        limit = best_squared[0] * margin + FLOAT32_TINY
        if rough[at] <= limit or limit > FLOAT32_HUGE:
            offer_exactly(query, places[at], stored, best_squared, best_keys)


@njit(cache=True, nogil=True)
def offer_all(
    query: np.ndarray,
    places: np.ndarray,
    stored: Stored,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer the query the rows at `places`, which may lie anywhere."""
    rough = np.empty(_ROWS_AHEAD + 3, np.float32)
    for start in range(0, len(places), _ROWS_AHEAD):
        for place in places[start + _ROWS_AHEAD : start + 2 * _ROWS_AHEAD]:
            prefetch(stored[0], place)
        some = places[start : start + _ROWS_AHEAD]
        rough_squared(stored[0], some, query, rough)
        offer_likely(query, some, stored, rough, best_squared, best_keys)


@njit(cache=True, nogil=True)
def scan_places(
    query_ids: np.ndarray,
    queries: np.ndarray,
    places: np.ndarray,
    stored: Stored,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query the descriptors at its `places`: (Q, C), or (1, C) for all queries.

    A query's places end at the first -1.
    """
    for query_id in query_ids:
        own, count = places[query_id if len(places) > 1 else 0], 0
        while count < len(own) and 0 <= own[count] < len(stored[0]):
            count += 1
        heap, heap_keys = best_squared[query_id], best_keys[query_id]
        offer_all(queries[query_id], own[:count], stored, heap, heap_keys)
