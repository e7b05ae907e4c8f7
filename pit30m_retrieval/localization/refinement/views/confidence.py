"""The probability that a camera's answer is the right place."""

import math

import numpy as np

from pit30m_retrieval.localization.evidence.probability import Logistic
from pit30m_retrieval.localization.refinement.views.pnp import Matches
from pit30m_retrieval.localization.refinement.views.registration import Fit

# Both are printed by benchmarks/camera_confidence.py.
POSE = Logistic(-0.79, {"inliers": 1.28, "share": 1.64, "rival": -2.76, "looseness": -0.47})
RERANKED = Logistic(-2.21, {"lead": 4.66, "near_lead": 2.95, "pose_failed": -0.77})

_SAME_PLACE_M = 1.0


def pose_evidence(fits: list[Fit], matches: Matches) -> dict[str, float]:
    """The features of `POSE`, for the first fit."""
    best = fits[0]
    of_its_frames = matches.take(np.isin(matches.frames, matches.frames[best.agreeing]))
    return {
        "inliers": math.log(best.inliers),
        "share": math.log(best.inliers / of_its_frames.count_spots()),
        "rival": _rivalry(best, fits[1:], matches),
        "looseness": math.log(np.trace(best.covariance[:3, :3]) / best.depth_m**2) / 2,
    }


def pose_ceiling(fits: list[Fit], matches: Matches, place_m: float) -> float:
    """A bound for two cases that are too rare in the recordings for `POSE` to learn.

    A twin takes its part of the odds, which grow with the inliers as they do in `POSE`.
    And a pose that only the skyline holds may lie outside its place.
    """
    best = fits[0]
    twins = [other for other in fits[1:] if best.distance_m(other) > _SAME_PLACE_M]
    odds_power = POSE.weights["inliers"] + POSE.weights["share"]
    longest_sigma_m = math.sqrt(np.linalg.eigvalsh(best.covariance[:2, :2])[-1])
    within_place = math.erf(place_m / longest_sigma_m / math.sqrt(2))
    return float(within_place / (1 + _rivalry(best, twins, matches) ** odds_power))


def _rivalry(best: Fit, others: list[Fit], matches: Matches) -> float:
    """The strongest rival over the best fit, in inliers or in coverage, whichever is less.

    An inlier of both speaks for neither.
    """
    rivalry = 0.0
    for other in others:
        ours = matches.take(best.agreeing & ~other.agreeing).count_spots()
        theirs = matches.take(other.agreeing & ~best.agreeing).count_spots()
        rivalry = max(rivalry, min(theirs / max(ours, 1), other.coverage / best.coverage))
    return rivalry
