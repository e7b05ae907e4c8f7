"""Poses and angles.

`T_a_b` (4 x 4, float64) maps points from frame b to frame a, and `R_a_b` is its rotation. The
world is metric with z up. LiDAR axes: x forward, y left, z up. Camera axes: x right, y down,
z forward. Quaternions are (x, y, z, w). Yaw turns counter-clockwise from the world's +x.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

# A camera that looks along the LiDAR's forward axis.
R_LIDAR_CAMERA = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def wrap_angle(angle_rad: ArrayLike) -> np.ndarray:
    """The same angle in [-pi, pi)."""
    return (np.asarray(angle_rad) + np.pi) % (2 * np.pi) - np.pi


def rotation_from_yaw(yaw_rad: ArrayLike) -> np.ndarray:
    """(...) angles to (..., 3, 3) turns about z."""
    cos, sin = np.cos(yaw_rad), np.sin(yaw_rad)
    zero = 0.0 * cos
    entries = [cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1]
    return np.stack(entries, axis=-1).reshape(*np.shape(cos), 3, 3)


def yaw_of(R_world_lidar: np.ndarray) -> np.ndarray:
    """The direction of the forward axis, for (..., 3, 3) rotations in LiDAR axes."""
    return np.arctan2(R_world_lidar[..., 1, 0], R_world_lidar[..., 0, 0])


def rotations_from_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """(N, 4) to (N, 3, 3). A row of NaN, an unknown orientation, stays NaN."""
    known = np.isfinite(quaternions).all(axis=1)
    rotations = np.full((len(quaternions), 3, 3), np.nan)
    if known.any():
        rotations[known] = Rotation.from_quat(quaternions[known]).as_matrix()
    return rotations


def quaternions_from_rotations(rotations: np.ndarray) -> np.ndarray:
    """(N, 3, 3) to (N, 4), with w >= 0. A rotation of NaN stays NaN."""
    known = np.isfinite(rotations).all(axis=(1, 2))
    quaternions = np.full((len(rotations), 4), np.nan)
    if known.any():
        quaternions[known] = Rotation.from_matrix(rotations[known]).as_quat(canonical=True)
    return quaternions


def make_pose(rotation: np.ndarray, translation: ArrayLike) -> np.ndarray:
    """(..., 3, 3) and (..., 3) to (..., 4, 4)."""
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = translation
    pose[..., 3, 3] = 1.0
    return pose


def invert_pose(T_a_b: np.ndarray) -> np.ndarray:
    R_b_a = np.swapaxes(T_a_b[..., :3, :3], -1, -2)
    return make_pose(R_b_a, -(R_b_a @ T_a_b[..., :3, 3:])[..., 0])
