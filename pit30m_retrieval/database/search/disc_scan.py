"""The compiled search around GPS fixes: through a segment's codes, or else its descriptors."""

import numpy as np
from numba import njit

from pit30m_retrieval.database.search import kernels
from pit30m_retrieval.database.search.codes import offer
from pit30m_retrieval.database.storage.float16 import widen_all
from pit30m_retrieval.database.storage.segment import Codes

# So many rows stay in the core's own cache while every query that needs them takes its turn.
_BLOCK_VALUES = 2**14
# From so many queries on, widening a block of float16 once beats widening it for each.
_WIDEN_FOR_QUERIES = 3
_PLACES_AT_ONCE = 8192


@njit(cache=True, nogil=True)
def _within(
    fix: np.ndarray, radius_m: float, xy: np.ndarray, start: int, stop: int, places: np.ndarray
) -> int:
    """Fill `places` with those from `start` to `stop` that lie in the disc, and count them."""
    x, y, flat, count = fix[0], fix[1], xy[start:stop].ravel(), np.uint64(0)
    for at in range(len(flat) // 2):  # apart from the loop below, so that it is vectorised
        places[at] = np.sqrt((flat[2 * at] - x) ** 2 + (flat[2 * at + 1] - y) ** 2) <= radius_m
    for at in range(len(flat) // 2):
        is_inside, places[count] = places[at], start + at
        count += np.uint64(is_inside)
    return np.int64(count)  # type: ignore[return-value]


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
    stored: kernels.Stored,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query the rows of its runs that are within `radius_m`. Runs ascend by start.

    The sweep goes through the file block by block, so a row is fetched once for all its queries.
    """
    descriptors, rows, first_key = stored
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
        block, block_xy = descriptors[block_start:block_stop], xy[block_start:block_stop]
        of_block = (block, rows[block_start:block_stop], first_key + block_start)
        if is_widened := descriptors.itemsize == 2 and visited >= _WIDEN_FOR_QUERIES:
            widen_all(block.reshape(-1), widened.reshape(-1))
        for at in range(visited):
            run = active[at]
            query_id = runs[run, 0]
            start, stop = max(runs[run, 1] - block_start, 0), runs[run, 2] - block_start
            count = _within(
                near[query_id], radius_m, block_xy, start, min(stop, block_rows), places
            )
            query, heap, heap_keys = queries[query_id], best_squared[query_id], best_keys[query_id]
            if is_widened:
                kernels.rough_squared(widened, places[:count], query, rough)
            else:
                kernels.rough_squared(block, places[:count], query, rough)
            kernels.offer_likely(query, places[:count], of_block, rough, heap, heap_keys)
            if runs[run, 2] > block_stop:
                active[active_count] = run
                active_count += 1


@njit(cache=True, nogil=True)
def scan_coded_runs(
    runs: np.ndarray,
    queries: np.ndarray,
    near: np.ndarray,
    radius_m: float,
    xy: np.ndarray,
    stored: kernels.Stored,
    codes: Codes,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer each query the rows of its runs that are within `radius_m`, query by query."""
    places, count = np.empty(_PLACES_AT_ONCE * 2, np.int64), 0
    for run in range(len(runs)):
        query_id, start, end = runs[run]
        ends_query = run + 1 == len(runs) or runs[run + 1, 0] != query_id
        while start < end:
            stop = min(start + _PLACES_AT_ONCE, end)
            count += _within(near[query_id], radius_m, xy, start, stop, places[count:])
            if count >= _PLACES_AT_ONCE or (ends_query and stop == end):
                heap, heap_keys = best_squared[query_id], best_keys[query_id]
                offer(queries[query_id], places[:count], stored, codes, heap, heap_keys)
                count = 0
            start = stop
