"""Every pose that the matches to the candidate frames support, and how sure the best one is."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.map_view import MapView
from pit30m_retrieval.localization.refinement.views.pnp import (
    INLIER_SIGMAS,
    Matches,
    find_pose,
    misfit,
    polish,
)

MIN_INLIERS = 7
_MAX_ATTEMPTS = 5
_MIN_RIVAL_SHARE = 0.25
_NEAR_SIGMAS = 2 * INLIER_SIGMAS


@dataclass(frozen=True)
class Fit:
    T_world_camera: np.ndarray
    inliers: int  # distinct spots in the query
    inliers_by_frame: np.ndarray  # (K,)
    sigma_m: float
    depth_m: float  # the inliers' median: the scale of the scene

    @property
    def support(self) -> float:
        excess = self.inliers - MIN_INLIERS + 1
        return excess / (excess + 6)

    def is_elsewhere(self, other: "Fit") -> bool:
        apart_m = np.linalg.norm(self.T_world_camera[:3, 3] - other.T_world_camera[:3, 3])
        return bool(apart_m > 0.1 * min(self.depth_m, other.depth_m))


def lift_matches(
    query: Features, views: list[MapView], pairs: list[np.ndarray], T_world_views: np.ndarray
) -> Matches:
    """The matches whose map keypoint has a depth."""
    parts = []
    for frame, (view, matched, pose) in enumerate(zip(views, pairs, T_world_views, strict=True)):
        ours, theirs = matched[view.depths.known[matched[:, 1]]].T
        inverse, sigma = view.depths.inverse[theirs, None], view.depths.sigma[theirs, None]
        offsets = view.features.take(theirs).rays @ pose[:3, :3].T / inverse
        parts.append(
            (ours, pose[:3, 3] + offsets, offsets * sigma / inverse, np.full(len(ours), frame))
        )
    keypoints, points, slack, frames = map(np.concatenate, zip(*parts, strict=True))
    # SIFT repeats a spot for each of its orientations.
    _, spots = np.unique(query.xy[:, 0] + 1j * query.xy[:, 1], return_inverse=True)
    return Matches(spots[keypoints], query.rays[keypoints, :2], points, slack, frames)


def covisible(matches: Matches, seed: int, T_world_views: np.ndarray) -> np.ndarray:
    """(K,) mask of the frames that see the seed's points from a similar side and distance."""
    points = matches.points[matches.frames == seed]
    sights = points - T_world_views[:, None, :3, 3]
    ranges = np.maximum(np.linalg.norm(sights, axis=2), 1e-9)
    sights /= ranges[..., None]
    in_view = np.einsum("knd,kd->kn", sights, T_world_views[:, :3, 2]) > 0.5
    alike = ((sights * sights[seed]).sum(axis=2) > 0.7) & (abs(np.log(ranges / ranges[seed])) < 0.6)
    group = np.asarray((in_view & alike).mean(axis=1) > 0.4)
    group[seed] = True
    return group


def find_fits(matches: Matches, T_world_views: np.ndarray, noise_rad: float) -> list[Fit]:
    """Best first. Matches that one pose leaves unexplained may show a second in the same group."""
    count = len(T_world_views)
    fits: list[Fit] = []
    left = np.ones(len(matches), dtype=bool)
    for _ in range(_MAX_ATTEMPTS):
        per_frame = np.bincount(matches.frames[left], minlength=count)
        if per_frame.max() < 4:
            break
        group = covisible(matches, int(per_frame.argmax()), T_world_views)[matches.frames]
        pool = matches.take(left & group)
        needed = max([MIN_INLIERS, *(_MIN_RIVAL_SHARE * fit.inliers for fit in fits)])
        pose = find_pose(pool, noise_rad) if len(np.unique(pool.spots)) >= needed else None
        fit = None if pose is None else _fit(matches, pose, noise_rad, count)
        if fit is None or fit.inliers < needed or not all(map(fit.is_elsewhere, fits)):
            left &= ~group
        if fit is not None:
            fits.append(fit)
            left &= misfit(matches, fit.T_world_camera, noise_rad) > _NEAR_SIGMAS
    fits.sort(key=lambda fit: -fit.inliers)
    return [fit for rank, fit in enumerate(fits) if all(map(fit.is_elsewhere, fits[:rank]))]


def confidence_of(fits: list[Fit]) -> float:
    """High if the best pose has many inliers, no rival near it in number, and cannot slide."""
    best = fits[0]
    rival = fits[1].inliers / best.inliers if len(fits) > 1 else 0.0
    firmness = 1 / (1 + (best.sigma_m / (0.05 * min(best.depth_m, 20))) ** 2)
    return best.support * (1 - rival**2) * firmness


def _fit(matches: Matches, pose: np.ndarray, noise_rad: float, count: int) -> Fit | None:
    near = matches.take(misfit(matches, pose, noise_rad) < _NEAR_SIGMAS)
    if len(np.unique(near.spots)) < MIN_INLIERS:
        return None
    pose, covariance = polish(near, pose, noise_rad)
    inliers = matches.take(misfit(matches, pose, noise_rad) < INLIER_SIGMAS)
    if (spots := len(np.unique(inliers.spots))) < MIN_INLIERS:
        return None
    return Fit(
        T_world_camera=pose,
        inliers=spots,
        inliers_by_frame=np.bincount(inliers.frames, minlength=count),
        sigma_m=float(np.sqrt(abs(covariance[0, 0] + covariance[1, 1]))),
        depth_m=float(np.median(np.linalg.norm(inliers.points - pose[:3, 3], axis=1))),
    )
