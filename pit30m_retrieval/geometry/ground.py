"""Telling the ground from what stands on it."""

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
    # A level cut through walls also meets many points, but it has many below it too.
    support = (np.abs(heights) < _FIT_TOLERANCE_M).mean(axis=0) - (heights < -0.5).mean(axis=0)
    best = support.argmax()
    return planes[best] if support[best] >= _MIN_GROUND_SHARE else None
