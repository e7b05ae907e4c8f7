"""Telling the ground from what stands on it."""

import numba
import numpy as np

_TRIALS = 64
_SAMPLED_POINTS = 1500
_MAX_TILT_RAD = np.radians(25)
_FIT_TOLERANCE_M = 0.2
_MIN_GROUND_SHARE = 0.1
_FLAT_M = 0.01


def is_flat(points: np.ndarray) -> bool:
    """Whether a scan has no height, as one from a BEV image or a planar scanner."""
    return not len(points) or bool(np.ptp(points[:, 2]) < _FLAT_M)


def remove_ground(points: np.ndarray, tolerance_m: float = 0.5) -> np.ndarray:
    """Drop the points near and below the ground plane. A scan without one is returned whole."""
    plane = find_ground(points)
    return points if plane is None else points[points[:, :3] @ plane[:3] + plane[3] > tolerance_m]


def find_ground(points: np.ndarray) -> np.ndarray | None:
    """The plane (nx, ny, nz, d), normal up, by RANSAC. The same points give the same plane."""
    if len(points) < 3 or is_flat(points):
        return None
    rng = np.random.default_rng(0)
    sample = points[rng.integers(len(points), size=_SAMPLED_POINTS), :3]
    low = sample[sample[:, 2] <= np.median(sample[:, 2])]
    first, second, third = low[rng.integers(len(low), size=(3, _TRIALS))]
    normals = np.cross(second - first, third - first)
    normals *= np.sign(normals[:, 2:]) / np.maximum(np.linalg.norm(normals, axis=1)[:, None], 1e-9)
    planes = np.column_stack([normals, -(normals * first).sum(axis=1)])
    planes = planes[normals[:, 2] > np.cos(_MAX_TILT_RAD)]
    if not len(planes):
        return None
    heights = sample @ planes[:, :3].T + planes[:, 3]
    on, below = _count(heights, heights.dtype.type(_FIT_TOLERANCE_M)) / len(sample)
    # A level cut through walls also meets many points, but it has many below it too.
    support = on - below
    best = support.argmax()
    return planes[best] if support[best] >= _MIN_GROUND_SHARE else None


@numba.njit(cache=True, nogil=True)
def _count(heights: np.ndarray, tolerance_m: float) -> np.ndarray:
    """For each column, how many of the heights are on the plane, and how many well below it."""
    on, below = np.zeros(heights.shape[1], np.int32), np.zeros(heights.shape[1], np.int32)
    for point in range(len(heights)):
        for plane in range(heights.shape[1]):
            on[plane] += abs(heights[point, plane]) < tolerance_m
            below[plane] += heights[point, plane] < -0.5
    return np.stack((on, below))
