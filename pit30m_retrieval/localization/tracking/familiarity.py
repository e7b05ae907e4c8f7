"""Errors repeat: a map frame that resembles one query tends to resemble the next ones too."""

from dataclasses import dataclass, field, replace

import numpy as np

from pit30m_retrieval.localization.evidence.places import Places

# Chosen on the sets that docs/explanation/tracking.md names.
_FADING = 0.95  # at each new view
# A map frame counts half if it was lately named with this much probability in all, and half
# again if that is this many times what it gets now.
_HALVING_TOTAL, _HALVING_TIMES = 0.1, 2.0
_FORGOTTEN = 1e-3


@dataclass(frozen=True)
class Familiarity:
    named: dict[int, float] = field(default_factory=dict)  # by map row, a fading sum of probability

    def after(self, rows: np.ndarray, places: Places) -> "Familiarity":
        named = {row: _FADING * total for row, total in self.named.items() if total > _FORGOTTEN}
        for row, probability in zip(rows.tolist(), places.probability.tolist(), strict=True):
            named[row] = named.get(row, 0.0) + probability
        return Familiarity(named)

    def discount(self, rows: np.ndarray, places: Places) -> Places:
        """What is new in `places`. Neighbours are discounted alike, so that no position shifts."""
        totals = np.array([self.named.get(row, 0.0) for row in rows.tolist()])
        times = totals / np.maximum(places.probability, 1e-9)
        new = places.probability / (1 + totals / _HALVING_TOTAL) / (1 + times / _HALVING_TIMES)
        near = np.abs(places.position[:, None] - places.position) <= 2 * places.place_m
        kept = places.probability * (near @ new) / np.maximum(near @ places.probability, 1e-300)
        return replace(places, probability=kept / (kept.sum() + places.unnamed))
