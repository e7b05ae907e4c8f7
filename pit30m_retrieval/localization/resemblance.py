"""How likely a retrieved frame is the right place, from descriptor distances of any scale."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pit30m_retrieval.localization.evidence.probability import Logistic
from pit30m_retrieval.localization.map.map_scale import MapScale

JUDGED_CANDIDATES = 25  # the model was fitted on this many, however many the user asks for

# Printed by benchmarks/calibration.py.
RIGHT_PLACE = Logistic(
    -1.28,
    {
        "lead": 0.91,
        "agreement": 2.39,
        "sharpness": 3.31,
        "fidelity": -0.99,
        "aliasing": -0.56,
        "reach": -0.6,
    },
)
SUREST_BLUNT = 0.76

# Below it, under nine in ten otherwise sure answers were right, on KITTI and on the other sets.
_BLUNT = 0.6
# Under this ratio of the best distance to its rival's, all 2,148 answers on those sets were right.
_COPY_RATIO, _SURE_COPY = 0.4, 0.99
# The best of 5, 10 and 20 on the recordings of that benchmark, each left out in turn.
_FALLOFF = 5.0
_REACH_PLACES = (0.5, 30.0)  # a search radius outside this range acts as its nearer end
_ONE_SIGMA_BELOW = 0.16
_SIDEWAYS_PLACES = 0.2  # the error that the candidates' scatter cannot show, such as another lane
_TINY = 1e-9


def is_blunt(features: Mapping[str, np.ndarray]) -> np.ndarray:
    """The query resembles a stretch of the map but no spot of it, as one beside the map does."""
    return np.asarray((features["sharpness"] < _BLUNT) & (features["reach"] > 0))


def confidence(
    features: Mapping[str, np.ndarray], model: Logistic = RIGHT_PLACE, most: float = SUREST_BLUNT
) -> np.ndarray:
    """The model, with the two cases that its straight line in the log-odds gets wrong.

    A lead over far places, however large, cannot show that a blunt match is near enough. And a
    near copy of a map frame is right, however little the map's places differ.
    """
    stated = np.minimum(model.probability(features), np.where(is_blunt(features), most, 1))
    return np.asarray(np.maximum(stated, _SURE_COPY * (features["ratio"] < _COPY_RATIO)))


def likeness(distances: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """(Q, K) from 1 for the best candidate down to 0. `contrast` is `Resemblance.contrast`."""
    return np.asarray(np.exp(-_FALLOFF * (distances - distances[:, :1]) / contrast[:, None]))


@dataclass(frozen=True)
class Profile:
    """How far each of Q descriptors is from a query's candidates, and from the map at large."""

    candidates: np.ndarray  # (Q, K) infinite for none
    background: np.ndarray  # (Q, B) to the frames of the map's `MapScale`

    @cached_property
    def typical(self) -> np.ndarray:
        return np.asarray(np.median(self.background, axis=1))

    @cached_property
    def spread(self) -> np.ndarray:
        spread = self.typical - np.quantile(self.background, _ONE_SIGMA_BELOW, axis=1)
        return np.asarray(np.maximum(spread, 1e-4 * self.typical + _TINY))  # above rounding

    def rises(self) -> tuple[np.ndarray, np.ndarray]:
        """How the squared distance grows from the first candidate's: near it, and map-wide.

        The map at large counts as one more candidate, so that a lone one has a rise too.
        """
        first = self.candidates[:, :1] ** 2
        far = np.maximum((self.background**2 - first).mean(axis=1), _TINY)
        near = np.sum(self.candidates**2 - first, axis=1, where=np.isfinite(self.candidates))
        return near + far, far


@dataclass(frozen=True)
class Resemblance:
    """Queries that have at least one candidate."""

    query: Profile  # its candidates are in ascending order
    best: Profile  # of the best candidate's own descriptor: what a perfect query would give
    positions: np.ndarray  # (Q, K, 2), NaN for none
    scale: MapScale
    place_m: float
    radius_m: np.ndarray  # (Q,) of the search; infinite for the whole map

    @cached_property
    def contrast(self) -> np.ndarray:
        """(Q,) how much nearer the best candidate is than a typical map frame."""
        query = self.query
        return np.asarray(np.maximum(query.typical - query.candidates[:, 0], query.spread))

    def features(self) -> dict[str, np.ndarray]:
        """All are unchanged if the distances are scaled, so they suit any encoder."""
        query, best = self.query, self.best
        rival = self._nearest_rival(query)
        lead = rival - query.candidates[:, 0]
        aliasing = (best.typical - self._nearest_rival(best)) / best.spread
        here = self._likeness_here.sum(axis=1)
        near, far = np.divide(query.rises(), best.rises())
        return {
            "lead": np.arcsinh(2 * lead / query.spread),
            "ratio": 1 - lead / np.maximum(rival, query.spread / 10),  # above rounding
            "agreement": here / likeness(query.candidates, self.contrast).sum(axis=1),
            "sharpness": np.minimum(near / far, 1),
            "fidelity": np.minimum(far, 1),
            "aliasing": np.log(aliasing + 0.3),
            "reach": np.log(np.clip(self.radius_m / self.place_m, *_REACH_PLACES)),
        }

    def covariance_xy(self) -> np.ndarray:
        """(Q, 2, 2): the scatter about the best candidate of those that share its place."""
        offsets = np.nan_to_num(self.positions - self.positions[:, :1])
        shares = self._likeness_here / self._likeness_here.sum(axis=1, keepdims=True)
        scatter = np.einsum("qk,qki,qkj->qij", shares, offsets, offsets)
        return np.asarray(scatter + (_SIDEWAYS_PLACES * self.place_m) ** 2 * np.eye(2))

    @cached_property
    def _likeness_here(self) -> np.ndarray:
        here = self._apart_m(self.positions) <= self.place_m
        return np.asarray(likeness(self.query.candidates, self.contrast) * here)

    def _apart_m(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(positions - self.positions[:, :1], axis=2))

    @cached_property
    def _elsewhere(self) -> np.ndarray:
        """(Q, K + B) which candidates and background frames are rivals."""
        apart_m = np.hstack([self._apart_m(self.positions), self._apart_m(self.scale.xy[None])])
        return np.asarray(apart_m > 2 * self.place_m)

    def _nearest_rival(self, profile: Profile) -> np.ndarray:
        distances = np.hstack([profile.candidates, profile.background])
        nearest = distances.min(axis=1, where=self._elsewhere, initial=np.inf)
        return np.asarray(np.minimum(nearest, profile.typical))
