"""The tree of coordinate frames that a bag's `/tf` and `/tf_static` describe."""

from dataclasses import dataclass, field

import numpy as np

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotations_from_quaternions


@dataclass
class TransformHistory:
    """The poses of one frame in its parent."""

    parent: str
    static: bool = False
    times_ns: list[int] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)  # x, y, z, qx, qy, qz, qw

    def add(self, time_ns: int, values: list[float]) -> None:
        if any(values[3:]):  # a filter that has not started publishes zeros
            self.times_ns.append(time_ns)
            self.values.append(values)

    @property
    def moves(self) -> bool:
        """ROS 1 repeats fixed mounts on `/tf`."""
        return not self.static and any(values != self.values[0] for values in self.values)

    def at(self, times_ns: np.ndarray, max_gap_s: float, may_hold: bool = True) -> np.ndarray:
        values = np.reshape(self.values, (-1, 7))
        poses = make_pose(rotations_from_quaternions(values[:, 3:]), values[:, :3])
        if may_hold and len(poses) and not self.moves:
            return np.broadcast_to(poses[-1], (len(times_ns), 4, 4))
        return poses_at(Trajectory(np.array(self.times_ns, np.int64), poses), times_ns, max_gap_s)


@dataclass
class TransformTree:
    max_gap_s: float
    links: dict[str, TransformHistory] = field(default_factory=dict)  # by child frame

    def ancestry(self, frame: str) -> list[str]:
        """The frame, its parent, and so on up to the root."""
        chain = [frame]
        while (link := self.links.get(chain[-1])) and link.parent not in chain:
            chain.append(link.parent)
        return chain

    def between(self, target: str, source: str, times_ns: np.ndarray) -> np.ndarray | None:
        """(N, 4, 4) `T_target_source`, or None if nothing links the two."""
        above_target = self.ancestry(target)
        shared = next((frame for frame in self.ancestry(source) if frame in above_target), None)
        if shared is None:
            return None
        T_shared_target, T_shared_source = (self._up(f, shared, times_ns) for f in (target, source))
        return invert_pose(T_shared_target) @ T_shared_source

    def _up(self, frame: str, ancestor: str, times_ns: np.ndarray) -> np.ndarray:
        poses = np.broadcast_to(np.eye(4), (len(times_ns), 4, 4))
        while frame != ancestor:
            poses = self.links[frame].at(times_ns, self.max_gap_s) @ poses
            frame = self.links[frame].parent
        return poses
