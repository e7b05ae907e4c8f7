"""One place where the query may be, and what speaks for it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.pairs.verification import Check
from pit30m_retrieval.localization.refinement.scans.places.trials import (
    Candidates,
    Trial,
    try_nearest,
)

NEARLY_AS_GOOD, CLOSE_RIVAL = 0.9, 0.7  # of the best fit

_AVERAGED_FLAT_SCANS = 3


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
        count = _AVERAGED_FLAT_SCANS if self.matcher.is_flat_with(self.best.match) else 1
        good = [
            trial
            for trial in try_nearest(self.matcher, self.candidates, self.best, count)
            if trial.match.fit >= NEARLY_AS_GOOD * self.best.match.fit
            and trial.in_plan_with(self.best, self.matcher.apart_m / 2)
        ]
        return [replace(one, match=self.matcher.finish(one.match)) for one in good or [self.best]]

    @cached_property
    def fit(self) -> float:
        return max(trial.match.fit for trial in [self.best, *self.nearest])

    @cached_property
    def check(self) -> Check:
        return self.matcher.verify(self.nearest[0].match)

    @property
    def merit(self) -> float:
        return float(np.sqrt(self.fit * self.check.score))

    def runners_up(self) -> list[Trial]:
        matches = self.matcher.runners_up(self.best.match)
        return [replace(self.best, match=match) for match in matches]
