"""The tree of coordinate frames that a bag's `/tf` and `/tf_static` describe."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.readers.rosbag.clocks import Stamps
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotations_from_quaternions

_LASTING_WORLDS = {"map", "world", "earth", "ecef", "utm", "enu", "ned", "global"}
_LASTING_WORLDS |= {"mocap", "vicon", "optitrack", "qualisys"}


def is_odometry(frame: str) -> bool:
    """A frame that starts anew with each recording, as `odom` and LOAM's `camera_init` do."""
    return "odom" in frame.lower() or "init" in _words(frame)


def is_lasting(frame: str) -> bool:
    """A frame that is the same place in every recording."""
    return bool(_words(frame) & _LASTING_WORLDS) and not is_odometry(frame)


def _words(frame: str) -> set[str]:
    return set(re.split(r"[^a-z]", frame.lower()))


@dataclass
class TransformHistory:
    """The poses of one frame in its parent."""

    parent: str
    static: bool = False
    stamps: Stamps = field(default_factory=Stamps)
    values: list[list[float]] = field(default_factory=list)  # x, y, z, qx, qy, qz, qw

    def add(self, header: Any, received_ns: int, values: list[float]) -> None:
        if any(values[3:]):  # a filter that has not started publishes zeros
            self.stamps.add(header, received_ns)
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
        return poses_at(Trajectory(self.stamps.times_ns, poses), times_ns, max_gap_s)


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

    def world_above(self, frame: str) -> str:
        """The root, unless that is the earth's centre, whose z is not up."""
        chain = self.ancestry(frame)
        centred = len(chain) > 1 and bool(_words(chain[-1]) & {"earth", "ecef"})
        return chain[-2] if centred and is_lasting(chain[-2]) else chain[-1]

    def moves_in(self, world: str, frame: str) -> bool:
        chain = self.ancestry(frame)
        return world in chain and any(self.links[f].moves for f in chain[: chain.index(world)])

    def is_anchored(self, frame: str) -> bool:
        """Many robots put `odom` at the origin of `map`, though nothing has localized them."""
        links = [self.links[child] for child in self.ancestry(frame)[:-1] if is_odometry(child)]
        anchors = [link for link in links if is_lasting(link.parent)]
        return all(np.reshape(link.values, (-1, 7))[:, :3].any() for link in anchors)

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
            link = self.links[frame]
            if self._corrects_odometry(frame):
                known_ns = link.stamps.times_ns
                poses = link.at(times_ns.clip(known_ns.min(), known_ns.max()), math.inf) @ poses
            else:
                poses = link.at(times_ns, self.max_gap_s) @ poses
            frame = link.parent
        return poses

    def _corrects_odometry(self, frame: str) -> bool:
        """Such a link changes slowly, and a localizer may publish it only now and then."""
        link = self.links[frame]
        has_body = any(other.parent == frame and other.moves for other in self.links.values())
        is_body = not has_body and frame.rpartition("/")[2] not in ("odom", "camera_init")
        return is_odometry(frame) and is_lasting(link.parent) and link.moves and not is_body
