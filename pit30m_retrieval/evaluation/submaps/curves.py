"""Reachability, and the precision-coverage curve.

A pair of submaps weighs the product of their frame counts, and the diagonal is left out. Coverage
is the share of weight that is predicted reachable; precision, the share of that which truly is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True, eq=False)
class Curve:
    """One point for each threshold that makes more submaps reachable."""

    thresholds: np.ndarray
    coverage: np.ndarray
    precision: np.ndarray  # NaN without ground truth

    @property
    def area(self) -> float:
        """By trapezoids, with the first point's precision held back to a coverage of 0."""
        if not len(self.coverage):
            return np.nan
        precision = np.concatenate([self.precision[:1], self.precision])
        return float(np.trapezoid(precision, np.concatenate([[0], self.coverage])))


def reachability(adjacent: np.ndarray) -> np.ndarray:
    """(M, M) mask of the submaps that a chain of adjacent ones connects."""
    groups = connected_components(adjacent, directed=False)[1]
    return np.asarray(groups[:, None] == groups)


def coverage_and_precision(
    reachable: np.ndarray, sizes: np.ndarray, truly_reachable: np.ndarray | None
) -> tuple[float, float]:
    weights, right = _weights(sizes, truly_reachable)
    with np.errstate(invalid="ignore"):
        covered = weights[reachable].sum()
        return float(covered / weights.sum()), float(right[reachable].sum() / covered)


def precision_coverage_curve(
    distances: np.ndarray, sizes: np.ndarray, truly_reachable: np.ndarray | None
) -> Curve:
    """Over all thresholds at once: reachability changes only where two groups first meet."""
    weights, right = _weights(sizes, truly_reachable)
    firsts, seconds = np.nonzero(np.triu(np.isfinite(distances), k=1))
    order = np.argsort(distances[firsts, seconds], kind="stable")
    group = np.arange(len(sizes))
    totals, points = np.zeros(2), {}
    for first, second in zip(firsts[order].tolist(), seconds[order].tolist(), strict=True):
        if group[first] != group[second]:
            one, other = group == group[first], group == group[second]
            between = np.ix_(one, other)
            totals = totals + 2 * np.array([weights[between].sum(), right[between].sum()])
            points[distances[first, second]] = totals  # equal distances give one point
            group[other] = group[first]
    covered, correct = np.reshape(list(points.values()), (-1, 2)).T
    return Curve(np.array(list(points)), covered / weights.sum(), correct / covered)


def _weights(
    sizes: np.ndarray, truly_reachable: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Of all pairs, and of the truly reachable ones."""
    weights = np.outer(sizes, sizes).astype(float)
    np.fill_diagonal(weights, 0)
    return weights, weights * (np.nan if truly_reachable is None else truly_reachable)
