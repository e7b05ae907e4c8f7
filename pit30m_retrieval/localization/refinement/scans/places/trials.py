"""Registering one query to as few of its candidates as will settle where it is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.pairs.correlation import Peaks
from pit30m_retrieval.localization.refinement.scans.pairs.matching import APART_RAD, Match, Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_SAME_VIEW_CELLS = 8
_SAME_PLACE_CELLS = 25  # well within the offsets that a search covers
_STRONG_FIT = 0.7
_HOPELESS_SCORE = 0.55  # of the search's score for a strong fit
_MIN_RIVAL_M = 1.0


class Candidates(NamedTuple):
    xyz: np.ndarray  # (K, 3), with a z of 0 where the map has none
    # A candidate's scan, and the pose of its level frame. The rotation may be NaN.
    fetch: Callable[[int], tuple[Scan, np.ndarray]]
    storey_m: float  # places this far apart in height are two

    def apart_m(self, position: np.ndarray) -> np.ndarray:
        """Horizontal distances, infinite to other storeys."""
        x, y, z = (self.xyz - position).T
        return np.where(np.abs(z) >= self.storey_m, np.inf, np.hypot(x, y))


@dataclass(frozen=True, eq=False)
class Trial:
    """The query, registered in the plane to one candidate."""

    candidate: int
    match: Match
    T_world_target: np.ndarray

    @cached_property
    def oriented(self) -> bool:
        return bool(np.isfinite(self.T_world_target[:3, :3]).all())

    @cached_property
    def T_world_level(self) -> np.ndarray:
        return np.asarray(self.T_world_target @ planar.as_matrix(self.match.pose))

    @cached_property
    def position(self) -> np.ndarray:
        return np.asarray((self.T_world_level if self.oriented else self.T_world_target)[:3, 3])

    def in_plan_with(self, other: "Trial", apart_m: float) -> bool:
        """Whether the two are one place when seen from above."""
        within_m = max(apart_m, _MIN_RIVAL_M)
        if self.candidate == other.candidate:
            x, y, turn_rad = self.match.pose - other.match.pose
            return bool(np.hypot(x, y) < apart_m and np.cos(turn_rad) > np.cos(APART_RAD))
        if not (self.oriented and other.oriented):
            within_m += sum(one.match.offset_m for one in (self, other) if not one.oriented)
        elif self.T_world_level[:3, 0] @ other.T_world_level[:3, 0] < np.cos(APART_RAD):
            return False
        return bool(np.hypot(*(self.position - other.position)[:2]) < within_m)


def try_places(
    matcher: Matcher, candidates: Candidates, limit: int, skip: np.ndarray
) -> list[Trial]:
    """Search the candidates in order, at most `limit` of them, each without a guess.

    One that shares its view with an earlier one is skipped. After a strong fit and a second
    opinion, only rivals matter: one search serves each place, and a weak one is not followed up.
    """
    trials: list[Trial] = []
    from_searched_m = np.where(skip, 0, np.inf)
    searches, best_fit, hopeless = 0, _STRONG_FIT, -np.inf
    for candidate, position in enumerate(candidates.xyz):
        cells = _SAME_PLACE_CELLS if best_fit > _STRONG_FIT and searches > 1 else _SAME_VIEW_CELLS
        if searches == limit or from_searched_m[candidate] < cells * matcher.source.cell_m:
            continue
        scan, T_world_target = candidates.fetch(candidate)
        if not scan.usable:
            continue
        searches += 1
        from_searched_m = np.minimum(from_searched_m, candidates.apart_m(position))
        if (peaks := matcher.search(scan)).scores[0] < hopeless:
            continue
        trials.append(Trial(candidate, match := matcher.match(scan, peaks), T_world_target))
        if match.fit > best_fit:
            best_fit, hopeless = match.fit, _HOPELESS_SCORE * peaks.scores[0]
    return trials


def try_nearest(matcher: Matcher, candidates: Candidates, best: Trial, count: int) -> list[Trial]:
    """Carry the best pose over to the candidates nearest to it, which share most of its view."""
    if not best.oriented:
        return []
    apart_m = candidates.apart_m(best.position)
    nearest = np.argsort(apart_m)[: min(count, np.isfinite(apart_m).sum())].tolist()
    return [one for index in nearest if (one := carried(matcher, candidates, best, index))]


def carried(matcher: Matcher, candidates: Candidates, trial: Trial, candidate: int) -> Trial | None:
    """The pose of an oriented trial, as seen from above, fitted to another candidate."""
    if candidate == trial.candidate:
        return trial
    scan, T_world_target = candidates.fetch(candidate)
    if not (scan.usable and np.isfinite(T_world_target).all()):
        return None
    guess = planar.from_matrix(invert_pose(T_world_target) @ trial.T_world_level)
    return Trial(candidate, matcher.match(scan, Peaks(guess[None], np.ones(1))), T_world_target)
