"""Which trial is the answer, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.localization.refinement.scans import planar
from pit30m_retrieval.localization.refinement.scans.registration import APART_RAD, Matcher
from pit30m_retrieval.localization.refinement.scans.trials import Fetch, Trial, try_nearest

_AVERAGED_FLAT_SCANS = 3
_NEARLY_AS_GOOD, _CLOSE_RIVAL = 0.9, 0.7  # of the best fit
_FOLLOWED_RIVALS = 3
_UNORIENTED_CELLS = (6, 18)  # the offsets over which a map frame stops being the query's place


@dataclass(frozen=True)
class Decision:
    trial: Trial
    T_world_sensor: np.ndarray | None  # None if the map frame's orientation is unknown
    confidence: float
    slides: bool  # the place may be right, but not the pose within it


def decide(matcher: Matcher, xy: np.ndarray, fetch: Fetch, trials: list[Trial]) -> Decision:
    best = max(trials, key=_fit)
    agreeing = [trial for trial in trials if trial.agrees_with(best, matcher.apart_m)]
    if not best.oriented:
        good = [one for one in agreeing if one.oriented and _fit(one) > _CLOSE_RIVAL * _fit(best)]
        best = max(good, key=_fit, default=best)
    runners_up = matcher.runners_up(best.match)
    in_place = matcher.confidence(best.match, runners_up)

    # Fits fall with distance, so the answer and its close rivals each meet their nearest frame.
    flat = not (len(matcher.source.cloud) and len(best.match.target.cloud))
    nearest = [
        trial
        for trial in try_nearest(matcher, xy, fetch, best, _AVERAGED_FLAT_SCANS if flat else 1)
        if _fit(trial) >= _NEARLY_AS_GOOD * _fit(best) and trial.agrees_with(best, matcher.apart_m)
    ] or [best]
    rivals = [trial for trial in trials if trial not in agreeing]
    close = sorted(rivals + [replace(best, match=match) for match in runners_up], key=_fit)
    close = [one for one in close[-_FOLLOWED_RIVALS:] if _fit(one) > _CLOSE_RIVAL * _fit(best)]
    for rival in close + _repeats(best, close, matcher.apart_m):
        for moved in try_nearest(matcher, xy, fetch, rival, 1):
            if moved is not rival and not moved.agrees_with(best, matcher.apart_m):
                rivals.append(moved)
    strongest = max([best, *nearest], key=_fit).match
    confidence = min(in_place, matcher.confidence(strongest, [rival.match for rival in rivals]))

    if not best.oriented:
        cells = best.match.offset_m / matcher.source.cell_m
        near = float(np.interp(cells, _UNORIENTED_CELLS, (1, 0)))
        return Decision(best, None, near * confidence, in_place < 0.5)
    # An error in a map frame's yaw has the least lever on the nearest.
    pose = nearest[0].T_world_target @ matcher.polish(nearest[0].match)
    if flat:
        pose[:2, 3] = np.mean([trial.T_world_level[:2, 3] for trial in nearest], axis=0)
    return Decision(nearest[0], pose, confidence, in_place < 0.5)


def _repeats(best: Trial, rivals: list[Trial], apart_m: float) -> list[Trial]:
    """What repeats ahead repeats behind too, and the search may have skipped every other one."""
    repeats = []
    for rival in rivals:
        if best.oriented and rival.oriented:
            step = planar.from_matrix(invert_pose(best.T_world_target) @ rival.T_world_level)
            step -= best.match.pose
            if np.cos(step[2]) > np.cos(APART_RAD) and np.hypot(*step[:2]) > 1.5 * apart_m:
                poses = best.match.pose + np.outer([-1, -0.5, 0.5], step * [1, 1, 0])
                repeats += [replace(best, match=replace(best.match, pose=at)) for at in poses]
    return repeats


def _fit(trial: Trial) -> float:
    return trial.match.fit
