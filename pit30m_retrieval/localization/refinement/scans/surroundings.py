"""Filling in what a map frame did not see, from the frames that were recorded around it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.geometry.voxels import thin
from pit30m_retrieval.localization.refinement.scans.pairs import planar, sight
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_NEARBY_ROWS = 100
_NEIGHBOURS = 6
_WITHIN_REACHES = 0.5
_AMPLE_OVERLAP = 1 / 3  # of the circle
_MIN_AGREEMENT = 0.3  # about what two unrelated scans reach
_SAME_STOREY_M = 1.5
_ABSENT = 0.1  # a density below which the frame lacks a column

# A row's scan and the pose of its level frame, given the row and its sensor's pose.
FetchRow = Callable[[int, np.ndarray], tuple[Scan, np.ndarray]]


def may_miss_each_other(query: Scan, target: Scan) -> bool:
    """Whether two scans from one spot could share little, as they look different ways."""
    view = sight.field_of_view(target)
    return view < 1 and view + sight.field_of_view(query) - 1 < _AMPLE_OVERLAP


def frames_around(database: Database, row: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows recorded around one, their poses, and its own place among them."""
    rows = np.arange(max(0, row - _NEARBY_ROWS), min(len(database), row + _NEARBY_ROWS + 1))
    return rows, database.frames_at(rows).sensor_poses("lidar"), row - rows[0]


def are_near(poses: np.ndarray, own: int, within_m: float) -> np.ndarray:
    """A mask of the poses within this distance of one of them, and on its storey."""
    x, y, z = np.nan_to_num(poses[:, :3, 3] - poses[own, :3, 3]).T
    return np.asarray((np.hypot(x, y) < within_m) & (np.abs(z) < _SAME_STOREY_M))


def with_surroundings(database: Database, row: int, fetch: FetchRow) -> Scan:
    """A neighbour that contradicts the frame is left out, so poor poses cost only the filling."""
    rows, poses, own = frames_around(database, row)
    scan, T_world_level = fetch(row, poses[own])
    if not (scan.usable and np.isfinite(T_world_level).all()):
        return scan
    density = planar.Density.of(scan, 2 * scan.cell_m)
    added, neighbours = [], []
    for index in _other_views(scan, poses, own):
        other, T_world_other = fetch(int(rows[index]), poses[index])
        if not (other.usable and np.isfinite(T_world_other).all()):
            continue
        T_level_other = invert_pose(T_world_level) @ T_world_other
        pose = planar.from_matrix(T_level_other)
        matched, seen, _ = planar.explained(other.footprint, density, pose)
        if matched >= _MIN_AGREEMENT * seen - 1:
            columns = other.footprint.copy()
            columns[:, :2] = columns[:, :2] @ T_level_other[:2, :2].T + pose[:2]
            added.append(columns[planar.density_at(columns, density) < _ABSENT])
            neighbours.append((other, T_level_other))
    if not neighbours:
        return scan
    footprint = thin(np.vstack([scan.footprint, *added]), scan.cell_m, axes=2)
    reach_m = max(scan.reach_m, *(other.reach_m for other, _ in neighbours))
    return replace(scan, footprint=footprint, reach_m=reach_m, neighbours=tuple(neighbours))


def _other_views(scan: Scan, poses: np.ndarray, own: int) -> list[int]:
    """The nearby poses that look at the most different spots, by farthest-point sampling."""
    offsets = np.nan_to_num(poses[:, :3, 3] - poses[own, :3, 3])
    looked_at = np.append(scan.footprint[:, :2].mean(axis=0), 0) @ scan.R_level_sensor
    spots = offsets + np.nan_to_num(poses[:, :3, :3] @ looked_at)
    apart_m = np.where(are_near(poses, own, _WITHIN_REACHES * scan.reach_m), np.inf, 0)
    chosen = [own]
    for _ in range(_NEIGHBOURS):
        apart_m = np.minimum(apart_m, np.linalg.norm(spots - spots[chosen[-1]], axis=1))
        if apart_m.max() > scan.cell_m:
            chosen.append(int(apart_m.argmax()))
    return chosen[1:]
