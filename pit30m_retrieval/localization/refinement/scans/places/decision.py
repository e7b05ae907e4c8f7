"""Which trial is the answer, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.pairs.matching import APART_RAD, Matcher
from pit30m_retrieval.localization.refinement.scans.places.confidence import (
    features_of,
    probability,
)
from pit30m_retrieval.localization.refinement.scans.places.place import (
    CLOSE_RIVAL,
    NEARLY_AS_GOOD,
    Place,
)
from pit30m_retrieval.localization.refinement.scans.places.storeys import like_storeys
from pit30m_retrieval.localization.refinement.scans.places.trials import (
    Candidates,
    Trial,
    try_nearest,
)

_FOLLOWED_RIVALS = 3
_VERIFIED_PLACES = 3
_POOR_FIT = 0.45  # not worth verifying as a rival
_CONVINCING_SCORE = 0.7  # after this, only a rival that fits nearly as well is verified
_UNORIENTED_CELLS = (12, 18)  # the offsets over which a map frame stops being the query's place


@dataclass(frozen=True)
class Decision:
    trial: Trial
    T_world_sensor: np.ndarray | None  # None if the map frame's orientation is unknown
    confidence: float
    features: dict[str, float]  # what the confidence rests on
    alternatives: list[Trial]  # other poses within the place


def decide(
    matcher: Matcher, candidates: Candidates, trials: list[Trial], height_m: float | None = None
) -> Decision:
    """`height_m` is a prior on the sensor's z."""
    first = Place(matcher, candidates, _best(matcher, trials))
    trials = trials + first.runners_up()
    place, *verified = _verified_places(first, trials)
    if place is not first:
        trials += place.runners_up()
    features = features_of(place, _rival_share(place, verified, trials))
    confidence = float(probability(features)) / (1 + like_storeys(place, height_m))

    answer = place.nearest[0]
    if not answer.oriented:
        cells = answer.match.offset_m / matcher.source.cell_m
        near = float(np.interp(cells, _UNORIENTED_CELLS, (1, 0)))
        return Decision(answer, None, near * confidence, features, [])
    T_target_sensor = place.check.T_target_source @ make_pose(matcher.source.R_level_sensor, 0)
    pose = answer.T_world_target @ T_target_sensor
    pose[:2, 3] = place.xy()
    return Decision(answer, pose, confidence, features, list(filter(place.holds, trials)))


def _best(matcher: Matcher, trials: list[Trial]) -> Trial:
    """The best fit, or a good one beside it if only that gives a pose."""
    best = max(trials, key=_fit)
    good = (one for one in trials if one.oriented and _fit(one) > CLOSE_RIVAL * _fit(best))
    beside = (one for one in good if one.in_plan_with(best, matcher.apart_m))
    return max(beside, key=_fit, default=best)


def _verified_places(first: Place, trials: list[Trial]) -> list[Place]:
    """The best first. Footprints that fit about as well are told apart by their points."""
    places = [first]
    for trial in sorted(trials, key=_fit, reverse=True):
        share = NEARLY_AS_GOOD if places[0].check.score > _CONVINCING_SCORE else CLOSE_RIVAL
        if _fit(trial) < max(share * places[0].fit, _POOR_FIT) or len(places) == _VERIFIED_PLACES:
            break
        if not any(place.holds(trial) for place in places):
            places.append(replace(first, best=trial))
            places.sort(key=lambda place: -place.merit)
    return places


def _rival_share(place: Place, verified: list[Place], trials: list[Trial]) -> float:
    """How good the second-best place is, as a share of the best."""
    rivals = sorted((trial for trial in trials if not place.holds(trial)), key=_fit)
    # Fits fall with distance, so close rivals meet their nearest frames too.
    close = [one for one in rivals[-_FOLLOWED_RIVALS:] if _fit(one) > CLOSE_RIVAL * place.fit]
    for rival in close + _repeats(place.best, close, place.matcher.apart_m):
        moved = try_nearest(place.matcher, place.candidates, rival, 1)
        rivals += [one for one in moved if one is not rival and not place.holds(one)]
    fits = [_fit(one) for one in rivals if not any(other.holds(one) for other in verified)]
    by_fit = max(fits, default=0) / max(place.fit, 1e-9)
    return max([by_fit, *(other.merit / max(place.merit, 1e-9) for other in verified)])


def _repeats(best: Trial, rivals: list[Trial], apart_m: float) -> list[Trial]:
    """What repeats ahead repeats behind too, and the search may have skipped every other one."""
    repeats = []
    for rival in rivals:
        if best.oriented and rival.oriented:
            step = planar.from_matrix(invert_pose(best.T_world_target) @ rival.T_world_level)
            step -= best.match.pose
            if np.cos(step[2]) > np.cos(APART_RAD) and np.hypot(*step[:2]) > 1.1 * apart_m:
                poses = best.match.pose + np.outer([-1, -0.5, 0.5], step * [1, 1, 0])
                repeats += [replace(best, match=replace(best.match, pose=at)) for at in poses]
    return repeats


def _fit(trial: Trial) -> float:
    return trial.match.fit
