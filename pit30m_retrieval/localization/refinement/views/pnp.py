"""A camera's pose, and how well it is pinned down, from rays matched to map points."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import poselib
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.poses import make_pose

INLIER_SIGMAS = 3.0
_UNIT_CAMERA = {"model": "SIMPLE_PINHOLE", "width": 2, "height": 2, "params": [1.0, 0.0, 0.0]}
_RANSAC = {"min_iterations": 50, "max_iterations": 1500, "success_prob": 0.999, "seed": 0}
_MAX_RANSAC_MATCHES = 600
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
    some = matches.take(np.arange(0, len(matches), 1 + len(matches) // _MAX_RANSAC_MATCHES))
    centre = np.median(some.points, axis=0)
    options = {**_RANSAC, "max_reproj_error": INLIER_SIGMAS * noise_rad}
    pose, report = poselib.estimate_absolute_pose(
        some.seen, some.points - centre, _UNIT_CAMERA, options, {"max_iterations": 0}
    )
    if report["num_inliers"] < 4 or not np.isfinite(pose.Rt).all():
        return None
    return make_pose(pose.R.T, centre - pose.R.T @ pose.t)


def misfit(matches: Matches, T_world_camera: np.ndarray, noise_rad: float) -> np.ndarray:
    """(M,) reprojection errors in sigmas; infinite behind the camera."""
    local = (matches.points - T_world_camera[:3, 3]) @ T_world_camera[:3, :3]
    depth = np.maximum(local[:, 2:], 1e-9)
    error = np.linalg.norm(local[:, :2] / depth - matches.seen, axis=1)
    return np.where(local[:, 2] > 1e-9, error / noise_rad, np.inf)


def polish(
    matches: Matches, T_world_camera: np.ndarray, noise_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pose by robust Gauss-Newton, and the (3, 3) covariance of its position.

    Unlike poselib's own refinement, it trusts a point less along the ray that it was seen on.
    """
    rotation, position = T_world_camera[:3, :3], T_world_camera[:3, 3]
    share = 1 / np.bincount(matches.spots)[matches.spots]  # a spot is one measurement
    for _ in range(_POLISH_STEPS):
        local, slack = (matches.points - position) @ rotation, matches.slack @ rotation
        nearness = 1 / np.maximum(local[:, 2], 1e-3)
        projected = local[:, :2] * nearness[:, None]
        x, y = projected.T
        zero = np.zeros(len(matches))
        # How the projection moves with a turn and a step of the camera, and then the residual.
        rows = np.array(
            [
                [x * y, -1 - x * x, y, -nearness, zero, x * nearness, matches.seen[:, 0] - x],
                [1 + y * y, -x * y, -x, zero, -nearness, y * nearness, matches.seen[:, 1] - y],
            ]
        )
        smear = (slack[:, :2] - projected * slack[:, 2:]).T * nearness / noise_rad
        stretch = np.sqrt(1 + (smear**2).sum(axis=0))
        along = (smear[:, None] * rows).sum(axis=0) / (stretch * (stretch + 1))
        rows = (rows - smear[:, None] * along) / noise_rad
        rows *= np.sqrt(share / (1 + (rows[:, 6] ** 2).sum(axis=0)))  # Cauchy's weights
        normal = rows[0] @ rows[0].T + rows[1] @ rows[1].T
        covariance = np.linalg.inv(normal[:6, :6] + 1e-6 * np.eye(6))
        step = covariance @ normal[:6, 6]
        position = position + rotation @ step[3:]
        rotation = rotation @ Rotation.from_rotvec(step[:3]).as_matrix()
    return make_pose(rotation, position), rotation @ covariance[3:, 3:] @ rotation.T
