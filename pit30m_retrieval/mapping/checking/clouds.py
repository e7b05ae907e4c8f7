"""Loading a frame's cloud, and plain measures of clouds."""

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.checking.neighbours import pair_in

_SAMPLED_POINTS = 5000
_STEP_RANGES, _MAX_STEP_M = 0.25, 3.0  # far enough to tell, near enough to overlap
_SAME_POINT_RANGES = 0.04
_PLANE_TRIALS, _ON_PLANE_RANGES, _MIN_OFF_PLANE = 64, 0.015, 0.1
_NO_RETURN_M = 0.1  # drivers put such points at the origin


def points_of(frames: FrameTable, row: int) -> np.ndarray | None:
    try:
        return load_reading(frames.row(row), "lidar")
    except UnreadableFrameError:
        return None


def thinned(points: np.ndarray) -> np.ndarray:
    """(N, 3) float64. The rows are drawn at random, as a stride could keep to a few beams."""
    if len(points) > _SAMPLED_POINTS:
        points = points[np.random.default_rng(0).choice(len(points), _SAMPLED_POINTS, False)]
    return points[:, :3].astype(np.float64)


def usual_range_m(points: np.ndarray) -> float:
    ranges_m = np.linalg.norm(thinned(points), axis=1)
    ranges_m = ranges_m[ranges_m > _NO_RETURN_M]
    return float(np.median(ranges_m)) if len(ranges_m) else 1.0


def scan_pair(stretch: FrameTable, range_m: float, turn_deg: float) -> FrameTable:
    return pair_in(stretch, min(_STEP_RANGES * range_m, _MAX_STEP_M), turn_deg)


def overlap(first: np.ndarray, second: np.ndarray, pose: np.ndarray, range_m: float) -> float:
    """The share of the second cloud that `T_first_second` puts on the first."""
    moved = _off_main_plane(thinned(second)[::3], range_m) @ pose[:3, :3].T + pose[:3, 3]
    near_m = _SAME_POINT_RANGES * range_m
    gaps_m, _ = KDTree(thinned(first)).query(moved, distance_upper_bound=near_m)
    return float(np.isfinite(gaps_m).mean())


def _off_main_plane(points: np.ndarray, range_m: float) -> np.ndarray:
    """The beams' rings on the ground follow the sensor, and so would speak for no motion.

    Which way is up may be the very thing in doubt, so the plane may have any tilt.
    """
    corners = points[np.random.default_rng(0).integers(len(points), size=(3, _PLANE_TRIALS))]
    normals = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    heights = np.abs(points @ normals.T - (normals * corners[0]).sum(axis=1))
    on_plane = heights < _ON_PLANE_RANGES * range_m * np.linalg.norm(normals, axis=1)
    off = ~on_plane[:, on_plane.sum(axis=0).argmax()]
    return points[off] if off.mean() > _MIN_OFF_PLANE else points  # a planar scan stays whole
