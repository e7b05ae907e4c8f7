"""The depths of a map frame's keypoints, from frames whose poses are known.

A point stays on its keypoint's ray, so one number places it: its inverse depth, whose error is
near normal even for far points.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.matching import Matcher
from pit30m_retrieval.localization.refinement.views.partners import MIN_BASELINE_M, Partners

_PARTNERS = 6
_WANTED_PARALLAX_RAD = np.radians([2, 2, 4, 4, 7])  # for each partner after the first
_MIN_MATCHES = 10
_GATE_SIGMAS = 2.5
_MAX_RELATIVE_SIGMA = 0.7


@dataclass(frozen=True)
class Depths:
    """(N,) each, in 1/m. Where a keypoint has no depth, they are 0 and infinity."""

    inverse: np.ndarray
    sigma: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "Depths":
        return cls(np.zeros(count), np.full(count, np.inf))

    @property
    def known(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.sigma))


def triangulate(
    own: Features, partners: Partners, features_of: Callable[[int], Features], match: Matcher
) -> Depths:
    """Each partner's parallax sets the next baseline, so a room and a road need no settings."""
    estimates, baseline_m = [], 2 * MIN_BASELINE_M
    for wanted_rad in np.resize(_WANTED_PARALLAX_RAD, _PARTNERS):
        if (picked := partners.pick(baseline_m)) is None:
            break
        row, T_other_own = picked
        other = features_of(row)
        depths = depths_from_pair(own, other, match(own, other), T_other_own)
        baseline_m = float(np.linalg.norm(T_other_own[:3, 3]))
        if depths.known.sum() < _MIN_MATCHES:
            baseline_m /= 2
            continue
        estimates.append(depths)
        parallax_rad = np.median((depths.inverse / depths.sigma)[depths.known]) * other.noise_rad
        baseline_m *= np.clip(wanted_rad / max(parallax_rad, 1e-6), 0.5, 8)
    return merge_depths(estimates) if estimates else Depths.unknown(len(own))


def depths_from_pair(
    own: Features, other: Features, pairs: np.ndarray, T_other_own: np.ndarray
) -> Depths:
    """Matches that lie off their epipolar line, or behind a camera, give no depth."""
    turned = own.rays[pairs[:, 0]] @ T_other_own[:3, :3].T
    seen, shift = other.rays[pairs[:, 1], :2], T_other_own[:3, 3]
    # The other camera sees the point along turned + inverse * shift.
    along = shift[:2] - seen * shift[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = ((seen * turned[:, 2:] - turned[:, :2]) * along).sum(1) / (along**2).sum(1)
        point = turned + inverse[:, None] * shift
        error_rad = np.linalg.norm(point[:, :2] / point[:, 2:] - seen, axis=1)
        sigma = other.noise_rad * point[:, 2] / np.linalg.norm(along, axis=1)
    fits = (error_rad < _GATE_SIGMAS * other.noise_rad) & (point[:, 2] > 0)
    fits &= inverse > -_GATE_SIGMAS * sigma
    depths = Depths.unknown(len(own))
    depths.inverse[pairs[fits, 0]], depths.sigma[pairs[fits, 0]] = inverse[fits], sigma[fits]
    return depths


def merge_depths(estimates: list[Depths]) -> Depths:
    """For each keypoint, the weighted mean of the largest set of estimates that agree."""
    inverse = np.array([each.inverse for each in estimates])
    sigma = np.array([each.sigma for each in estimates])
    known = np.isfinite(sigma)
    agree = np.abs(inverse[:, None] - inverse) < _GATE_SIGMAS * np.hypot(sigma[:, None], sigma)
    agree &= known[:, None] & known
    # A vague estimate agrees with everything, so each may only gather vaguer ones.
    agree &= sigma[:, None] <= sigma
    leader = (agree.sum(axis=1) + 1 / (2 + sigma)).argmax(axis=0)
    weights = agree[leader, :, np.arange(len(leader))].T / sigma**2
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, spread = (weights * inverse).sum(0) / weights.sum(0), weights.sum(0) ** -0.5
    good = spread < _MAX_RELATIVE_SIGMA * mean
    return Depths(np.where(good, mean, 0), np.where(good, spread, np.inf))
