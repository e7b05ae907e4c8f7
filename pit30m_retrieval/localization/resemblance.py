"""How likely a retrieved frame is the right place, from descriptor distances of any scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pit30m_retrieval.localization.evidence.probability import Logistic
from pit30m_retrieval.localization.map.map_scale import MapScale

JUDGED_CANDIDATES = 25  # the model was fitted on this many, however many the user asks for

# Printed by benchmarks/calibration.py.
RIGHT_PLACE = Logistic(-1.27, {"lead": 0.78, "agreement": 5.3, "crowd": -0.77, "reach": -0.48})

# The best of 5, 10 and 20 on the recordings of that benchmark, each left out in turn.
_FALLOFF = 5.0
_REACH_PLACES = (0.5, 30.0)  # a search radius outside this range acts as its nearer end
_ONE_SIGMA_BELOW = 0.16
_SIDEWAYS_PLACES = 0.2  # the error that the candidates' scatter cannot show, such as another lane
_TINY = 1e-9


def likeness(distances: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """(Q, K) from 1 for the best candidate down to 0. `contrast` is `Resemblance.contrast`."""
    return np.asarray(np.exp(-_FALLOFF * (distances - distances[:, :1]) / contrast[:, None]))


@dataclass(frozen=True)
class Resemblance:
    """Queries that have at least one candidate."""

    distances: np.ndarray  # (Q, K) ascending, infinite for none
    positions: np.ndarray  # (Q, K, 2), NaN for none
    background: np.ndarray  # (Q, B) distances to the frames of `scale`
    scale: MapScale
    place_m: float
    radius_m: np.ndarray  # (Q,) of the search; infinite for the whole map

    @cached_property
    def contrast(self) -> np.ndarray:
        """(Q,) how much nearer the best candidate is than a typical map frame."""
        return np.asarray(np.maximum(self._typical - self.distances[:, 0], self._spread))

    def features(self) -> dict[str, np.ndarray]:
        """All are unchanged if the distances are scaled or shifted, as learned maps do to them."""
        rival = np.minimum(
            self._best_elsewhere(self.distances, self.positions),
            self._best_elsewhere(self.background, self.scale.xy[None]),
        )
        lead = (np.minimum(rival, self._typical) - self.distances[:, 0]) / self._spread
        here = self._likeness_here.sum(axis=1)
        return {
            "lead": np.arcsinh(2 * lead),
            "agreement": here / likeness(self.distances, self.contrast).sum(axis=1),
            "crowd": np.log(here),
            "reach": np.log(np.clip(self.radius_m / self.place_m, *_REACH_PLACES)),
        }

    def covariance_xy(self) -> np.ndarray:
        """(Q, 2, 2): the scatter about the best candidate of those that share its place."""
        offsets = np.nan_to_num(self.positions - self.positions[:, :1])
        shares = self._likeness_here / self._likeness_here.sum(axis=1, keepdims=True)
        scatter = np.einsum("qk,qki,qkj->qij", shares, offsets, offsets)
        return np.asarray(scatter + (_SIDEWAYS_PLACES * self.place_m) ** 2 * np.eye(2))

    @cached_property
    def _typical(self) -> np.ndarray:
        return np.asarray(np.median(self.background, axis=1))

    @cached_property
    def _spread(self) -> np.ndarray:
        spread = self._typical - np.quantile(self.background, _ONE_SIGMA_BELOW, axis=1)
        return np.asarray(np.maximum(spread, 1e-4 * self._typical + _TINY))  # above rounding

    @cached_property
    def _likeness_here(self) -> np.ndarray:
        here = self._apart_m(self.positions) <= self.place_m
        return np.asarray(likeness(self.distances, self.contrast) * here)

    def _apart_m(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(positions - self.positions[:, :1], axis=2))

    def _best_elsewhere(self, distances: np.ndarray, positions: np.ndarray) -> np.ndarray:
        elsewhere = self._apart_m(positions) > 2 * self.place_m
        return np.asarray(np.where(elsewhere, distances, np.inf).min(axis=1))
