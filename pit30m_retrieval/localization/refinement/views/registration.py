"""Every pose that the matches to the candidate frames support, and how exact it is."""

from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.map_view import MapView
from pit30m_retrieval.localization.refinement.views.pnp import (
    INLIER_SIGMAS,
    ROUGH_SIGMAS,
    Matches,
    find_pose,
    misfit,
    polish,
)

MIN_INLIERS = 7
_CELLS = 16  # along the longest side
_MAX_ATTEMPTS = 5
_MIN_RIVAL_SHARE = 0.25
NEAR_SIGMAS = 2 * INLIER_SIGMAS
_UNREGISTERED_SHARE = 0.1  # of its support stays with a frame that fits no pose
_MAP_ERROR_SHARE = 0.003  # of the scene's depth; all points share it, so it does not average out
# Large misfits come from the map's poses and lens, whose errors do not average out either. In
# benchmarks/camera_confidence.py, a pose's error grows with about the square of the median misfit.
_WIDENING = 3.0


@dataclass(frozen=True)
class Fit:
    T_world_camera: np.ndarray
    inliers: int  # distinct spots in the query
    misfits: np.ndarray  # (M,) of the matches, in sigmas
    coverage: float
    covariance: np.ndarray  # (6, 6) as in `Hypotheses`
    depth_m: float  # the inliers' median: the scale of the scene

    @property
    def agreeing(self) -> np.ndarray:
        return self.misfits < INLIER_SIGMAS

    @property
    def support(self) -> float:
        excess = self.inliers - MIN_INLIERS + 1
        return excess / (excess + 6)

    @property
    def sigma_m(self) -> float:
        return float(np.sqrt(np.trace(self.covariance[:2, :2]) / 2))

    def distance_m(self, other: "Fit") -> float:
        return float(np.linalg.norm(self.T_world_camera[:3, 3] - other.T_world_camera[:3, 3]))

    def is_elsewhere(self, other: "Fit") -> bool:
        return self.distance_m(other) > 0.1 * min(self.depth_m, other.depth_m)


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
    on_grid = (query.xy[keypoints] * _CELLS / query.size.max()).astype(int)
    cells = on_grid.clip(0, _CELLS - 1) @ [1, _CELLS]
    return Matches(spots[keypoints], query.rays[keypoints, :2], points, slack, frames, cells)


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


def find_fits(
    matches: Matches, T_world_views: np.ndarray, noise_rad: float, focal_known: bool = True
) -> list[Fit]:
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
        pose = find_pose(pool, noise_rad) if pool.count_spots() >= needed else None
        fit = None if pose is None else _fit(matches, pose, noise_rad, focal_known)
        if fit is None or fit.inliers < needed or not all(map(fit.is_elsewhere, fits)):
            left &= ~group
        if fit is not None:
            fits.append(fit)
            left &= fit.misfits > ROUGH_SIGMAS
    fits.sort(key=lambda fit: -fit.coverage)
    return [fit for rank, fit in enumerate(fits) if all(map(fit.is_elsewhere, fits[:rank]))]


def best_group(matches: Matches, fits: list[Fit], T_world_views: np.ndarray) -> np.ndarray:
    """(M,) mask of the matches around the best pose, or else around the most matched frame."""
    seed = np.bincount(matches.frames[fits[0].agreeing] if fits else matches.frames).argmax()
    return np.asarray(covisible(matches, int(seed), T_world_views)[matches.frames])


def rank_by_fit(retrieved: Hypotheses, fits: list[Fit], matches: Matches) -> Hypotheses:
    """Each frame takes the pose that most of its matches agree with."""
    result = retrieved.take(np.arange(len(retrieved)))
    result.support[:] *= _UNREGISTERED_SHARE
    votes = np.array(
        [np.bincount(matches.frames[fit.agreeing], minlength=len(result)) for fit in fits]
    )
    first, choices = votes[0].argmax(), votes.argmax(axis=0)
    choices[first] = 0
    for frame in np.flatnonzero(votes.any(axis=0)):
        fit = fits[choices[frame]]
        result.T_world_sensor[frame] = fit.T_world_camera
        result.covariance[frame], result.sigma_m[frame] = fit.covariance, fit.sigma_m
        result.support[frame], result.registered[frame] = fit.support, True
    order = np.lexsort((-votes[0], -result.support))
    return result.take(order)


def _fit(matches: Matches, pose: np.ndarray, noise_rad: float, focal_known: bool) -> Fit | None:
    # A first fit weighs each cell alike, so that a crowded one cannot draw the pose to itself.
    rough = matches.take(misfit(matches, pose, noise_rad) < 1.5 * ROUGH_SIGMAS)
    rough_rad = noise_rad * ROUGH_SIGMAS / INLIER_SIGMAS
    pose = polish(replace(rough, spots=rough.cells), pose, rough_rad).T_world_camera
    near = matches.take(misfit(matches, pose, noise_rad) < NEAR_SIGMAS)
    if near.count_spots() < MIN_INLIERS:
        return None
    pose, covariance, *_ = polish(near, pose, noise_rad)
    if not focal_known:  # a longer lens further back sees much the same
        covariance = polish(near, pose, noise_rad, zoom=1.0).covariance
    misfits = misfit(matches, pose, noise_rad)
    inliers = matches.take(misfits < INLIER_SIGMAS)
    if (spots := inliers.count_spots()) < MIN_INLIERS:
        return None
    depth_m = float(np.median(np.linalg.norm(inliers.points - pose[:3, 3], axis=1)))
    widening = max(_WIDENING * np.median(misfits[misfits < NEAR_SIGMAS]) ** 2, 1)
    shared = _MAP_ERROR_SHARE * np.repeat([depth_m, 1], 3)
    covariance = widening**2 * covariance + np.diag(shared**2)
    return Fit(pose, spots, misfits, matches.coverage(misfits), covariance, depth_m)
