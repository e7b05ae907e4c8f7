"""A planar laser's map frames, joined into one plan, and how well a scan's beams agree with it.

Two single scans share little, so a corridor that merely looks alike fits as well as the right one.
A plan knows every wall and all the free space around, and so it contradicts the wrong place.
"""

from typing import NamedTuple

import numba
import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.geometry.voxels import thin
from pit30m_retrieval.localization.refinement.scans.pairs import planar, sight
from pit30m_retrieval.localization.refinement.scans.pairs.surface import moved
from pit30m_retrieval.localization.refinement.scans.scan import NO_RETURN_M
from pit30m_retrieval.localization.refinement.scans.surroundings import (
    FetchRow,
    are_near,
    frames_around,
)

_PIXEL_M = 0.1  # about the error of a SLAM system's poses indoors
_HALF_PX, _FRAMES_WITHIN_PX = 256, 200
_SHORT_PX = 2  # a beam frees the space up to this far from its end
_WALL, _NO_WALL = 0.5, 0.05  # a lone return gives a density of 1
_SOLID, _OPEN = 1, -1
_CONFLICT = 2.0  # what a contradiction costs; it parted right from wrong better than 0 or 1
_NEAR_PX = 30  # beyond this the beams spread, and each stands for more wall
_MIN_SOLID_SHARE = 0.5  # of the returns; real maps keep it with pose errors of 0.1 m, not 0.3 m


class FloorPlan(NamedTuple):
    """In the level frame of the map frame at its centre."""

    walls: planar.Density
    passes: np.ndarray  # how many of the map's beams crossed each pixel
    states: np.ndarray  # solid where beams end rather than pass, and open away from all returns


class Beams:
    """A planar query. Its footprint stops short of the far wall that pins it in a corridor."""

    def __init__(self, points: np.ndarray, reach_m: float) -> None:
        self.pixel_m = _PIXEL_M * max(1, round(reach_m / (_HALF_PX * _PIXEL_M)))
        ranges_m = np.hypot(*points[:, :2].T)
        returns = points[(ranges_m > NO_RETURN_M) & (ranges_m < _HALF_PX * self.pixel_m), :2]
        self.ends = thin(np.column_stack([returns, np.ones(len(returns))]), self.pixel_m, axes=2)
        weights = np.sqrt(np.maximum(np.hypot(*self.ends[:, :2].T), _NEAR_PX * self.pixel_m))
        self._weights = weights / weights.sum()

    def agreement(self, plan: FloorPlan, pose: np.ndarray) -> tuple[float, float]:
        """A score of at most 1, and the number of beams that end on a wall.

        A beam contradicts the plan if it ends in free space, or beyond a wall. One that ends where
        the map has not looked counts for nothing.
        """
        ends = moved(self.ends, planar.as_matrix(pose))
        on = np.minimum(planar.density_at(ends, plan.walls) / _WALL, 1)
        free, through = _trace(plan, pose[:2] / self.pixel_m, ends[:, :2] / self.pixel_m)
        each = on * (1 - through) - _CONFLICT * (1 - on) * np.maximum(free, through)
        return float(self._weights @ each), float(on.sum())


def floor_plan(database: Database, row: int, pixel_m: float, fetch: FetchRow) -> FloorPlan | None:
    """None unless the frame is a planar scan, and the poses around it are exact enough to join."""
    rows, poses, own = frames_around(database, row)
    scan, T_world_level = fetch(row, poses[own])
    if not (sight.is_planar(scan) and np.isfinite(T_world_level).all()):
        return None
    T_level_world = invert_pose(T_world_level)
    near = are_near(poses, own, _FRAMES_WITHIN_PX * pixel_m)
    parts, passes = [], np.zeros((2 * _HALF_PX + 1,) * 2, np.float32)
    for other, pose in zip(rows[near].tolist(), poses[near], strict=True):
        neighbour, T_world_other = fetch(other, pose)
        if not len(neighbour.cloud) and np.isfinite(T := T_level_world @ T_world_other).all():
            parts.append(moved(neighbour.footprint, planar.as_matrix(planar.from_matrix(T))))
            _count_passes(passes, T[:2, 3] / pixel_m, parts[-1][:, :2] / pixel_m)
    ends = np.vstack(parts, dtype=np.float32)
    ends[:, 2] = 1
    hits = planar.blurred(ends, pixel_m, _HALF_PX)
    solid = hits > _WALL * (1 + passes)
    if hits[solid].sum() <= _MIN_SOLID_SHARE * hits.sum():
        return None
    states = np.int8(_SOLID) * solid + np.int8(_OPEN) * (hits < _NO_WALL)
    image = planar.blurred(thin(ends, pixel_m, axes=2), pixel_m, _HALF_PX)
    walls = planar.Density(image, pixel_m, scan.reach_m, sight.horizon(scan))
    return FloorPlan(walls, passes, states)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _pixel(origin: np.ndarray, x: float, y: float, share: float) -> tuple[int, int]:
    """Along a beam. What lies beyond the plan is put on its rim."""
    row = int(origin[0] + share * x + _HALF_PX + 0.5)
    column = int(origin[1] + share * y + _HALF_PX + 0.5)
    return min(max(row, 0), 2 * _HALF_PX), min(max(column, 0), 2 * _HALF_PX)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _count_passes(passes: np.ndarray, origin: np.ndarray, ends: np.ndarray) -> None:
    for x, y in ends - origin:
        length = np.hypot(x, y)
        for step in range(int(length) - _SHORT_PX):
            passes[_pixel(origin, x, y, step / length)] += 1


@numba.njit(cache=True, nogil=True, fastmath=True)
def _trace(plan: FloorPlan, origin: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each beam, from 0 to 1: whether it ends in free space, and whether it crossed a wall."""
    found = np.zeros((2, len(ends)))
    for beam, (x, y) in enumerate(ends - origin):
        length, entered = np.hypot(x, y), False
        for step in range(int(length) - _SHORT_PX):
            state = plan.states[_pixel(origin, x, y, step / length)]
            entered |= state == _SOLID
            if entered and state == _OPEN:  # a beam that grazes a wall never gets clear of it
                found[1, beam] = 1
                break
        row, column = _pixel(origin, x, y, 1.0)
        if min(row, column) > 0 and max(row, column) < 2 * _HALF_PX:
            crossed = plan.passes[row - 1 : row + 2, column - 1 : column + 2].sum()
            found[0, beam] = min(crossed / 6, 1)  # two beams through the pixels around it
    return found
