"""What a drive's clock and odometry say of the motion from one frame to the next."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses

_RECENT_INTERVALS = 15


@dataclass(frozen=True)
class Motion:
    frames: float  # the time that has passed, in the usual times between frames
    step: complex | None = None  # horizontal, in the odometry's frame
    R_before_after: np.ndarray | None = None


class MotionReader:
    def __init__(self) -> None:
        self._timestamp_s: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=_RECENT_INTERVALS)
        self._odometry: np.ndarray | None = None
        self._R_level_odometry: np.ndarray | None = None

    def read(
        self, found: Hypotheses, timestamp_s: float | None, T_odometry_sensor: np.ndarray | None
    ) -> Motion:
        frames = 1.0
        if timestamp_s is not None and self._timestamp_s not in (None, timestamp_s):
            self._intervals_s.append(abs(timestamp_s - (self._timestamp_s or 0)))
            frames = self._intervals_s[-1] / float(np.median(self._intervals_s))
        self._timestamp_s = timestamp_s
        before, after = self._odometry, T_odometry_sensor
        self._odometry = None if after is None else after.copy()
        if after is not None and self._R_level_odometry is None:
            self._R_level_odometry = _levelling(after, found)
        if before is None or after is None:
            return Motion(frames)
        step = self._levelled(after[:3, 3] - before[:3, 3])
        return Motion(frames, complex(*step[:2]), before[:3, :3].T @ after[:3, :3])

    def alignments(self, found: Hypotheses) -> np.ndarray:
        """The turn from the odometry's frame into the world that each registered pose implies."""
        if self._odometry is None:
            return np.full(len(found), np.nan, complex)
        turns = found.T_world_sensor[:, :3, :3] @ self._levelled(self._odometry[:3, :3]).T
        angles = np.arctan2(turns[:, 1, 0] - turns[:, 0, 1], turns[:, 0, 0] + turns[:, 1, 1])
        return np.where(found.registered, np.cos(angles) + 1j * np.sin(angles), np.nan)

    def _levelled(self, values: np.ndarray) -> np.ndarray:
        return values if self._R_level_odometry is None else self._R_level_odometry @ values


def _levelling(T_odometry_sensor: np.ndarray, found: Hypotheses) -> np.ndarray | None:
    """The rotation that makes the odometry's z point up, if a hypothesis tells where up is."""
    up_in_sensor = found.T_world_sensor[:, 2, :3]
    up_in_sensor = up_in_sensor[np.isfinite(up_in_sensor).all(axis=1)]
    if not len(up_in_sensor):
        return None
    rotation, _ = Rotation.align_vectors([0, 0, 1], T_odometry_sensor[:3, :3] @ up_in_sensor[0])
    return np.asarray(rotation.as_matrix())
