"""Descriptors in a byte a value. They rule out most rows from a quarter of the bytes.

A code keeps how far it lies from its descriptor, so the triangle inequality gives a distance that
the descriptor cannot undercut, and a search through codes stays exact.
"""

from pathlib import Path

import numpy as np
from numba import njit

from pit30m_retrieval.database.search import kernels
from pit30m_retrieval.database.search.instructions import aligned_bytes, dot_products, prefetch
from pit30m_retrieval.database.storage.segment import CODE_FILES, Codes
from pit30m_retrieval.database.storage.stored_index import code_length
from pit30m_retrieval.frames.storage.npy import map_npy

_STEP, _SQUARED_LENGTH, _ERROR = range(3)  # the columns of the terms
# Covers the float32 rounding of the terms, whose root is 2.5e-4 of a code's length.
_ROUNDING_SHARE = 1e-3
_CHUNK_VALUES, _CENTRE_ROWS = 2**24, 4096
_CODES_PER_TURN = 16
_CODES_AHEAD = 48  # memory answers in the time that so many codes take


def centre_of(descriptors: np.ndarray) -> np.ndarray:
    sample = descriptors[:: 1 + len(descriptors) // _CENTRE_ROWS]
    centre: np.ndarray = sample.mean(axis=0, dtype=np.float64).astype(np.float32)
    return centre


def encode(descriptors: np.ndarray, centre: np.ndarray) -> Codes:
    count, dim = descriptors.shape
    values, terms = np.zeros((count, code_length(dim)), np.int8), np.empty((count, 3), "<f4")
    _encode_rows(descriptors, centre, values, terms)
    return centre, values, terms


def write_codes(folder: Path, descriptors: np.ndarray) -> Codes:
    """In pieces, and not through a mapping, on which a full disk would crash the process."""
    centre, (count, dim) = centre_of(descriptors), descriptors.shape
    centre_path, values_path, terms_path = (folder / name for name in CODE_FILES)
    np.save(centre_path, centre)
    with values_path.open("wb") as values_file, terms_path.open("wb") as terms_file:
        for file, kind, width in ((values_file, "|i1", code_length(dim)), (terms_file, "<f4", 3)):
            header = {"descr": kind, "fortran_order": False, "shape": (count, width)}
            np.lib.format.write_array_header_1_0(file, header)
        for chunk in np.array_split(descriptors, 1 + descriptors.size // _CHUNK_VALUES):
            _, values, terms = encode(chunk, centre)
            values_file.write(values.data)
            terms_file.write(terms.data)
    return map_npy(centre_path), map_npy(values_path), map_npy(terms_path)


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _quantise(
    vector: np.ndarray, centre: np.ndarray, most: int, values: np.ndarray
) -> tuple[float, float, float]:
    """Fill `values` with whole numbers up to `most`, and return their terms."""
    largest_bits, total = 0, 0.0
    for axis in range(len(vector)):
        size = np.float64(abs(np.float64(vector[axis]) - centre[axis]))
        # Sizes order as their bits do, and LLVM vectorises the maximum only of integers.
        bits: int = size.view(np.int64)  # type: ignore[assignment]
        largest_bits, total = max(largest_bits, bits), total + size
    largest = np.int64(largest_bits).view(np.float64)
    # The second bound keeps the product with any code within 32 bits.
    step = np.float64(np.float32(max(largest / most, total / 2**23, kernels.FLOAT32_TINY)))
    per_step, squared_length, squared_error = 1 / step, 0.0, 0.0
    for axis in range(len(vector)):
        steps = (np.float64(vector[axis]) - centre[axis]) * per_step
        rounded = np.rint(steps)
        values[axis] = rounded
        squared_length += rounded**2
        squared_error += (steps - rounded) ** 2
    error = np.sqrt(squared_error) + _ROUNDING_SHARE * np.sqrt(squared_length)
    return step, squared_length, step * error + kernels.FLOAT32_TINY


@njit(cache=True, nogil=True)
def _encode_rows(
    descriptors: np.ndarray, centre: np.ndarray, values: np.ndarray, terms: np.ndarray
) -> None:
    for row in range(len(descriptors)):
        terms[row] = _quantise(descriptors[row], centre, 127, values[row])


@njit(cache=True, nogil=True)
def _place(places: np.ndarray | None, at: int) -> int:
    """An unsigned index spares the test of its sign."""
    place: int = at if places is None else places[np.uint64(at)]
    return place


@njit(cache=True, nogil=True, fastmath={"contract"})
def compare(query: np.ndarray, codes: Codes, places: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Squared distances to the codes at `places`, or to all, and a bound on their error."""
    centre, values, terms = codes
    own = aligned_bytes(2 * values.shape[1]).view(np.int16)
    own_step, own_squared_length, own_error = _quantise(query, centre, 2**15 - 1, own)
    count = len(values) if places is None else len(places)
    squared, own_part = np.empty(count), own_step**2 * own_squared_length
    products, last, fetched = np.empty(count + 3, np.int32), count - 1, 0
    # Errors order as their bits do, which lets LLVM vectorise the last loop.
    flat, flat_bits, error_bits = terms.ravel(), terms.ravel().view(np.int32), 0
    # Scattered codes come from memory, which short turns keep busy throughout.
    turn = count if places is None else _CODES_PER_TURN
    for start in range(0, count, turn):
        stop = min(start + turn, count)
        for at in range(start, stop, 4):
            if places is not None:
                while fetched <= min(at + _CODES_AHEAD, last):
                    prefetch(values, _place(places, fetched))
                    prefetch(terms, _place(places, fetched))
                    fetched += 1
            four = (  # which share each load of the query
                _place(places, at),
                _place(places, min(at + 1, last)),
                _place(places, min(at + 2, last)),
                _place(places, min(at + 3, last)),
            )
            sums: tuple[int, ...] = dot_products(values, four, own)  # type: ignore[call-arg]
            for one, product in enumerate(sums):
                products[np.uint64(at + one)] = product
        for at in range(start, stop):
            first, product = 3 * _place(places, at), products[np.uint64(at)]
            step = np.float64(flat[np.uint64(first + _STEP)])
            rest = step * flat[np.uint64(first + _SQUARED_LENGTH)] - 2 * own_step * product
            squared[np.uint64(at)] = own_part + step * rest
            error_bits = max(error_bits, flat_bits[np.uint64(first + _ERROR)])
    return squared, own_error + float(np.int32(error_bits).view(np.float32))


@njit(cache=True, nogil=True)
def offer(
    query: np.ndarray,
    places: np.ndarray,
    stored: kernels.Stored,
    codes: Codes | None,
    best_squared: np.ndarray,
    best_keys: np.ndarray,
) -> None:
    """Offer the query the rows at `places`, reading only those that their codes leave a chance."""
    if codes is None:
        kernels.offer_all(query, places, stored, best_squared, best_keys)
        return
    squared, error = compare(query, codes, places)
    # The likeliest rows go first, so that the rest meet a limit that is nearly final.
    for count in (len(best_keys), len(places)):
        limit = (np.sqrt(best_squared[0]) + error) ** 2
        chosen = kernels.take_least(squared, limit, count)
        for at in chosen:
            prefetch(stored[0], places[at])
            prefetch(stored[1], places[at])
        for at in chosen:
            kernels.offer_exactly(query, places[at], stored, best_squared, best_keys)
