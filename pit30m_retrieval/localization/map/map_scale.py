"""What counts as near on a map, in metres and between descriptors. A small sample tells both."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.database.database import Database

_POOL_FRAMES, _BACKGROUND_FRAMES = 8192, 256
_RUNS, _RUN_FRAMES = 16, 64
# Benchmarks count an answer within two frames as right, and on a dense map one within 5 m.
_PLACE_SPACINGS, SMALLEST_PLACE_M = 2.5, 5.0


@dataclass(frozen=True)
class MapScale:
    spacing_m: float  # nine in ten steps between frames are shorter; 0 if the map is one point
    xy: np.ndarray  # (B, 2) of frames from all over the map
    descriptors: np.ndarray  # (B, D) of the same frames

    @property
    def place_m(self) -> float:
        """How far from the truth an answer is still the right place."""
        return max(SMALLEST_PLACE_M, _PLACE_SPACINGS * self.spacing_m)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, 2) the lowest and highest x and y, by percentiles that a stray row cannot move."""
        return np.asarray(np.percentile(self.xy, [2, 98], axis=0, method="nearest"))

    def distances(self, queries: np.ndarray) -> np.ndarray:
        """(Q, B) from each query's descriptor to those of the sample."""
        centre, ours, our_squares = self._centred
        theirs = np.asarray(queries, np.float32) - centre
        squares = (theirs**2).sum(axis=1)[:, None] + our_squares - 2 * (theirs @ ours.T)
        return np.asarray(np.sqrt(np.maximum(squares, 0), dtype=np.float64))

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centre = self.descriptors.mean(axis=0)  # float32 loses little once this is taken off
        return centre, self.descriptors - centre, ((self.descriptors - centre) ** 2).sum(axis=1)


_known: WeakKeyDictionary[Database, MapScale] = WeakKeyDictionary()


def scale_of(database: Database) -> MapScale:
    """It takes a bounded time, and is measured once for an open map."""
    if database not in _known:
        _known[database] = _measure(database)
    return _known[database]


def _measure(database: Database) -> MapScale:
    stride, segments = 1 + len(database) // _POOL_FRAMES, database.segments
    stored = [(one, at) for one in segments for at in range(0, one.count, stride)]
    rows = np.concatenate([one.first_row + one.rows[::stride] for one in segments])
    xy = np.concatenate([one.xy[::stride] for one in segments])
    chosen = np.argsort(rows)[_spread(len(rows), _BACKGROUND_FRAMES)]
    descriptors = np.array([one.descriptors[at] for one, at in (stored[n] for n in chosen)])
    # Steps say nothing on a map whose rows are in no order; neighbours still do.
    spacing_m = min(_step_m(database), _fourth_neighbour_m(xy))
    return MapScale(spacing_m, xy[chosen], descriptors.astype(np.float32))


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _step_m(database: Database) -> float:
    rows = np.unique(_spread(len(database), _RUNS)[:, None] + np.arange(_RUN_FRAMES))
    frames = database.frames_at(rows[rows < len(database)])
    by_trip = frames.xy[np.argsort(frames.trip_ids, kind="stable")]
    steps_m = np.linalg.norm(np.diff(by_trip, axis=0), axis=1)
    moves_m = steps_m[steps_m > 0]
    return float(np.quantile(moves_m, 0.9, method="lower")) if len(moves_m) else np.inf


def _fourth_neighbour_m(xy: np.ndarray) -> float:
    distinct = np.unique(xy, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, [min(5, len(distinct))])[0]))
