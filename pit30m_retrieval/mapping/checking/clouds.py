"""Loading a frame's cloud, and plain measures of clouds."""

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.checking.neighbours import pair_in

_SAMPLED_POINTS = 5000
_STEP_RANGES, _MAX_STEP_M = 0.25, 3.0  # far enough to tell, near enough to overlap
_SAME_POINT_RANGES = 0.04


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
    return float(np.median(ranges_m[ranges_m > 0])) if ranges_m.any() else 1.0


def scan_pair(stretch: FrameTable, range_m: float, turn_deg: float) -> FrameTable:
    return pair_in(stretch, min(_STEP_RANGES * range_m, _MAX_STEP_M), turn_deg)


def overlap(first: np.ndarray, second: np.ndarray, pose: np.ndarray, range_m: float) -> float:
    """The share of the second cloud that `T_first_second` puts on the first."""
    moved = thinned(second)[::5] @ pose[:3, :3].T + pose[:3, 3]
    near_m = _SAME_POINT_RANGES * range_m
    gaps_m, _ = KDTree(thinned(first)).query(moved, distance_upper_bound=near_m)
    return float(np.isfinite(gaps_m).mean())
