"""One closed-loop drive: the vehicle steers by a filter of odometry and fixes."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from pit30m_retrieval.evaluation.navigation.pose_filter import Fix, PoseFilter
from pit30m_retrieval.settings import FROM_CONF, Settings
from pit30m_retrieval.simulation.streets import Route
from pit30m_retrieval.simulation.vehicle import STEP_S, RouteProgress, Vehicle, WheelOdometry

# From the true (x, y, yaw) and the time to what the localizer makes of the view there.
Locate = Callable[[np.ndarray, float], Fix | None]

# A crash is re-initialised at least this far on, so that no spot can hold a drive for ever.
_MIN_PROGRESS_M = 1.0


class DriveSettings(Settings, conf="navigate.drive"):
    speed_m_s: Annotated[float, Field(ge=0.5, le=15)] = FROM_CONF
    fix_hz: Annotated[float, Field(gt=0, le=1 / STEP_S)] = FROM_CONF
    gate_m: PositiveFloat = FROM_CONF
    crash_m: Annotated[float, Field(ge=0.5, le=4)] = FROM_CONF
    drift_share: NonNegativeFloat = FROM_CONF
    drift_deg_per_m: NonNegativeFloat = FROM_CONF
    delay_s: NonNegativeFloat = FROM_CONF
    correct_delay: bool = FROM_CONF
    accepted_only: bool = FROM_CONF


@dataclass(frozen=True)
class Drive:
    crashes_xy: np.ndarray  # (N, 2)
    mean_error_m: float  # of the filter's position
    most_off_route_m: float


def drive(
    route: Route, length_m: float, locate: Locate | None, settings: DriveSettings, seed: int
) -> Drive:
    """Without `locate`, on odometry alone. After a crash it starts anew where it left the route."""
    drift = settings.drift_share, settings.drift_deg_per_m
    odometry = WheelOdometry(*drift, np.random.default_rng(seed))
    fix_steps, delay_steps = round(1 / settings.fix_hz / STEP_S), round(settings.delay_s / STEP_S)
    errors_m: list[float] = []
    crashes, off_route_m, start_m = [], [], 0.0
    while start_m < length_m:
        vehicle, truth = Vehicle(route, start_m, settings.speed_m_s), RouteProgress(route, start_m)
        belief = PoseFilter(vehicle.pose, *drift, settings.gate_m)
        under_way: deque[tuple[int, Fix]] = deque()
        while truth.distance_m < length_m and truth.off_route_m <= settings.crash_m:
            step = len(errors_m)
            if locate and step % fix_steps == 0 and (fix := locate(vehicle.pose, step * STEP_S)):
                under_way.append((belief.now, fix))
            while under_way and under_way[0][0] + delay_steps <= belief.now:
                captured, fix = under_way.popleft()
                belief.correct(fix, captured if settings.correct_delay else belief.now)
            belief.predict(*odometry.measure(*vehicle.step(belief.pose)))
            truth.update(vehicle.pose[:2])
            errors_m.append(float(np.linalg.norm(belief.pose[:2] - vehicle.pose[:2])))
            off_route_m.append(truth.off_route_m)
        if truth.off_route_m > settings.crash_m:
            crashes.append(vehicle.pose[:2])
        start_m = max(truth.distance_m, start_m + _MIN_PROGRESS_M)
    return Drive(np.reshape(crashes, (-1, 2)), float(np.mean(errors_m)), max(off_route_m))
