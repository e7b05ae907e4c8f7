"""Matching two images' descriptors."""

from collections.abc import Callable

import numba
import numpy as np

from pit30m_retrieval.localization.refinement.views.features import Features

# Gives (M, 2) indices into the first and the second features, each used once at most.
Matcher = Callable[[Features, Features], np.ndarray]


def match_nearest(first: Features, second: Features, max_ratio: float) -> np.ndarray:
    """Mutual nearest neighbours that are clearly nearer than the next best in `second`."""
    if not len(first) or not len(second):
        return np.empty((0, 2), dtype=np.int64)
    # Sums of these small whole numbers are exact in float32, so any BLAS gives the same matches.
    ours, theirs = first.descriptors.astype(np.float32), second.descriptors.astype(np.float32)
    our_norms, their_norms = (np.einsum("nd,nd->n", each, each) for each in (ours, theirs))
    pairs: np.ndarray = _mutual_nearest(ours @ theirs.T, our_norms, their_norms, max_ratio**2)
    return pairs


@numba.njit(cache=True, nogil=True)
def _mutual_nearest(
    products: np.ndarray, row_norms: np.ndarray, column_norms: np.ndarray, max_ratio: float
) -> np.ndarray:
    rows, columns = products.shape
    far = np.int32(2**31 - 1)
    column_best = np.full(columns, far)
    row_best, nearest = np.empty(rows, np.int32), np.full(rows, -1)
    squared = np.empty(columns, np.int32)
    for row in range(rows):
        # Separate loops over whole numbers, because each then compiles to vector instructions.
        for column in range(columns):
            twice = products[row, column] + products[row, column]
            squared[column] = np.int32(row_norms[row] + column_norms[column] - twice)
        best = far
        for column in range(columns):
            best = min(best, squared[column])
            column_best[column] = min(column_best[column], squared[column])
        limit, close, where = np.int32(np.minimum(best / max_ratio, far)), 0, 0
        for column in range(columns):
            close += squared[column] <= limit
            where += column * (squared[column] == best)
        if close == 1:
            row_best[row], nearest[row] = best, where
    pairs, count = np.empty((rows, 2), np.int64), 0
    for row in range(rows):
        column = nearest[row]
        if column >= 0 and column_best[column] == row_best[row]:
            pairs[count, 0], pairs[count, 1] = row, column
            column_best[column] = -1
            count += 1
    return pairs[:count]
