"""From merges between pairs of submaps to one set of coordinates for each group of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.alignment import distance_along, move_by
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.merging.links import Merge, MergeSettings
from pit30m_retrieval.localization.merging.run import BrokenRun

_ITERATIONS = 8
_LOOP_TURN_TOLERANCES = 3


@dataclass(frozen=True, eq=False)
class Joining:
    anchor_of: np.ndarray  # (M,) the largest submap of each one's group; itself if it is alone
    T_anchor_submap: np.ndarray  # (M, 4, 4); with a scale if the run is monocular
    merges: list[Merge]
    contradicted: list[Merge]  # by better merges, and so not used

    def groups(self, run: BrokenRun) -> list[np.ndarray]:
        """The submaps of each group, the one with most frames first."""
        groups = [np.flatnonzero(self.anchor_of == anchor) for anchor in np.unique(self.anchor_of)]
        return sorted(groups, key=lambda group: -run.sizes[group].sum())

    def poses(self, run: BrokenRun) -> np.ndarray:
        """(N, 4, 4) each frame in its group's coordinates, in LiDAR axes; NaN if it is in none."""
        poses = np.full_like(run.T_submap_sensor, np.nan)
        for rows, T_anchor_submap in zip(run.rows, self.T_anchor_submap, strict=True):
            poses[rows] = move_by(T_anchor_submap, run.T_submap_sensor[rows])
        return poses


def join_submaps(run: BrokenRun, merges: Sequence[Merge], settings: MergeSettings) -> Joining:
    """Merges with more links go first. One that closes a loop must fit what is joined so far."""
    anchor_of, placed = np.arange(len(run)), np.tile(np.eye(4), (len(run), 1, 1))
    lengths_m = np.array([distance_along(run.positions(one))[-1] for one in range(len(run))])
    routes_m = sparse.lil_array((len(run), len(run)))
    used, contradicted = [], []
    for merge in sorted(merges, key=lambda merge: (-len(merge.links), merge.tried)):
        source, target = merge.source, merge.target
        own_m = (lengths_m[source] + lengths_m[target]) / 2
        if anchor_of[source] == anchor_of[target]:
            loop_m = own_m + dijkstra(routes_m.tocsr(), directed=False, indices=source)[target]
            joined = np.linalg.inv(placed[target]) @ placed[source]
            metres, degrees = np.median([link.misfit(joined) for link in merge.links], axis=0)
            too_far = metres > settings.allowed_m(loop_m)
            if too_far or degrees > _LOOP_TURN_TOLERANCES * settings.tolerance_deg:
                contradicted.append(merge)
                continue
        else:
            kept, absorbed = anchor_of[target], anchor_of[source]
            move = placed[target] @ merge.T_target_source @ np.linalg.inv(placed[source])
            if run.sizes[absorbed] > run.sizes[kept]:
                kept, absorbed, move = absorbed, kept, np.linalg.inv(move)
            moved = anchor_of == absorbed
            placed[moved], anchor_of[moved] = move @ placed[moved], kept
            routes_m[source, target] = max(own_m, settings.tolerance_m)
        used.append(merge)
    is_free = np.outer(anchor_of != np.arange(len(run)), [True] * 6 + [settings.monocular])
    for _ in range(_ITERATIONS if used else 0):
        placed = _adjust(placed, used, is_free)
    return Joining(anchor_of, placed, used, contradicted)


def _adjust(placed: np.ndarray, merges: Sequence[Merge], is_free: np.ndarray) -> np.ndarray:
    """One Gauss-Newton step that shares the misfit of loops among all links.

    `is_free` is (M, 7): each submap's turn, shift and growth.
    """
    pivots = np.zeros((len(placed), 3))  # on the submaps, whose origins may be far away
    ends = []
    for merge in merges:
        submaps = [merge.source, merge.target]
        poses = placed[submaps]
        points = np.array(merge.anchors()) @ poses[:, :3, :3].swapaxes(1, 2) + poses[:, None, :3, 3]
        pivots[submaps] = points.mean(axis=1)
        ends.append((submaps, points))
    entries, gradient = [], np.zeros(is_free.size)
    for submaps, points in ends:
        source, target = map(_motion_jacobian, points - pivots[submaps, None])
        jacobian, misfit = np.hstack([source, -target]), (points[0] - points[1]).ravel()
        # A misfit is measured against its two submaps' size, or shrinking both would lessen it.
        jacobian[:, [6, 13]] -= misfit[:, None] / 2
        columns = (7 * np.array(submaps)[:, None] + np.arange(7)).ravel()
        gradient[columns] += jacobian.T @ misfit
        entries.append(((jacobian.T @ jacobian).ravel(), columns.repeat(14), np.tile(columns, 14)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    normal = sparse.csc_array((values, (rows, columns)), shape=(len(gradient), len(gradient)))
    free, step = np.flatnonzero(is_free), np.zeros(is_free.shape)
    step.flat[free] = -spsolve(normal[free][:, free], gradient[free])
    linear = Rotation.from_rotvec(step[:, :3]).as_matrix() * np.exp(step[:, 6, None, None])
    moves = make_pose(linear, pivots - np.einsum("mij,mj->mi", linear, pivots) + step[:, 3:6])
    return np.asarray(moves @ placed)


def _motion_jacobian(offsets: np.ndarray) -> np.ndarray:
    """(3K, 7) how K points move for a small turn about their pivot, a shift, and a growth."""
    by_turn = np.cross(np.eye(3), offsets[:, None]).swapaxes(1, 2)
    by_shift = np.broadcast_to(np.eye(3), by_turn.shape)
    return np.concatenate([by_turn, by_shift, offsets[..., None]], axis=2).reshape(-1, 7)
