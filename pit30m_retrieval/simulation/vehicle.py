"""A car that follows waypoints by where it believes it is, and its wheel odometry."""

import math
from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.geometry.poses import wrap_angle
from pit30m_retrieval.simulation.streets import Route

STEP_S = 0.05

_WHEELBASE_M = 2.7
_MAX_STEERING_RAD = 0.6
_MAX_ACCELERATION_M_S2 = 3.0
_DRAG_PER_S = 0.1
_WAYPOINT_SPACING_M = 0.1
_LOOK_AHEAD_M = 4.0
_SEARCH_M = 25.0  # along the route, so that a lap's end is not taken for its start
_DRIFT_CORRELATION_M = 50.0


def advance(pose: np.ndarray, distance_m: float, turn_rad: float) -> np.ndarray:
    """A pose (x, y, yaw) after a short arc."""
    midway_rad = pose[2] + turn_rad / 2
    moved = distance_m * math.cos(midway_rad), distance_m * math.sin(midway_rad), turn_rad
    return pose + np.array(moved)


@dataclass
class Pid:
    proportional: float
    integral: float
    derivative: float
    _sum: float = 0.0
    _last: float | None = None

    def __call__(self, error: float) -> float:
        self._sum += error * STEP_S
        slope = 0.0 if self._last is None else (error - self._last) / STEP_S
        self._last = error
        return self.proportional * error + self.integral * self._sum + self.derivative * slope


class RouteProgress:
    """Follows a moving point's nearest waypoint."""

    def __init__(self, route: Route, distance_m: float) -> None:
        self.distance_m = distance_m
        self.off_route_m = 0.0
        self._waypoints = route.position(np.arange(0, route.length_m, _WAYPOINT_SPACING_M))

    def update(self, xy: np.ndarray) -> None:
        reach = round(_SEARCH_M / _WAYPOINT_SPACING_M)
        near = round(self.distance_m / _WAYPOINT_SPACING_M) + np.arange(-reach, reach + 1)
        apart_m = np.linalg.norm(self._waypoints[near % len(self._waypoints)] - xy, axis=1)
        self.distance_m = float(near[apart_m.argmin()] * _WAYPOINT_SPACING_M)
        self.off_route_m = float(apart_m.min())

    def ahead(self, distance_m: float) -> np.ndarray:
        index = round((self.distance_m + distance_m) / _WAYPOINT_SPACING_M)
        waypoint: np.ndarray = self._waypoints[index % len(self._waypoints)]
        return waypoint


class Vehicle:
    """A kinematic bicycle with PID control of speed and steering. It starts out rolling."""

    def __init__(self, route: Route, distance_m: float, speed_m_s: float) -> None:
        self.pose = np.array([*route.position(distance_m), route.yaw_rad(distance_m)])
        self.speed_m_s = self._target_m_s = speed_m_s
        self._believed = RouteProgress(route, distance_m)
        self._throttle = Pid(1.0, 0.3, 0.0)
        # This gain steers along the circle through the waypoint, so bends are not cut.
        self._steering = Pid(2 * _WHEELBASE_M / _LOOK_AHEAD_M, 0.02, 0.01)

    def step(self, believed_pose: np.ndarray) -> tuple[float, float]:
        """Drive for `STEP_S`, and return the true distance and turn."""
        self._believed.update(believed_pose[:2])
        east, north = self._believed.ahead(_LOOK_AHEAD_M) - believed_pose[:2]
        steering_rad = self._steering(float(wrap_angle(math.atan2(north, east) - believed_pose[2])))
        throttle = self._throttle(self._target_m_s - self.speed_m_s)
        acceleration = _limit(throttle, _MAX_ACCELERATION_M_S2) - _DRAG_PER_S * self.speed_m_s
        self.speed_m_s += acceleration * STEP_S
        distance_m = self.speed_m_s * STEP_S
        turn_rad = distance_m * math.tan(_limit(steering_rad, _MAX_STEERING_RAD)) / _WHEELBASE_M
        self.pose = advance(self.pose, distance_m, turn_rad)
        return distance_m, turn_rad


class WheelOdometry:
    """Gaussian errors of scale and of turning, which wander as tyres and road do."""

    def __init__(self, share: float, deg_per_m: float, rng: np.random.Generator) -> None:
        self._sigmas = np.array([share, math.radians(deg_per_m)])
        self._rng = rng
        self._errors = rng.normal(0, self._sigmas)

    def measure(self, distance_m: float, turn_rad: float) -> tuple[float, float]:
        kept = math.exp(-abs(distance_m) / _DRIFT_CORRELATION_M)
        fresh = self._rng.normal(0, self._sigmas)
        self._errors = kept * self._errors + math.sqrt(1 - kept**2) * fresh
        return distance_m * (1 + self._errors[0]), turn_rad + distance_m * self._errors[1]


def _limit(value: float, most: float) -> float:
    return min(max(value, -most), most)
