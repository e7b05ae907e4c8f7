"""Choosing, by pose, the map frames that one is triangulated with."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datasets.common.own_world import MODEL_SPACING
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, FrameTable
from pit30m_retrieval.geometry.poses import invert_pose

MIN_BASELINE_M = 0.04
_MAX_BASELINE_M = 40.0
_MAX_TURN_RAD = np.radians(45)
# Frames are looked up on rings: the nearest ones alone may all be from one wait at a light.
_RINGS_M = np.outer(0.1 * 2.0 ** np.arange(9), np.exp(2j * np.pi * np.arange(8) / 8)).ravel()
_FRAMES_PER_PROBE = 6
_ROW_STEPS = np.array([-16, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 16])
# A reconstruction whose cameras are closer or further apart may be in another unit.
_METRIC_SPACING_M = (0.1, 3.0)
_NEAREST_IN_MODEL = 48


def can_triangulate(frames: FrameTable) -> np.ndarray:
    """(N,) mask of the frames with an image, intrinsics and a full orientation."""
    known = np.isfinite(frames.numbers(*INTRINSICS, *QUATERNION)).all(axis=1)
    return np.asarray(known & frames.filled("image"))


class Partners:
    """The frames around one that look the same way. Each is handed out once."""

    def __init__(
        self, rows: np.ndarray, T_own_other: np.ndarray, same_trip: np.ndarray, metre: float = 1.0
    ) -> None:
        self._rows = rows
        self._T_own_other = T_own_other
        offsets = T_own_other[:, :3, 3]
        self._baselines_m = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
        self._directions = offsets / self._baselines_m[:, None]
        turn_rad = np.arccos(T_own_other[:, 2, 2].clip(-1, 1))
        shortest_m, longest_m = MIN_BASELINE_M * min(metre, 1), _MAX_BASELINE_M * max(metre, 1)
        usable = (self._baselines_m >= shortest_m) & (self._baselines_m <= longest_m)
        # One trip has one light, and poses that agree with each other.
        cost = 1.5 * turn_rad / _MAX_TURN_RAD + 0.7 * ~same_trip
        self._cost = np.where(usable & (turn_rad <= _MAX_TURN_RAD), cost, np.inf)

    def pick(self, baseline_m: float) -> tuple[int, np.ndarray] | None:
        """The row and `T_other_own` of the best frame left at about this distance."""
        cost = self._cost + np.abs(np.log(self._baselines_m / baseline_m))
        if not np.isfinite(cost).any():
            return None
        best = cost.argmin()
        self._cost[best] = np.inf
        self._cost += 0.4 * (self._directions @ self._directions[best]).clip(min=0)
        return int(self._rows[best]), invert_pose(self._T_own_other[best])


class CovisibleFinder:
    def __init__(self, database: Database) -> None:
        self._database = database

    def around(self, row: int) -> Partners:
        """The work is bounded, however dense the map is."""
        count = len(self._database)
        probes = self._database.xy[row] + np.column_stack([_RINGS_M.real, _RINGS_M.imag])
        _, near = self._tree.query(probes, _FRAMES_PER_PROBE, distance_upper_bound=_MAX_BASELINE_M)
        rows, metre = np.union1d(near, row + _ROW_STEPS), 1.0
        if spacing := self._database.frames_at([row]).row(0).get(MODEL_SPACING):
            # A reconstruction may have any scale and any up axis.
            metre, tree = spacing / np.clip(spacing, *_METRIC_SPACING_M), self._tree_in_3d
            rows = np.union1d(rows, tree.query(tree.data[row], _NEAREST_IN_MODEL)[1])
        rows = rows[(rows >= 0) & (rows < count)]
        frames = self._database.frames_at(rows)
        own, usable = np.searchsorted(rows, row), can_triangulate(frames)
        T_world_camera = frames.sensor_poses("image")
        T_own_other = invert_pose(T_world_camera[own]) @ T_world_camera[usable]
        same_trip = frames.trip_ids[usable] == frames.trip_ids[own]
        return Partners(rows[usable], T_own_other, same_trip, metre)

    @cached_property
    def _tree_in_3d(self) -> KDTree:
        return KDTree(self._database.frames_at(np.arange(len(self._database))).xyz)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._database.xy, balanced_tree=False)
