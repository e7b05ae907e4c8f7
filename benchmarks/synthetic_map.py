"""Synthetic maps for the search benchmarks: a grid of streets, each driven by every trip.

A descriptor is a unit vector with three parts: the place, which drifts along the street on three
scales; the trip's conditions; and the frame's own noise. Variance falls off over the axes of a
hidden basis, as a learned descriptor's does. Queries come from trips that are not in the map.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from numba import njit, prange

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.table import FrameTable

DIM = 256
TRIPS = 90  # at a frame a metre, a disc of 20 m then holds about 4,000
STREET_M, BLOCK_M = 1000, 200
ORIGIN = np.array([585_000.0, 4_477_000.0])
SCALES_M = np.array([2.0, 10.0, 80.0])
PLACE_WEIGHT, TRIP_WEIGHT, NOISE_WEIGHT = 1.0, 0.7, 0.6
_PATTERNS = 2**12
_BATCH_ROWS = 2**14


class SyntheticMap:
    def __init__(self, count: int) -> None:
        self.count = count
        self.length_m = -(-count // TRIPS)
        self._rng = np.random.default_rng(0)
        basis = np.linalg.qr(self._rng.normal(size=(DIM, DIM)))[0]
        spread = (1 + np.arange(DIM) / 8) ** -0.5
        patterns = (self._rng.normal(size=(_PATTERNS, DIM)) * spread) @ basis
        self._patterns = patterns.astype(np.float32)
        self._knots = self._rng.integers(_PATTERNS, size=(len(SCALES_M), self.length_m + 2, 2))
        self._trip, metre = np.divmod(np.arange(count), self.length_m)
        self._along_m = metre + self._rng.random(count)
        self.xy = self._positions(self._along_m)

    def batches(self) -> Iterator[np.ndarray]:
        for start in range(0, self.count, _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            yield self._embed(self._along_m[rows], self._trip[rows], seed=start)

    def queries(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Descriptors, and simulated GPS fixes with 2 m of noise."""
        along_m = self._rng.random(count) * self.length_m
        descriptors = self._embed(along_m, TRIPS + np.arange(count), seed=self.count)
        return descriptors, self._positions(along_m) + self._rng.normal(0, 2, (count, 2))

    @contextmanager
    def stored(self, scratch: Path | None, dtype: str, index: str) -> Iterator[Database]:
        """The map as a database, which is deleted afterwards."""
        frames = FrameTable(pa.table({"x": self.xy[:, 0], "y": self.xy[:, 1]}))
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            with DatabaseWriter(folder, frames, encoder=None, dtype=dtype, index=index) as writer:
                for batch in self.batches():
                    writer.add(batch)
                database = writer.finish()
            yield database

    def _positions(self, along_m: np.ndarray) -> np.ndarray:
        """Ten streets, five each way, make a district, and districts lie six abreast."""
        street, metre = np.divmod(along_m, STREET_M)
        district, street = np.divmod(street.astype(np.int32), 10)
        across = (street // 2 + 0.5) * BLOCK_M + self._rng.normal(0, 1.5, len(along_m))
        northward = street % 2 == 1
        x = np.where(northward, across, metre) + district % 6 * STREET_M
        y = np.where(northward, metre, across) + district // 6 * STREET_M
        return np.column_stack([x, y]) + ORIGIN

    def _embed(self, along_m: np.ndarray, trip: np.ndarray, seed: int) -> np.ndarray:
        noise = np.random.default_rng(seed).integers(_PATTERNS, size=(len(trip), 2))
        descriptors = np.zeros((len(trip), DIM), np.float32)
        _mix(self._patterns, self._knots, along_m, trip, noise, descriptors)
        return descriptors


@njit(parallel=True, fastmath=True, cache=True)
def _mix(patterns, knots, along_m, trip, noise, descriptors):
    """Sums of stored patterns, which are far cheaper than fresh random numbers."""
    for row in prange(len(trip)):
        out = descriptors[row]
        _add(out, patterns, trip[row] % _PATTERNS, trip[row] % _PATTERNS, TRIP_WEIGHT / 2)
        _add(out, patterns, noise[row, 0], noise[row, 1], NOISE_WEIGHT * 0.5**0.5)
        for scale in range(len(SCALES_M)):
            knot = int(along_m[row] / SCALES_M[scale])
            share = along_m[row] / SCALES_M[scale] - knot
            for side in range(2):
                weight = PLACE_WEIGHT * (share if side else 1 - share) * 0.5**0.5
                pair = knots[scale, knot + side]
                _add(out, patterns, pair[0], pair[1], weight)
        _normalise(out)


@njit(fastmath=True, cache=True)
def _add(out, patterns, first, second, weight):
    for axis in range(len(out)):
        out[axis] += np.float32(weight) * (patterns[first, axis] + patterns[second, axis])


@njit(fastmath=True, cache=True)
def _normalise(out):
    squared = np.float32(0)
    for axis in range(len(out)):
        squared += out[axis] * out[axis]
    scale = np.float32(squared**-0.5)
    for axis in range(len(out)):
        out[axis] *= scale
