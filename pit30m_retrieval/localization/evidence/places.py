"""A verdict as probabilities over places: the evidence that fusion and tracking multiply."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pit30m_retrieval.localization.evidence.hypotheses import Verdict

SUREST = 0.999
# The next four were chosen on the sets that docs/explanation/tracking.md names.
# A given wrong place is named once in this many tries. It stands in for the number of places on the
# map, and is far smaller because look-alikes recur.
PLACES = 15
_SUPPORT_POWER = 1.6  # of a hypothesis's support, to which its probability is proportional
_UNNAMED_SHARE = 0.3  # of the doubt, that at least goes to places which no hypothesis names
_REACH_PLACES = 0.3  # the sigma of the area that a hypothesis speaks for


@dataclass(frozen=True)
class Places:
    position: np.ndarray  # (K,) of the hypotheses, as complex numbers
    probability: np.ndarray  # (K,) the hypotheses of one place share that place's
    place_m: float

    @classmethod
    def of(cls, verdict: Verdict, place_m: float) -> Self:
        """The first place gets the confidence, and the others less, as their support is less."""
        found = verdict.hypotheses
        position = found.xy @ np.array([1, 1j])
        if not len(found):
            return cls(position, np.empty(0), place_m)
        support = np.maximum(np.minimum(found.support, found.support[0]), 1e-9) ** _SUPPORT_POWER
        near = np.abs(position[:, None] - position) <= place_m
        shares = support**2 / (near @ support)  # a place is no likelier for having many frames
        first, confidence = near[0], min(verdict.confidence, SUREST)
        probability = confidence * shares / shares[first].sum()
        room = (1 - _UNNAMED_SHARE) * (1 - confidence)
        probability[~first] *= room / max(probability[~first].sum(), room)
        return cls(position, probability, place_m)

    @property
    def unnamed(self) -> float:
        """The probability that the truth is at none of these places."""
        return float(1 - self.probability.sum())

    def of_place(self, position: np.ndarray) -> np.ndarray:
        """(N,) the probability of the place around each position."""
        near = np.abs(position[:, None] - self.position) <= self.place_m
        return np.asarray(near @ self.probability)

    def votes(self, position: np.ndarray) -> np.ndarray:
        """(N, K): what each hypothesis says for each of these positions."""
        offsets = (position[:, None] - self.position) / (_REACH_PLACES * self.place_m)
        squares = np.minimum(offsets.real**2 + offsets.imag**2, 200)  # underflow is slow
        return np.asarray(self.probability * np.exp(-squares / 2))

    def likelihood(self, position: np.ndarray) -> np.ndarray:
        """(N,) of the frame if it was taken there, where that of an unknown position is 1."""
        return np.asarray(self.unnamed + PLACES * self.votes(position).sum(axis=1))
