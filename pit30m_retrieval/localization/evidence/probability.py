"""The logistic model behind every confidence, how to fit it, and how to check it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit

_BINS = 10


@dataclass(frozen=True)
class Logistic:
    """The log-odds are `bias` plus each named feature times its weight."""

    bias: float
    weights: Mapping[str, float]

    def log_odds(self, features: Mapping[str, ArrayLike]) -> np.ndarray:
        terms = (weight * np.asarray(features[name]) for name, weight in self.weights.items())
        return np.asarray(sum(terms, np.float64(self.bias)))

    def probability(self, features: Mapping[str, ArrayLike]) -> np.ndarray:
        """Features are numbers, or arrays of one shape. A NaN among them gives 0."""
        return np.asarray(np.nan_to_num(expit(self.log_odds(features))))

    @classmethod
    def fit(
        cls,
        features: Mapping[str, ArrayLike],
        right: ArrayLike,
        sample_weight: ArrayLike | None = None,
        ridge: float = 1.0,
    ) -> Self:
        """Maximum likelihood. `ridge` penalises the weights of the standardised features."""
        values = np.column_stack([np.asarray(one, dtype=float) for one in features.values()])
        labels = np.asarray(right, dtype=float)
        counts = np.ones(len(labels)) if sample_weight is None else np.asarray(sample_weight)
        counts = counts / counts.mean()
        mean, scale = values.mean(axis=0), np.maximum(values.std(axis=0), 1e-12)
        design = np.column_stack([np.ones(len(labels)), (values - mean) / scale])
        penalty = np.r_[1e-6, np.full(len(features), ridge)]

        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            z = design @ theta
            value = counts @ (np.logaddexp(0, z) - labels * z) + penalty @ theta**2 / 2
            return value, (counts * (expit(z) - labels)) @ design + penalty * theta

        theta = minimize(loss, np.zeros(len(penalty)), jac=True, method="BFGS").x
        weights = theta[1:] / scale
        named = dict(zip(features, weights.tolist(), strict=True))
        return cls(float(theta[0] - weights @ mean), named)


def reliability_bins(
    probability: ArrayLike, right: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tenth of the scale that has answers: their count, mean probability, share right."""
    stated = np.asarray(probability, dtype=float)
    bins = (stated * _BINS).astype(int).clip(0, _BINS - 1)
    counts = np.bincount(bins)
    used = counts > 0
    sums = (np.bincount(bins, np.asarray(one, dtype=float))[used] for one in (stated, right))
    mean, share = (total / counts[used] for total in sums)
    return counts[used], mean, share


def calibration_error(probability: ArrayLike, right: ArrayLike) -> float:
    """The expected calibration error, 0 to 1: the mean gap between stated and observed shares."""
    counts, mean, share = reliability_bins(probability, right)
    return float(counts @ np.abs(mean - share) / counts.sum()) if len(counts) else float("nan")
