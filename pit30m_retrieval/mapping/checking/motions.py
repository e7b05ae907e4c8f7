"""The motion between two frames as their readings show it, against what their poses say."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotation_from_yaw, yaw_of
from pit30m_retrieval.mapping.checking.neighbours import angle_deg

# How far sound poses may be from a measured motion. Nine in ten pairs of the LiDAR and camera
# recordings in docs/results.md stay within these.
_TURN_DEG, _TURN_SHARE = 2.0, 0.1
_STEP_M, _STEP_SHARE = 0.1, 0.07
_DIRECTION_DEG = 15.0
_CLEARLY_OFF, _CLEARLY_BETTER, _MIN_CURED = 1.5, 3.0, 3


@dataclass(frozen=True)
class Motion:
    pair: FrameTable  # two rows
    T_first_second: np.ndarray  # in LiDAR axes, for a camera too
    # What is known besides the turn. Images give a direction, or nothing if they lack parallax.
    known: Literal["step", "planar step", "direction", "nothing"]
    is_sure: bool  # any motion may speak for a usual cause, but only a sure one against all

    def errors(self, stated: np.ndarray) -> tuple[float, float]:
        """Against a stated `T_first_second`: in degrees, and in metres or degrees of direction."""
        measured = self.T_first_second
        if self.known == "planar step":
            measured, stated = _flattened(measured), _flattened(stated)
        turn_deg = float(angle_deg(measured[:3, :3].T @ stated[:3, :3]))
        ours, theirs = measured[:3, 3], stated[:3, 3]
        if self.known == "direction":
            angle = np.arctan2(np.linalg.norm(np.cross(ours, theirs)), ours @ theirs)
            return turn_deg, float(np.degrees(angle)) if theirs.any() else 90.0
        return turn_deg, 0.0 if self.known == "nothing" else float(np.linalg.norm(ours - theirs))

    def misfit(self, stated: np.ndarray) -> float:
        """The larger error, as a multiple of what sound poses may have."""
        return float(np.divide(self.errors(stated), self.allowed).max())

    @cached_property
    def allowed(self) -> tuple[float, float]:
        """The `errors` that sound poses may have."""
        turn_deg = _TURN_DEG + _TURN_SHARE * float(angle_deg(self.T_first_second[:3, :3]))
        step_m = _STEP_M + _STEP_SHARE * float(np.linalg.norm(self.T_first_second[:3, 3]))
        return turn_deg, step_m if self.is_metric else _DIRECTION_DEG

    @property
    def is_metric(self) -> bool:
        return self.known in ("step", "planar step")

    @property
    def is_telling(self) -> bool:
        """A sensor that stands still fits every convention."""
        return self.misfit(np.eye(4)) > 2


def stated_motions(pairs: FrameTable) -> np.ndarray:
    """(P, 4, 4) `T_first_second` by the poses of 2P rows."""
    poses = pairs.sensor_poses("lidar")
    return np.asarray(invert_pose(poses[::2]) @ poses[1::2])


def misfits(motions: Sequence[Motion], pairs: FrameTable) -> np.ndarray:
    stated = stated_motions(pairs)
    return np.array([motion.misfit(T) for motion, T in zip(motions, stated, strict=True)])


def cures(given: np.ndarray, left: np.ndarray) -> bool:
    """Whether a mend leaves most misfits allowed, and many of them clearly smaller."""
    cured = (left <= 1) & (given > np.maximum(_CLEARLY_OFF, _CLEARLY_BETTER * left))
    spoilt = (left > 1) & (given <= 1)
    return mostly_agree(left) and cured.sum() - spoilt.sum() >= max(_MIN_CURED, len(given) / 3)


def mostly_agree(misfits: np.ndarray) -> bool:
    """The rest may have been measured wrongly."""
    return bool((misfits <= 1).mean() >= 2 / 3)


def _flattened(pose: np.ndarray) -> np.ndarray:
    return make_pose(rotation_from_yaw(yaw_of(pose[:3, :3])), pose[:3, 3] * [1, 1, 0])
