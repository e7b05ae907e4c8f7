"""Registering one query to as few of its candidates as will settle where it is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.localization.refinement.scans import planar
from pit30m_retrieval.localization.refinement.scans.registration import APART_RAD, Match, Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_SAME_VIEW_CELLS = 8
_SAME_PLACE_CELLS = 25  # well within the offsets that a search covers
_STRONG_FIT = 0.7
_HOPELESS_SCORE = 0.55  # of the correlation of a strong fit
_MIN_RIVAL_M = 1.0

# A candidate's scan, and the pose of its level frame. The rotation may be NaN.
Fetch = Callable[[int], tuple[Scan, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Trial:
    """The query, registered in the plane to one candidate."""

    candidate: int
    match: Match
    T_world_target: np.ndarray

    @cached_property
    def oriented(self) -> bool:
        return bool(np.isfinite(self.T_world_target).all())

    @cached_property
    def T_world_level(self) -> np.ndarray:
        return np.asarray(self.T_world_target @ planar.as_matrix(self.match.pose))

    def agrees_with(self, other: "Trial", apart_m: float) -> bool:
        """Heights are not compared: those of a map's trips often drift apart."""
        within_m = max(apart_m, _MIN_RIVAL_M)
        if self.oriented and other.oriented:
            here, there = self.T_world_level, other.T_world_level
            if here[:3, 0] @ there[:3, 0] < np.cos(APART_RAD):
                return False
        else:
            here, there = self.T_world_target, other.T_world_target
            within_m += self.match.offset_m + other.match.offset_m
        return bool(np.hypot(*(here - there)[:2, 3]) < within_m)


def try_places(matcher: Matcher, xy: np.ndarray, fetch: Fetch, limit: int) -> list[Trial]:
    """Search the candidates at `xy` in order, at most `limit` of them, each without a guess.

    One that shares its view with an earlier one is skipped. After a strong fit and a second
    opinion, only rivals matter: one search serves each place, and a weak one is not followed up.
    """
    trials: list[Trial] = []
    from_searched_m = np.full(len(xy), np.inf)
    searches, best_fit, hopeless = 0, _STRONG_FIT, 0.0
    for candidate in range(len(xy)):
        hasty = hopeless > 0 and searches > 1
        cells = _SAME_PLACE_CELLS if hasty else _SAME_VIEW_CELLS
        if searches == limit or from_searched_m[candidate] < cells * matcher.source.cell_m:
            continue
        scan, T_world_target = fetch(candidate)
        if not scan.usable:
            continue
        searches += 1
        from_searched_m = np.minimum(from_searched_m, np.hypot(*(xy - xy[candidate]).T))
        if (peaks := matcher.search(scan, hasty)).scores[0] < hopeless:
            continue
        trials.append(Trial(candidate, match := matcher.match(scan, peaks.poses), T_world_target))
        if match.fit > best_fit:
            best_fit, hopeless = match.fit, _HOPELESS_SCORE * peaks.scores[0]
    return trials


def try_nearest(
    matcher: Matcher, xy: np.ndarray, fetch: Fetch, best: Trial, count: int
) -> list[Trial]:
    """Carry the best pose over to the candidates nearest to it, which share most of its view."""
    trials: list[Trial] = []
    if not best.oriented:
        return trials
    for candidate in np.argsort(np.hypot(*(xy - best.T_world_level[:2, 3]).T))[:count].tolist():
        scan, T_world_target = fetch(candidate)
        if candidate == best.candidate:
            trials.append(best)
        elif scan.usable and np.isfinite(T_world_target).all():
            guess = planar.from_matrix(invert_pose(T_world_target) @ best.T_world_level)
            trials.append(Trial(candidate, matcher.match(scan, guess[None]), T_world_target))
    return trials
