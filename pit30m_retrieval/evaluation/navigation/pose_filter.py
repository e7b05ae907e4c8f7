"""An extended Kalman filter over (x, y, yaw) that can take a fix from the past."""

import math
from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.geometry.poses import wrap_angle
from pit30m_retrieval.simulation.vehicle import advance

# Odometry's errors persist, so they are taken as noise that is constant over this distance.
_PERSISTENCE_M = 4.0
_START_VARIANCE = 1e-4


@dataclass(frozen=True)
class Fix:
    pose: np.ndarray  # x, y, yaw
    sigma_m: float
    sigma_rad: float


class PoseFilter:
    def __init__(
        self, pose: np.ndarray, drift_share: float, drift_deg_per_m: float, gate_m: float
    ) -> None:
        self.gate_m = gate_m
        drift = np.array([drift_share, drift_share, math.radians(drift_deg_per_m)])
        self._variance_per_m = np.diag(_PERSISTENCE_M * drift**2)
        self._states = [(pose, _START_VARIANCE * np.eye(3))]  # before each move, and now
        self._moves: list[tuple[float, float]] = []

    @property
    def pose(self) -> np.ndarray:
        return self._states[-1][0]

    @property
    def now(self) -> int:
        return len(self._moves)

    def predict(self, distance_m: float, turn_rad: float) -> None:
        pose, covariance = self._states[-1]
        moved = advance(pose, distance_m, turn_rad)
        jacobian = np.eye(3)
        jacobian[:2, 2] = pose[1] - moved[1], moved[0] - pose[0]
        covariance = jacobian @ covariance @ jacobian.T + abs(distance_m) * self._variance_per_m
        self._states.append((moved, covariance))
        self._moves.append((distance_m, turn_rad))

    def correct(self, fix: Fix, at: int) -> bool:
        """Apply a fix when `now` was `at`, and replay the moves since. False if it is gated out.

        Fixes must come in the order of their times.
        """
        pose, covariance = self._states[at]
        innovation = fix.pose - pose
        if np.linalg.norm(innovation[:2]) > self.gate_m:
            return False
        innovation[2] = wrap_angle(innovation[2])
        noise = np.diag([fix.sigma_m**2, fix.sigma_m**2, fix.sigma_rad**2])
        gain = covariance @ np.linalg.inv(covariance + noise)
        self._states[at:] = [(pose + gain @ innovation, covariance - gain @ covariance)]
        since, self._moves = self._moves[at:], self._moves[:at]
        for move in since:
            self.predict(*move)
        return True
