"""The compiled scans. They hold no lock and start no threads; their callers do the threading.

Each query keeps its best rows in a max-heap, `best_squared` and `best_keys`, that starts as
(inf, -1). Every distance in it comes from one float64 sum, whichever search found the row.
A key holds the input row above the place where it is stored, so keys order as their rows do.
"""

import numpy as np
from numba import njit

from pit30m_retrieval.database.storage.float16 import widen, widen_all

PLACE_BITS = 32
FLOAT32_ROUNDOFF = 2.0**-24
# Squares outside this range may have underflowed or overflowed in float32.
FLOAT32_TINY, FLOAT32_HUGE = 1e-30, 1e37
# So many rows stay in the core's own cache while every query that needs them takes its turn.
_BLOCK_VALUES = 2**14
# From so many queries on, widening a block of float16 once beats widening it for each.
_WIDEN_FOR_QUERIES = 3


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _rough_squared(
    descriptors: np.ndarray, places: np.ndarray, count: int, query: np.ndarray, squared: np.ndarray
) -> None:
    """Float32 distances to the first `count` places. Four rows share each load of the query."""
    last = count - 1
    for at in range(0, count, 4):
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
def _offer(squared: float, key: int, best_squared: np.ndarray, best_keys: np.ndarray) -> None:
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
def _offer_places(
    query: np.ndarray,
    places: np.ndarray,
    count: int,
    descriptors: np.ndarray,
    rows: np.ndarray,
    first_key: int,
    rough: np.ndarray,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Only rows whose `rough` gap float32 rounding could explain are summed again in float64."""
    margin = 1 + 2 * (len(query) + 4) * FLOAT32_ROUNDOFF
    for at in range(count):
        limit = best_squared[0] * margin + FLOAT32_TINY
        if rough[at] <= limit or limit > FLOAT32_HUGE:
            squared = _exact_squared(descriptors, places[at], query)
            key = first_key + (rows[places[at]] << PLACE_BITS) + places[at]
            _offer(squared, key, best_squared, best_keys)


@njit(cache=True, nogil=True)
def scan_places(
    query_ids: np.ndarray,
    queries: np.ndarray,
    places: np.ndarray,
    descriptors: np.ndarray,
    rows: np.ndarray,
    first_key: int,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query the descriptors at its `places`: (Q, C), or (1, C) for all queries.

    A query's places end at the first -1.
    """
    rough = np.empty(places.shape[1] + 3, np.float32)
    for query_id in query_ids:
        own, count = places[query_id if len(places) > 1 else 0], 0
        while count < len(own) and 0 <= own[count] < len(descriptors):
            count += 1
        query, heap, heap_keys = queries[query_id], best_squared[query_id], best_keys[query_id]
        _rough_squared(descriptors, own, count, query, rough)
        _offer_places(query, own, count, descriptors, rows, first_key, rough, heap, heap_keys)


@njit(cache=True, nogil=True)
def find_row_ranges(
    query_ids: np.ndarray,
    near: np.ndarray,
    radius_m: float,
    strip_y: np.ndarray,
    strip_starts: np.ndarray,
    xy: np.ndarray,
) -> np.ndarray:
    """(R, 3) query, start and stop of the runs of stored rows that cover each finite fix's disc."""
    runs = []
    for query_id in query_ids:
        x, y = near[query_id, 0], near[query_id, 1]
        # The box is a little too large, so that the test of the distance alone decides the edge.
        reach_m = radius_m + 1e-12 * (1 + radius_m + abs(x) + abs(y))
        for strip in range(np.searchsorted(strip_y[:, 1], y - reach_m), len(strip_y)):
            if strip_y[strip, 0] > y + reach_m:
                break
            first = strip_starts[strip]
            along = xy[first : strip_starts[strip + 1], 0]
            start = first + np.searchsorted(along, x - reach_m)
            stop = first + np.searchsorted(along, x + reach_m, side="right")
            if start < stop:
                runs.append((query_id, start, stop))
    found = np.empty((len(runs), 3), np.int64)
    for at, run in enumerate(runs):
        found[at, 0], found[at, 1], found[at, 2] = run
    return found


@njit(cache=True, nogil=True)
def scan_runs(
    runs: np.ndarray,
    queries: np.ndarray,
    near: np.ndarray,
    radius_m: float,
    xy: np.ndarray,
    descriptors: np.ndarray,
    rows: np.ndarray,
    first_key: int,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query the rows of its runs that are within `radius_m`. Runs ascend by start.

    The sweep goes through the file block by block, so a row is fetched once for all its queries.
    """
    block_rows = max(4, _BLOCK_VALUES // descriptors.shape[1])
    widened = np.empty((block_rows, descriptors.shape[1]), np.float32)
    places, rough = np.empty(block_rows, np.int64), np.empty(block_rows + 3, np.float32)
    active = np.empty(len(runs), np.int64)
    active_count = next_run = block_stop = 0
    while active_count or next_run < len(runs):
        block_start = block_stop if active_count else runs[next_run, 1]
        block_stop = block_start + block_rows
        while next_run < len(runs) and runs[next_run, 1] < block_stop:
            active[active_count] = next_run
            active_count, next_run = active_count + 1, next_run + 1
        visited, active_count = active_count, 0
        block, block_ids = descriptors[block_start:block_stop], rows[block_start:block_stop]
        if is_widened := descriptors.itemsize == 2 and visited >= _WIDEN_FOR_QUERIES:
            widen_all(block.reshape(-1), widened.reshape(-1))
        for at in range(visited):
            run = active[at]
            query_id, count = runs[run, 0], 0
            x, y = near[query_id, 0], near[query_id, 1]
            for place in range(max(runs[run, 1], block_start), min(runs[run, 2], block_stop)):
                places[count] = place - block_start
                count += np.sqrt((xy[place, 0] - x) ** 2 + (xy[place, 1] - y) ** 2) <= radius_m
            query, heap, heap_keys = queries[query_id], best_squared[query_id], best_keys[query_id]
            if is_widened:
                _rough_squared(widened, places, count, query, rough)
            else:
                _rough_squared(block, places, count, query, rough)
            block_key = first_key + block_start
            _offer_places(query, places, count, block, block_ids, block_key, rough, heap, heap_keys)
            if runs[run, 2] > block_stop:
                active[active_count] = run
                active_count += 1
