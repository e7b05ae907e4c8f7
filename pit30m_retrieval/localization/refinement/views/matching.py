"""Matching two images' descriptors."""

import timeit
from collections.abc import Callable
from functools import cache, partial

import numba
import numpy as np
import torch

from pit30m_retrieval.localization.refinement.views.features import Features

# Gives (M, 2) indices into the first and the second features, each used once at most.
Matcher = Callable[[Features, Features], np.ndarray]

_BLOCK_ROWS = 200  # their products stay in the processor's cache
_FAR = np.int32(2**31 - 1)


def match_nearest(first: Features, second: Features, max_ratio: float) -> np.ndarray:
    """Mutual nearest neighbours that are clearly nearer than the next best in `second`."""
    if not len(first) or not len(second):
        return np.empty((0, 2), dtype=np.int64)
    kind = _quickest_type()
    ours, theirs = (_signed(one.descriptors).astype(kind, copy=False) for one in (first, second))
    their_norms, column_best = _norms(theirs), np.full(len(theirs), _FAR)
    nearest, row_best = np.hstack(
        [
            _nearest(_products(block, theirs), _norms(block), their_norms, max_ratio, column_best)
            for block in np.split(ours, range(_BLOCK_ROWS, len(ours), _BLOCK_ROWS))
        ]
    )
    rows = np.flatnonzero((nearest >= 0) & (column_best[nearest] == row_best))
    rows = np.sort(rows[np.unique(nearest[rows], return_index=True)[1]])  # the first of a tie
    return np.column_stack([rows, nearest[rows]])


def _signed(descriptors: np.ndarray) -> np.ndarray:
    """A copy. Taking 128 off both sides changes no distance."""
    return (descriptors - np.uint8(128 * (descriptors.dtype == np.uint8))).astype(np.int8)


def _products(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Sums of these small whole numbers are exact in float32 too, so both give the same matches."""
    if ours.dtype == np.float32:
        return np.asarray(ours @ theirs.T)
    return torch._int_mm(torch.from_numpy(ours), torch.from_numpy(theirs).T).numpy()


@cache
def _quickest_type() -> type[np.number]:
    """torch multiplies bytes far faster than floats on some processors, and slower on others."""
    some = np.random.default_rng(0).integers(-128, 128, (_BLOCK_ROWS, 128), np.int8)
    floats, whole = (partial(_products, one, one) for one in (some.astype(np.float32), some))
    try:
        exact = np.array_equal(floats(), whole())
    except (AttributeError, RuntimeError):  # torch does not promise this function
        return np.float32
    floats_s, whole_s = (min(timeit.repeat(one, number=1, repeat=9)) for one in (floats, whole))
    return np.int8 if exact and whole_s < floats_s else np.float32


@numba.njit(cache=True, nogil=True)
def _norms(descriptors: np.ndarray) -> np.ndarray:
    norms = np.empty(len(descriptors), np.int32)
    for row in range(len(descriptors)):
        total = np.int32(0)
        for axis in range(descriptors.shape[1]):
            total += np.int32(descriptors[row, axis]) * np.int32(descriptors[row, axis])
        norms[row] = total
    return norms


@numba.njit(cache=True, nogil=True)
def _nearest(
    products: np.ndarray,
    row_norms: np.ndarray,
    column_norms: np.ndarray,
    max_ratio: float,
    column_best: np.ndarray,
) -> np.ndarray:
    """Each row's clearly nearest column or -1, over its squared distance. Lowers `column_best`."""
    rows, columns = products.shape
    found, squared = np.empty((2, rows), np.int64), np.empty(columns, np.int32)
    for row in range(rows):
        # Separate loops over whole numbers, because each then compiles to vector instructions.
        for column in range(columns):
            product = np.int32(products[row, column])
            squared[column] = row_norms[row] + column_norms[column] - product - product
        best = _FAR
        for column in range(columns):
            best = min(best, squared[column])
            column_best[column] = min(column_best[column], squared[column])
        limit, close, where = np.int32(np.minimum(best / max_ratio**2, _FAR)), 0, 0
        for column in range(columns):
            close += squared[column] <= limit
        if close == 1:  # few rows get this far
            while squared[where] != best:
                where += 1
        found[0, row], found[1, row] = where if close == 1 else -1, best
    return found
