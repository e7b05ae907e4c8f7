"""Turning what users pass into arrays, or saying what is wrong with it."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pit30m_retrieval.database.storage.float16 import as_float16
from pit30m_retrieval.errors import UserError


def as_matrix(values: ArrayLike, name: str, shape: str, *, single_row: bool = False) -> np.ndarray:
    """A 2-D array of numbers, without a copy where possible. `shape` is for the message."""
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise UserError(f"{name} must be numbers of shape {shape}: {reason}") from error
    if array.dtype.kind not in "fiub":
        raise UserError(f"{name} must be real numbers of shape {shape}, not {array.dtype}")
    if single_row and array.ndim == 1:
        return array[None]
    if array.ndim != 2:
        raise UserError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def as_positions(values: ArrayLike, name: str, *, single_row: bool = False) -> np.ndarray:
    """(N, 2) float64."""
    xy = as_matrix(values, name, "(N, 2)", single_row=single_row)
    if xy.shape[1] != 2:
        raise UserError(f"{name} must have shape (N, 2), x and y in metres, not {xy.shape}")
    return xy.astype(np.float64, copy=False)


def narrow(descriptors: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A contiguous array of `dtype`. Values beyond its range become infinite."""
    if descriptors.dtype == dtype:
        return np.ascontiguousarray(descriptors)
    with np.errstate(over="ignore"):
        if descriptors.dtype == np.float32 and np.dtype(dtype) == np.float16:
            descriptors = as_float16(descriptors)
        return np.ascontiguousarray(descriptors, dtype=dtype)


def non_finite_rows(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float16:  # by the exponent's bits, as NumPy is slow on float16
        return np.flatnonzero((values.view(np.uint16) & 0x7C00).max(axis=1, initial=0) == 0x7C00)
    return np.flatnonzero(~np.isfinite(values).all(axis=1))
