"""A short summary of what a query showed, to tell when the next one shows the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

_SKETCH_SIZE = 64
# Nordland's standing train gives 0.1, and nine in ten moving frames of every set over 0.5.
_SAME_VIEW_SHARE = 0.35


@dataclass(frozen=True, slots=True)
class View:
    sketch: np.ndarray  # a random projection of the descriptor, which keeps distances roughly
    match_distance: float  # from the descriptor to the nearest of the map

    @classmethod
    def of_each(cls, descriptors: np.ndarray, match_distances: np.ndarray) -> list[Self]:
        sketches = np.asarray(descriptors, np.float32) @ _projection(descriptors.shape[1])
        return [cls(*pair) for pair in zip(sketches, match_distances.tolist(), strict=True)]

    @classmethod
    def joined(cls, views: Sequence[Self | None]) -> Self | None:
        if not (given := [view for view in views if view]):
            return None
        distance = float(np.linalg.norm([view.match_distance for view in given]))
        return cls(np.concatenate([view.sketch for view in given]), distance)

    def repeats(self, earlier: Self | None) -> bool:
        """Whether the two differ by far less than either does from the map."""
        if earlier is None or earlier.sketch.shape != self.sketch.shape:
            return False
        change = np.linalg.norm(self.sketch - earlier.sketch)
        return bool(change <= _SAME_VIEW_SHARE * self.match_distance)


@cache
def _projection(size: int) -> np.ndarray:
    values = np.random.default_rng(0).standard_normal((size, _SKETCH_SIZE), dtype=np.float32)
    return np.asarray(values / np.float32(_SKETCH_SIZE**0.5))
