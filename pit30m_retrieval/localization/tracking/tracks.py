"""Kalman filters for the places where a vehicle may be, one for each account of its drive.

A state is three complex numbers: the position, the velocity, and the turn and scale that take a
step of the odometry into the world. So the filter is linear, and needs no heading to start from.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

POSITION, VELOCITY, ALIGNMENT = range(3)

_START_SPEED = 10.0  # metres a second; or a frame, where there are no timestamps
_ACCELERATION = 3.0  # what the velocity may change by in one such unit of time
_MANOEUVRE_SHARE = 0.3  # and by this share of itself
_ODOMETRY_SHARE = 0.03  # of a step, that is noise
_ODOMETRY_DRIFT = 0.005  # of the alignment, over one metre
_ALIGNMENT_SIGMA = 0.03  # after a registered pose


@dataclass(frozen=True)
class Tracks:
    state: np.ndarray  # (N, 3) complex
    covariance: np.ndarray  # (N, 3, 3) complex; the diagonal holds variances along one axis
    T_world_sensor: np.ndarray  # (N, 4, 4), for the height and the orientation
    weight: np.ndarray  # (N,)
    support: np.ndarray  # (N,) the best that it had lately

    @classmethod
    def start(cls, T_world_sensor: np.ndarray, variance: np.ndarray) -> Self:
        count = len(variance)
        state, covariance = np.zeros((count, 3), complex), np.zeros((count, 3, 3), complex)
        state[:, POSITION] = T_world_sensor[:, :2, 3] @ [1, 1j]
        covariance[:] = np.diag([0, _START_SPEED**2, 0.5])
        covariance[:, POSITION, POSITION] = variance
        return cls(state, covariance, T_world_sensor, np.zeros(count), np.zeros(count))

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def position(self) -> np.ndarray:
        return self.state[:, POSITION]

    @property
    def variance(self) -> np.ndarray:
        return self.covariance[:, POSITION, POSITION].real

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def join(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    def coast(self, elapsed: float) -> Self:
        """Go on at the same velocity."""
        motion = np.array([[1, elapsed, 0], [0, 1, 0], [0, 0, 1]])
        change = _ACCELERATION**2 + np.abs(_MANOEUVRE_SHARE * self.state[:, VELOCITY]) ** 2
        spread = np.array([[elapsed**2 / 3, elapsed / 2, 0], [elapsed / 2, 1, 0], [0, 0, 0]])
        return self._moved(motion, elapsed * change[:, None, None] * spread)

    def follow(self, step: complex, R_before_after: np.ndarray, elapsed: float) -> Self:
        """Take a horizontal step of the odometry, and turn as it did."""
        motion = np.array([[1, 0, step], [0, 0, step / max(elapsed, 1e-3)], [0, 0, 1]])
        slip = (_ODOMETRY_SHARE * abs(step)) ** 2 + 1e-4
        noise = np.diag([slip, _ACCELERATION**2, _ODOMETRY_DRIFT**2 * abs(step)])
        poses = self.T_world_sensor.copy()
        poses[:, :3, :3] @= R_before_after
        return replace(self._moved(motion, noise), T_world_sensor=poses)

    def observe(self, T_world_sensor: np.ndarray, variance: np.ndarray) -> Self:
        """Correct each track with a pose of its own."""
        gain = self.covariance[:, :, POSITION] / (self.variance + variance)[:, None]
        surprise = T_world_sensor[:, :2, 3] @ [1, 1j] - self.position
        return replace(
            self,
            state=self.state + gain * surprise[:, None],
            covariance=self.covariance - gain[:, :, None] * self.covariance[:, None, POSITION],
            T_world_sensor=T_world_sensor,
        )

    def align(self, alignment: np.ndarray) -> Self:
        """Set the odometry's turn into the world, for the tracks where it is not NaN."""
        known = np.isfinite(alignment)
        state, covariance = self.state.copy(), self.covariance.copy()
        state[known, ALIGNMENT] = alignment[known]
        covariance[known, ALIGNMENT] = covariance[known, :, ALIGNMENT] = 0
        covariance[known, ALIGNMENT, ALIGNMENT] = _ALIGNMENT_SIGMA**2
        return replace(self, state=state, covariance=covariance)

    def _moved(self, motion: np.ndarray, noise: np.ndarray) -> Self:
        covariance = motion @ self.covariance @ motion.conj().T + noise
        return replace(self, state=self.state @ motion.T, covariance=covariance)
