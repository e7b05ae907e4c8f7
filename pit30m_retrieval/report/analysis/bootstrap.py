"""Intervals from resampling stretches of road, as neighbouring frames succeed or fail together."""

import numpy as np

MIN_STRETCHES = 5

_RESAMPLES = 1000
_LENGTHS_M = (100.0, 50.0, 25.0)
_ENOUGH_STRETCHES = 20
_MAX_GROUPS = 500
_MEDIAN_LEVELS = 1024

Interval = tuple[float, float] | None


def stretch_ids(xy: np.ndarray, length_m: float) -> np.ndarray:
    """(Q,) from 0. A stretch is the road in one square of a grid, whichever trip drove it."""
    cells = np.floor(xy / length_m)
    return np.unique(cells[:, 0] + 1j * cells[:, 1], return_inverse=True)[1]


def choose_stretch_m(xy: np.ndarray) -> float:
    """Longer stretches are more nearly independent, but there must be enough of them."""
    for length_m in _LENGTHS_M:
        if stretch_ids(xy, length_m).max(initial=0) + 1 >= _ENOUGH_STRETCHES:
            break
    return length_m


class Bootstrap:
    """95% percentile intervals. All figures share the same seeded resamples, so they are paired."""

    def __init__(self, stretches: np.ndarray) -> None:
        rng = np.random.default_rng(0)
        self.stretches = int(stretches.max(initial=-1)) + 1
        # Random groups of independent stretches are independent too, and bound the work.
        self._groups = rng.permutation(self.stretches)[stretches] % _MAX_GROUPS
        self._count = count = max(min(self.stretches, _MAX_GROUPS), 1)
        self._draws = rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES).astype(float)

    def mean(self, values: np.ndarray) -> Interval:
        """Of the finite values."""
        known = np.isfinite(values)
        if not self._has_enough(known):
            return None
        totals, counts = self._sums(np.where(known, values, 0)), self._sums(known)
        return _middle_95(totals[counts > 0] / counts[counts > 0])

    def median(self, values: np.ndarray) -> Interval:
        """Exact up to 1,024 values, and beyond that to a thousandth of their ranks."""
        if not self._has_enough(np.ones(len(values), dtype=bool)):
            return None
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MEDIAN_LEVELS))
        levels = np.unique(np.sort(values)[np.rint(ranks).astype(int)])
        cells = self._groups * len(levels) + np.searchsorted(levels, values)
        counts = np.bincount(cells, minlength=self._count * len(levels))
        up_to = self._draws @ counts.reshape(self._count, -1).cumsum(axis=1, dtype=float)
        half = up_to[:, -1:] / 2
        lower, upper = (up_to >= half).argmax(axis=1), (up_to > half).argmax(axis=1)
        return _middle_95((levels[lower] + levels[upper]) / 2)

    def _has_enough(self, rows: np.ndarray) -> bool:
        return bool(np.count_nonzero(np.bincount(self._groups[rows])) >= MIN_STRETCHES)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return self._draws @ np.bincount(self._groups, values, self._count)


def _middle_95(resampled: np.ndarray) -> Interval:
    low, high = np.quantile(resampled, [0.025, 0.975], method="nearest")  # some may be infinite
    return float(low), float(high)
