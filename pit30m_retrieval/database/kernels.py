"""The compiled scans. They hold no lock and start no threads; their callers do the threading.

Each query keeps its best rows in a max-heap, `best_squared` and `best_rows`, that starts as
(inf, -1). Every distance in it comes from one float64 sum, whichever search found the row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import overload

FLOAT32_ROUNDOFF = 2.0**-24
# Squares outside this range may have underflowed or overflowed in float32.
FLOAT32_TINY, FLOAT32_HUGE = 1e-30, 1e37


def _widen(stored: Any) -> np.float32:
    """A stored value as float32. numba has no float16, so halves arrive as their uint16 bits."""
    raise NotImplementedError("only compiled code can call this")


@overload(_widen)
def _compile_widen(stored: Any) -> Callable[[Any], Any]:
    def from_half(stored: Any) -> np.float32:
        # numba widens integers to 64 bits, which halves the vector width unless cast back.
        magnitude = np.uint32((stored & 0x7FFF) << 13)
        sign = np.uint32((stored & 0x8000) << 16)
        # Re-bias the exponent. Subnormal halves go by a normal float32, which is much faster.
        normal = np.uint32(magnitude + (112 << 23)).view(np.float32)
        subnormal = np.uint32(magnitude + (113 << 23)).view(np.float32) - np.float32(2.0**-14)
        value = np.float32(subnormal if magnitude < np.uint32(1 << 23) else normal)
        return np.uint32(value.view(np.uint32) | sign).view(np.float32)

    def from_single(stored: Any) -> np.float32:
        return stored

    return from_half if stored == types.uint16 else from_single


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _rough_squared(descriptors: np.ndarray, place: int, query: np.ndarray) -> float:
    """Free to sum in any order, which lets the compiler vectorise it."""
    total = np.float32(0.0)
    for axis in range(len(query)):
        difference = _widen(descriptors[place, axis]) - query[axis]
        total += difference * difference
    return float(total)


@njit(cache=True, nogil=True)
def _exact_squared(descriptors: np.ndarray, place: int, query: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(query)):
        difference = np.float64(_widen(descriptors[place, axis])) - np.float64(query[axis])
        total += difference * difference
    return total


@njit(cache=True, nogil=True, inline="always")
def _may_beat(descriptors: np.ndarray, place: int, query: np.ndarray, worst_squared: float) -> bool:
    """False only where float32 rounding cannot explain the gap, as it is for nearly all rows."""
    limit = worst_squared * (1 + 2 * (len(query) + 4) * FLOAT32_ROUNDOFF) + FLOAT32_TINY
    return _rough_squared(descriptors, place, query) <= limit or limit > FLOAT32_HUGE


@njit(cache=True, nogil=True)
def _offer(squared: float, row: int, best_squared: np.ndarray, best_rows: np.ndarray) -> None:
    """Replace the heap's worst entry if this one is nearer, or as near with a lower row."""
    if not (squared < best_squared[0] or (squared == best_squared[0] and row < best_rows[0])):
        return
    node, size = 0, len(best_rows)
    while 2 * node + 1 < size:
        child = 2 * node + 1
        entry = (best_squared[child], best_rows[child])
        if child + 1 < size and (best_squared[child + 1], best_rows[child + 1]) > entry:
            child += 1
        if (best_squared[child], best_rows[child]) < (squared, row):
            break
        best_squared[node], best_rows[node] = best_squared[child], best_rows[child]
        node = child
    best_squared[node], best_rows[node] = squared, row


@njit(cache=True, nogil=True)
def scan_places(
    query_ids: np.ndarray,
    queries: np.ndarray,
    places: np.ndarray,
    descriptors: np.ndarray,
    rows: np.ndarray,
    first_row: int,
    best_squared: np.ndarray,
    best_rows: np.ndarray,
) -> None:
    """Offer each query the descriptors at its `places`: (Q, C), or (1, C) for all queries."""
    for query_id in query_ids:
        query = queries[query_id]
        for place in places[query_id if len(places) > 1 else 0]:
            if _may_beat(descriptors, place, query, best_squared[query_id, 0]):
                squared = _exact_squared(descriptors, place, query)
                _offer(
                    squared, first_row + rows[place], best_squared[query_id], best_rows[query_id]
                )


@njit(cache=True, nogil=True)
def scan_discs(
    query_ids: np.ndarray,
    queries: np.ndarray,
    near: np.ndarray,
    radius_m: float,
    strip_y: np.ndarray,
    strip_starts: np.ndarray,
    xy: np.ndarray,
    descriptors: np.ndarray,
    rows: np.ndarray,
    first_row: int,
    best_squared: np.ndarray,
    best_rows: np.ndarray,
) -> None:
    """Offer each query the descriptors within `radius_m` of its finite fix."""
    for query_id in query_ids:
        query, x, y = queries[query_id], near[query_id, 0], near[query_id, 1]
        # The box is a little too large, so that the test of the distance alone decides the edge.
        reach_m = radius_m + 1e-12 * (1 + radius_m + abs(x) + abs(y))
        first_strip = np.searchsorted(strip_y[:, 1], y - reach_m)
        for strip in range(first_strip, len(strip_y)):
            if strip_y[strip, 0] > y + reach_m:
                break
            start, stop = strip_starts[strip], strip_starts[strip + 1]
            for place in range(start + np.searchsorted(xy[start:stop, 0], x - reach_m), stop):
                dx, dy = xy[place, 0] - x, xy[place, 1] - y
                if dx > reach_m:
                    break
                inside = np.sqrt(dx * dx + dy * dy) <= radius_m
                if inside and _may_beat(descriptors, place, query, best_squared[query_id, 0]):
                    squared = _exact_squared(descriptors, place, query)
                    row = first_row + rows[place]
                    _offer(squared, row, best_squared[query_id], best_rows[query_id])
