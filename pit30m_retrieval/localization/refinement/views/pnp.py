"""A camera's pose, and how well it is pinned down, from rays matched to map points."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import poselib
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.poses import make_pose

INLIER_SIGMAS = 3.0
_UNIT_CAMERA = {"model": "SIMPLE_PINHOLE", "width": 2, "height": 2, "params": [1.0, 0.0, 0.0]}
_RANSAC = {"min_iterations": 50, "max_iterations": 1500, "success_prob": 0.999, "seed": 0}
_MAX_RANSAC_MATCHES = 600
_MAX_ZOOM_SAMPLES, _ZOOM_BATCH = 400, 40
_POLISH_STEPS = 5


@dataclass(frozen=True)
class Matches:
    """Query keypoints and the map points that they may show."""

    spots: np.ndarray  # (M,) equal for matches of one spot in the query image
    seen: np.ndarray  # (M, 2) on the query's image plane, at a depth of 1
    points: np.ndarray  # (M, 3) in the world's axes, from an origin nearby
    slack: np.ndarray  # (M, 3) how far one sigma of depth moves the point
    frames: np.ndarray  # (M,) which candidate the point is from

    def __len__(self) -> int:
        return len(self.spots)

    def count_spots(self) -> int:
        return len(np.unique(self.spots))

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


def find_pose(matches: Matches, noise_rad: float) -> np.ndarray | None:
    """`T_world_camera` by RANSAC. The same matches give the same pose."""
    some = _thinned(matches, _MAX_RANSAC_MATCHES)
    centre = np.median(some.points, axis=0)
    options = {**_RANSAC, "max_reproj_error": INLIER_SIGMAS * noise_rad}
    pose, report = poselib.estimate_absolute_pose(
        some.seen, some.points - centre, _UNIT_CAMERA, options, {"max_iterations": 0}
    )
    if report["num_inliers"] < 4 or not np.isfinite(pose.Rt).all():
        return None
    return make_pose(pose.R.T, centre - pose.R.T @ pose.t)


def find_pose_and_zoom(
    matches: Matches, noise_rad: float, zooms: tuple[float, float]
) -> tuple[np.ndarray, float] | None:
    """As `find_pose`, with the factor on the focal length, which must lie within `zooms`.

    poselib has the four-point solver, but no RANSAC around it.
    """
    some = _thinned(matches, _MAX_RANSAC_MATCHES // 3)
    centre = np.median(some.points, axis=0)
    points = np.column_stack([some.points - centre, np.ones(len(some))])
    rng = np.random.default_rng(0)
    best, most = None, 4
    for tried in range(0, _MAX_ZOOM_SAMPLES, _ZOOM_BATCH):
        if (1 - (most / len(some)) ** 4) ** tried < 1 - _RANSAC["success_prob"]:
            break
        solutions = [
            (pose.Rt, zoom)
            for four in rng.integers(len(some), size=(_ZOOM_BATCH, 4))
            for pose, zoom in zip(
                *poselib.p4pf(some.seen[four], points[four, :3], True), strict=True
            )
            if zooms[0] < zoom < zooms[1]
        ]
        if not solutions:
            continue
        x, y, z = np.moveaxis(
            [[[zoom], [zoom], [1]] * Rt for Rt, zoom in solutions] @ points.T, 1, 0
        )
        squared = (x - z * some.seen[:, 0]) ** 2 + (y - z * some.seen[:, 1]) ** 2
        counts = ((squared < (INLIER_SIGMAS * noise_rad * z) ** 2) & (z > 0)).sum(axis=1)
        if counts.max() > most:
            best, most = solutions[counts.argmax()], counts.max()
    if best is None:
        return None
    (R, t), zoom = np.split(best[0], [3], axis=1), best[1]
    return make_pose(R.T, centre - R.T @ t[:, 0]), zoom


def misfit(
    matches: Matches, T_world_camera: np.ndarray, noise_rad: float, zoom: float = 1.0
) -> np.ndarray:
    """(M,) reprojection errors in sigmas; infinite behind the camera."""
    local = (matches.points - T_world_camera[:3, 3]) @ T_world_camera[:3, :3]
    depth = np.maximum(local[:, 2:], 1e-9)
    error = np.linalg.norm(zoom * local[:, :2] / depth - matches.seen, axis=1)
    return np.where(local[:, 2] > 1e-9, error / noise_rad, np.inf)


class Polished(NamedTuple):
    T_world_camera: np.ndarray
    covariance: np.ndarray  # (6, 6) as in `Hypotheses`, if the matches' errors were independent
    zoom: float
    zoom_sigma: float  # as a share of it


def polish(
    matches: Matches, T_world_camera: np.ndarray, noise_rad: float, zoom: float | None = None
) -> Polished:
    """Robust Gauss-Newton. Given a `zoom` to start from, it solves for the focal length too.

    Unlike poselib's own refinement, it trusts a point less along the ray that it was seen on.
    """
    rotation, position = T_world_camera[:3, :3], T_world_camera[:3, 3]
    share = 1 / np.bincount(matches.spots)[matches.spots]  # a spot is one measurement
    prior = np.diag([*[1e-6] * 6, 1e12 if zoom is None else 1.0])
    zoom = zoom or 1.0
    for _ in range(_POLISH_STEPS):
        local, slack = (matches.points - position) @ rotation, matches.slack @ rotation
        nearness = 1 / np.maximum(local[:, 2], 1e-3)
        projected = local[:, :2] * nearness[:, None]
        (x, y), (u, v) = projected.T, matches.seen.T / zoom
        zero = np.zeros(len(matches))
        # How the projection moves with a step, a turn and a zoom, and then the residual.
        rows = np.array(
            [
                [-nearness, zero, x * nearness, x * y, -1 - x * x, y, x, u - x],
                [zero, -nearness, y * nearness, 1 + y * y, -x * y, -x, y, v - y],
            ]
        )
        smear = (slack[:, :2] - projected * slack[:, 2:]).T * nearness * zoom / noise_rad
        stretch = np.sqrt(1 + (smear**2).sum(axis=0))
        along = (smear[:, None] * rows).sum(axis=0) / (stretch * (stretch + 1))
        rows = (rows - smear[:, None] * along) * zoom / noise_rad
        rows *= np.sqrt(share / (1 + (rows[:, 7] ** 2).sum(axis=0)))  # Cauchy's weights
        normal = rows[0] @ rows[0].T + rows[1] @ rows[1].T
        covariance = np.linalg.inv(normal[:7, :7] + prior)
        step = covariance @ normal[:7, 7]
        position = position + rotation @ step[:3]
        rotation = rotation @ Rotation.from_rotvec(step[3:6]).as_matrix()
        zoom *= float(np.exp(np.clip(step[6], -1, 1)))
    to_world = np.kron(np.eye(2), rotation)
    return Polished(
        make_pose(rotation, position),
        to_world @ covariance[:6, :6] @ to_world.T,
        zoom,
        float(np.sqrt(abs(covariance[6, 6]))),
    )


def _thinned(matches: Matches, most: int) -> Matches:
    return matches.take(np.arange(0, len(matches), 1 + len(matches) // most))
