"""Poses and readings at the times of other readings."""

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import make_pose

_SAME_TIME_S = 0.002  # covers times that were rounded on their way through text


def rows_or_nan(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`values[indices]`, with NaN for an index of -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[indices]


def poses_at(trajectory: Trajectory, wanted_ns: np.ndarray, max_gap_s: float = 1.0) -> np.ndarray:
    """(N, 4, 4) interpolated poses; NaN outside the trajectory and within its longer gaps."""
    assert trajectory.timestamp_ns is not None
    valid = np.flatnonzero(np.isfinite(trajectory.T_world_sensor[:, :3, 3]).all(axis=1))
    known_ns, first = np.unique(trajectory.timestamp_ns[valid], return_index=True)
    known = trajectory.T_world_sensor[valid[first]]
    result = rows_or_nan(known, nearest_time(known_ns, wanted_ns, _SAME_TIME_S * 1e9))
    if len(known) < 2:
        return result
    after = np.searchsorted(known_ns, wanted_ns).clip(1, len(known) - 1)
    gap_ns = known_ns[after] - known_ns[after - 1]
    share = (wanted_ns - known_ns[after - 1]) / gap_ns
    inside = (share > 0) & (share < 1) & (gap_ns <= max_gap_s * 1e9)
    result[inside] = _blend(known[after[inside] - 1], known[after[inside]], share[inside, None])
    return result


def _blend(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    rotations = start[:, :3, :3].transpose(0, 2, 1) @ end[:, :3, :3]
    if (known := np.isfinite(rotations).all(axis=(1, 2))).any():
        turn = Rotation.from_matrix(rotations[known]).as_rotvec() * share[known]
        rotations[known] = start[known, :3, :3] @ Rotation.from_rotvec(turn).as_matrix()
    return make_pose(rotations, (1 - share) * start[:, :3, 3] + share * end[:, :3, 3])
