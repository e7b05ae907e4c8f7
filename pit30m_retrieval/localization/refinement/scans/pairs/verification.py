"""Finishing a pose in 6-DoF, and checking it against the points themselves."""

from typing import NamedTuple

import numba
import numpy as np
import small_gicp

from pit30m_retrieval.geometry.poses import invert_pose, yaw_of
from pit30m_retrieval.localization.refinement.scans.pairs.surface import Surface, moved

# The reach of a correspondence and the step at which to stop, in cells. The first stage finds
# height and tilt; the second leaves out what has moved since the map was made.
_FIRST_STAGE, _LAST_STAGE = (4.0, 0.2), (1.5, 0.02)
_SPARSE_POINTS = 1500  # with fewer, a scan's normals follow its rings, so the target's alone count
_MAX_POLISH_CELLS = 6
_GRID, _LAYERS = 128, 64  # of the voxels that vote on the height, each two cells wide
_NEAR_CELLS, _EXACT_CELLS, _CLEAR_CELLS = 1.5, 0.4, 3.0


class Check(NamedTuple):
    """Of the points that stand. Those that the other scan could not see are no fault."""

    T_target_source: np.ndarray  # between the level frames
    overlap: float  # the share of the source's points that lie on the target
    agreement: float  # the same, of those that the target could see
    exact: float  # the share of those on the target that are right on its surface
    conflict: float  # the share of either scan's points that the other saw through

    @property
    def score(self) -> float:
        return float(np.sqrt(self.overlap * self.agreement) * (1 - self.conflict) ** 2)


def verify(source: Surface, target: Surface, T: np.ndarray, cell_m: float) -> Check:
    overlap, agreement, exact, conflict = _compare(source, target, T, cell_m)
    *_, conflict_back = _compare(target, source, invert_pose(T), cell_m)
    return Check(T, overlap, agreement, exact, (conflict + conflict_back) / 2)


def _compare(own: Surface, other: Surface, T: np.ndarray, cell_m: float) -> list[float]:
    """The shares of a `Check`, one way round."""
    points = moved(own.points[own.sample], T)
    rows, apart_m = other.nearest(points)
    near = apart_m < _NEAR_CELLS * max(cell_m, other.spacing_m)
    # Without normals, half the distance to a point stands in for that to its surface.
    off_m = (
        apart_m / 2 if own.flat else ((points - other.points[rows]) * other.normals[rows]).sum(1)
    )
    on, exact = near.sum(), (np.abs(off_m[near]) < _EXACT_CELLS * cell_m).sum()
    clear = other.clearance_m(points[~near]) / cell_m
    in_sight, seen_through = (clear > -_CLEAR_CELLS).sum(), (clear > _CLEAR_CELLS).sum()
    wholes = np.array([len(points), on + in_sight, on, on + seen_through])
    return list(map(float, np.array([on, on, exact, seen_through]) / (wholes + 1)))


def polish(source: Surface, target: Surface, planar: np.ndarray, cell_m: float) -> np.ndarray:
    """From the footprints' pose `planar`. One thread gives the same answer every time."""
    guess = planar.copy()
    own, other = (points / (2 * cell_m) for points in (moved(source.points, planar), target.points))
    votes = _height_votes(own, source.kinds, other, target.kinds)
    guess[2, 3] += 2 * cell_m * (votes.argmax() - _LAYERS // 2) if votes.any() else 0
    T = guess
    last = "PLANE_ICP" if len(source.points) < _SPARSE_POINTS else "GICP"
    for method, reach, step in (("GICP", *_FIRST_STAGE), (last, *_LAST_STAGE)):
        T = small_gicp.align(
            target.cloud,
            source.cloud,
            target.tree,
            T,
            registration_type=method,
            max_correspondence_distance=reach * cell_m,
            max_iterations=10,
            rotation_epsilon=step * cell_m / 10,
            translation_epsilon=step * cell_m,
        ).T_target_source
    # Farther than this, GICP has slipped from the pose that was weighed against its rivals.
    near = np.hypot(*(T - guess)[:2, 3]) < _MAX_POLISH_CELLS * cell_m
    return T if near and np.cos(yaw_of(T[:3, :3]) - yaw_of(guess[:3, :3])) > 0.99 else guess


@numba.njit(cache=True, nogil=True)
def _height_votes(
    source: np.ndarray, source_kinds: np.ndarray, target: np.ndarray, target_kinds: np.ndarray
) -> np.ndarray:
    """For each lift of the source, how many of its points land on a surface of their kind."""
    filled, votes = np.zeros((_GRID, _GRID, 2 * _LAYERS), np.uint8), np.zeros(_LAYERS, np.int32)
    for point, (x, y, z) in enumerate(target):
        if max(abs(x), abs(y)) < _GRID // 2 and abs(z) < _LAYERS:
            filled[int(x + _GRID // 2), int(y + _GRID // 2), int(z + _LAYERS)] |= target_kinds[
                point
            ]
    for point, (x, y, z) in enumerate(source):
        if max(abs(x), abs(y)) < _GRID // 2 and abs(z) < _LAYERS // 2:
            column = filled[int(x + _GRID // 2), int(y + _GRID // 2), int(z + _LAYERS // 2) :]
            for lift in range(_LAYERS):
                votes[lift] += column[lift] & source_kinds[point] > 0
    return votes
