"""One place where the query may be, and what speaks for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.pairs.sight import field_of_view
from pit30m_retrieval.localization.refinement.scans.pairs.verification import Check
from pit30m_retrieval.localization.refinement.scans.places.trials import (
    Candidates,
    Trial,
    try_nearest,
)

NEARLY_AS_GOOD, CLOSE_RIVAL = 0.9, 0.7  # of the best fit

_VOTING_FRAMES = 3
_NARROW = 0.6  # of the circle


@dataclass(frozen=True, eq=False)
class Place:
    """The poses that agree with the trial `best`."""

    matcher: Matcher
    candidates: Candidates
    best: Trial

    def holds(self, trial: Trial) -> bool:
        rise_m = abs(trial.position[2] - self.best.position[2])
        in_plan = trial.in_plan_with(self.best, self.matcher.apart_m)
        return in_plan and not rise_m >= self.candidates.storey_m

    @cached_property
    def nearest(self) -> list[Trial]:
        """Fits fall with distance, and an error in a map frame's yaw gains leverage."""
        count = _VOTING_FRAMES if self.matcher.is_flat_with(self.best.match) else 1
        return self._finished(self._on_nearest(count) or [self.best])

    @cached_property
    def fit(self) -> float:
        return max(trial.match.fit for trial in [self.best, *self.nearest])

    @cached_property
    def check(self) -> Check:
        return self.matcher.verify(self.nearest[0].match)

    def xy(self) -> np.ndarray:
        """In the world. One frame pins a flat query less well, and a narrow one in a wide map."""
        first = self.nearest[0]
        if self.matcher.is_flat_with(first.match):
            return np.asarray(np.mean([trial.position[:2] for trial in self.nearest], axis=0))
        poses = [first.T_world_target @ self.check.T_target_source]
        if field_of_view(self.matcher.source) < _NARROW < field_of_view(first.match.target):
            near = self._on_nearest(_VOTING_FRAMES)
            others = self._finished([one for one in near if one.candidate != first.candidate])
            poses += [one.T_world_target @ self.matcher.polish(one.match) for one in others]
        xy = np.array(poses)[:, :2, 3]
        return np.asarray(xy[cdist(xy, xy).sum(axis=1).argmin()])  # GICP can slip, so no mean

    @property
    def merit(self) -> float:
        return float(np.sqrt(self.fit * self.check.score))

    def runners_up(self) -> list[Trial]:
        matches = self.matcher.runners_up(self.best.match)
        return [replace(self.best, match=match) for match in matches]

    def _on_nearest(self, count: int) -> list[Trial]:
        return [
            trial
            for trial in try_nearest(self.matcher, self.candidates, self.best, count)
            if trial.match.fit >= NEARLY_AS_GOOD * self.best.match.fit
            and trial.in_plan_with(self.best, self.matcher.apart_m / 2)
        ]

    def _finished(self, trials: list[Trial]) -> list[Trial]:
        return [replace(one, match=self.matcher.finish(one.match)) for one in trials]
