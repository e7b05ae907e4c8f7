"""Which submaps are adjacent: by time, by descriptors, by both, and in truth.

A rule is an (M, M) matrix of distances. Two submaps are adjacent at any threshold that reaches
theirs.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat
from scipy.spatial import KDTree

from pit30m_retrieval.geometry.alignment import angle_between_deg
from pit30m_retrieval.settings import FROM_CONF, Settings

_FRAMES_PER_QUERY = 64


class CombinedRule(Settings, conf="merge_submaps.combined"):
    time_s: NonNegativeFloat = FROM_CONF
    relax_time: Annotated[float, Field(ge=1)] = FROM_CONF
    relax_descriptor: Annotated[float, Field(ge=1)] = FROM_CONF

    def distances(self, time_s: np.ndarray, descriptor: np.ndarray) -> np.ndarray:
        """The descriptor threshold from which each pair is adjacent; 0 if time alone suffices."""
        soon = time_s < self.relax_time * self.time_s
        relaxed = np.where(soon, descriptor / self.relax_descriptor, descriptor)
        return np.where(time_s < self.time_s, 0, relaxed)


def time_distances(timestamp_ns: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
    """Seconds from the end of one submap to the start of the other; 0 if they overlap in time."""
    starts = np.array([timestamp_ns[own].min() for own in rows])
    ends = np.array([timestamp_ns[own].max() for own in rows])
    gaps_ns = starts[None] - ends[:, None]
    return np.asarray(np.maximum(gaps_ns, gaps_ns.T).clip(min=0) / 1e9)


def true_adjacency(poses: Sequence[np.ndarray], radius_m: float, angle_deg: float) -> np.ndarray:
    """(M, M) mask, from each submap's true poses: two frames are both this near and this alike.

    A frame without an orientation may face any way.
    """
    adjacent = np.eye(len(poses), dtype=bool)
    trees = [KDTree(own[:, :3, 3]) for own in poses]
    lows, highs = np.array([(tree.mins, tree.maxes) for tree in trees]).swapaxes(0, 1)
    apart = (lows[:, None] - highs[None] > radius_m).any(axis=2)
    for first, second in np.argwhere(np.triu(~(apart | apart.T), k=1)):
        adjacent[first, second] = adjacent[second, first] = _meet(
            poses[first], poses[second], trees[second], radius_m, angle_deg
        )
    return adjacent


def _meet(
    poses: np.ndarray, others: np.ndarray, tree: KDTree, radius_m: float, angle_deg: float
) -> bool:
    near = poses[tree.query(poses[:, :3, 3])[0] <= radius_m]
    for start in range(0, len(near), _FRAMES_PER_QUERY):
        some = near[start : start + _FRAMES_PER_QUERY]
        pairs = KDTree(some[:, :3, 3]).sparse_distance_matrix(tree, radius_m, output_type="ndarray")
        turns_deg = angle_between_deg(some[pairs["i"], :3, :3], others[pairs["j"], :3, :3])
        if not (turns_deg > angle_deg).all():
            return True
    return False
