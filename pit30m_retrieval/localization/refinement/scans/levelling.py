"""Turning a scan so that its z axis points away from the ground."""

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.ground import find_ground

_UP = np.array([0.0, 0.0, 1.0])
_SAME_UP = np.cos(np.radians(8))
_SAMPLED_POINTS = 3000
_ON_GROUND_M = 0.15


def level(points: np.ndarray, up: np.ndarray | None) -> tuple[np.ndarray, float]:
    """`R_level_sensor`, and the sensor's height over the ground: NaN if none is seen.

    The ground is sought below the sensor's z axis, and below `up`, a guess in the sensor's axes.
    """
    sample = points[:: 1 + len(points) // _SAMPLED_POINTS, :3].astype(np.float64)
    guesses = [_UP] if up is None or up @ _UP > _SAME_UP else [up, _UP]
    planes = [plane for guess in guesses if (plane := _ground_below(sample, guess)) is not None]
    if not planes:
        return _upright(guesses[0]), np.nan
    plane = max(planes, key=lambda plane: _on(plane, sample).sum())
    return _upright(plane[:3]), float(plane[3])


def _ground_below(points: np.ndarray, up: np.ndarray) -> np.ndarray | None:
    R_guess_sensor = _upright(up)
    if (plane := find_ground(points @ R_guess_sensor.T)) is None:
        return None
    plane = np.append(plane[:3] @ R_guess_sensor, plane[3])
    for _ in range(2):  # RANSAC's plane rests on three points only
        if len(ground := points[_on(plane, points)]) < 3:
            return None
        normal = np.linalg.eigh(np.cov(ground.T))[1][:, 0]
        normal *= np.copysign(1, normal @ up)
        plane = np.append(normal, -normal @ ground.mean(axis=0))
    return plane


def _on(plane: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(points @ plane[:3] + plane[3]) < _ON_GROUND_M)


def _upright(up: np.ndarray) -> np.ndarray:
    """The rotation that takes `up` to z, and keeps the x axis heading along x."""
    x, y, z = up
    pitch, roll = np.arctan2(-x, np.hypot(y, z)), np.arctan2(y, z)
    return np.asarray(Rotation.from_euler("xy", [roll, pitch]).as_matrix())
