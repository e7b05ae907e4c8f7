"""Failures per kilometre and recall, over light, weather and delay (Suomela et al.)."""

import logging
from collections.abc import MutableMapping
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from pit30m_retrieval.distributed.sharing import shared
from pit30m_retrieval.errors import check_choice
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.navigation.driving import DriveSettings, Locate, drive
from pit30m_retrieval.evaluation.navigation.pose_filter import Fix
from pit30m_retrieval.evaluation.navigation.rig import Rig
from pit30m_retrieval.evaluation.navigation.simulator import Sense
from pit30m_retrieval.evaluation.pose_metrics import pose_errors, summarise_poses
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF, Settings
from pit30m_retrieval.simulation.conditions import WEATHERS

log = logging.getLogger(__name__)

NAVIGATION_FORMAT_VERSION = 1

_RECALL_PRESET = "visual_localization"
_ODOMETRY = "odometry"

_Case = dict[str, Any]  # the fields of `_Drive` that a row of the results sets


class NavigationSettings(Settings, conf="navigate"):
    seed: NonNegativeInt = FROM_CONF
    route_length_m: Annotated[float, Field(ge=5)] | None = FROM_CONF
    camera_yaw_deg: Annotated[float, Field(ge=-180, le=180)] = FROM_CONF
    sensors: Annotated[tuple[Literal["camera", "lidar", "both"], ...], Field(min_length=1)] = (
        FROM_CONF
    )
    light_steps: tuple[Annotated[int, Field(ge=0, le=30)], ...] = FROM_CONF
    weathers: tuple[str, ...] = FROM_CONF
    delays_s: tuple[PositiveFloat, ...] = FROM_CONF
    repeats: PositiveInt = FROM_CONF
    drive: DriveSettings = DriveSettings()

    @field_validator("weathers")
    @classmethod
    def _check_weathers(cls, weathers: tuple[str, ...]) -> tuple[str, ...]:
        for weather in weathers:
            check_choice("weather", weather, WEATHERS)
        return weathers


class _Drive(NamedTuple):
    """Each repeat has its own traffic, sun and odometry errors, shared by all methods."""

    sensor: str  # or `odometry`
    weather: str
    light_step: int
    repeat: int
    delay_s: float
    correct_delay: bool


class _Recall(NamedTuple):
    sensors: tuple[str, ...]
    weather: str
    light_step: int


class NavigationBenchmark:
    def __init__(self, rig: Rig, settings: NavigationSettings) -> None:
        self.simulator = rig.simulator
        self.rig = rig
        self.settings = settings
        self.length_m = settings.route_length_m or self.simulator.route.length_m
        self._turn = np.radians([0, 0, settings.camera_yaw_deg])  # from vehicle to sensors

    def run(
        self, laps: MutableMapping[str, Any] | None = None, fork: bool = False
    ) -> dict[str, Any]:
        """Each lap's result goes into `laps` as it ends, and one that is there is not driven again.

        `fork` drives on all cores, for a simulator and localizers that bear being forked.
        """
        settings, laps = self.settings, {} if laps is None else laps
        conditions = [("clear", step) for step in sorted(set(settings.light_steps))]
        conditions = list(dict.fromkeys([*conditions, *((name, 0) for name in settings.weathers)]))
        cells: list[_Case] = [
            {"sensor": sensor, "weather": weather, "light_step": step}
            for weather, step in conditions
            for sensor in settings.sensors
        ]
        sensor = "lidar" if "lidar" in settings.sensors else settings.sensors[0]
        delays: list[_Case] = [
            {"sensor": sensor, "delay_s": delay_s, "correct_delay": correct}
            for delay_s in settings.delays_s
            for correct in (False, True)
        ]
        odometry: _Case = {"sensor": _ODOMETRY}
        # Cores take laps in turn, so those of like cost stand together.
        cases = [odometry, *sorted([*cells, *delays], key=lambda case: case["sensor"])]
        recalls = {condition: _Recall(settings.sensors, *condition) for condition in conditions}
        drives = dict.fromkeys(lap for case in cases for lap in self._repeats(case))
        self._complete(laps, [*drives, *recalls.values()], fork)

        def summary(case: _Case) -> dict[str, Any]:
            return self._summarise([laps[_name(lap)] for lap in self._repeats(case)])

        def recall(sensor: str, weather: str, light_step: int) -> dict[str, Any]:
            return {"recall_pct": laps[_name(recalls[weather, light_step])][sensor]}

        return {
            "format_version": NAVIGATION_FORMAT_VERSION,
            "data": self.simulator.name,
            "protocol": {**settings.model_dump(mode="json"), "route_length_m": self.length_m},
            "odometry": summary(odometry),
            "conditions": [summary(cell) | cell | recall(**cell) for cell in cells],
            "delays": [case | summary(case) for case in delays],
        }

    def _repeats(self, case: _Case) -> list[_Drive]:
        drive = self.settings.drive
        first = _Drive("", "clear", 0, 0, drive.delay_s, drive.correct_delay)._replace(**case)
        if first.sensor == "lidar":  # the light does not reach it, so its drives would repeat
            first = first._replace(light_step=0)
        return [first._replace(repeat=repeat) for repeat in range(self.settings.repeats)]

    def _complete(
        self, laps: MutableMapping[str, Any], wanted: list[_Drive | _Recall], fork: bool
    ) -> None:
        missing = [lap for lap in wanted if _name(lap) not in laps]
        if done := len(wanted) - len(missing):
            log.info("Resuming: %d of %d laps are already driven", done, len(wanted))
        results = shared(
            lambda lap: self._drive(lap) if isinstance(lap, _Drive) else self._recall(lap),
            missing,
            fork,
        )
        for lap, result in zip(progress(missing, "Driving", unit="lap"), results, strict=True):
            laps[_name(lap)] = result

    def _drive(self, lap: _Drive) -> dict[str, Any]:
        delay = {"delay_s": lap.delay_s, "correct_delay": lap.correct_delay}
        settings = self.settings.drive.model_copy(update=delay)
        locate = None if lap.sensor == _ODOMETRY else self._locator(lap)
        driven = drive(
            self.simulator.route, self.length_m, locate, settings, self._seed(lap.repeat)
        )
        return {
            "mean_error_m": driven.mean_error_m,
            "crashes_xy": driven.crashes_xy.round(2).tolist(),
        }

    def _locator(self, lap: _Drive) -> Locate:
        sense = self._stage(lap.weather, lap.light_step, lap.repeat)
        accepted_only = self.settings.drive.accepted_only

        def locate(pose: np.ndarray, time_s: float) -> Fix | None:
            fix = self.rig.locate(lap.sensor, sense, accepted_only, pose + self._turn, time_s)
            return replace(fix, pose=fix.pose - self._turn) if fix else None

        return locate

    def _summarise(self, drives: list[dict[str, Any]]) -> dict[str, Any]:
        failures = [len(one["crashes_xy"]) for one in drives]
        return {
            "failures": failures,
            "failures_per_km": 1000 * float(np.mean(failures)) / self.length_m,
            "mean_error_m": float(np.mean([one["mean_error_m"] for one in drives])),
            "crashes_xy": [xy for one in drives for xy in one["crashes_xy"]],
        }

    def _recall(self, lap: _Recall) -> dict[str, dict[str, float]]:
        """On the route itself, so that every method sees the same views."""
        route, settings = self.simulator.route, self.settings.drive
        sense = self._stage(lap.weather, lap.light_step, 0)
        distances_m = np.arange(0, self.length_m, settings.speed_m_s / settings.fix_hz)
        poses = np.column_stack([route.position(distances_m), route.yaw_rad(distances_m)])
        poses += self._turn
        estimates = [
            self.rig.estimate(lap.sensors, sense, pose, distance_m / settings.speed_m_s)
            for pose, distance_m in zip(poses, distances_m, strict=True)
        ]
        x, y, z = (poses * [1, 1, 0] + self.simulator.origin_m).T
        truth = FrameTable(pa.table({"x": x, "y": y, "z": z, "yaw_deg": np.degrees(poses[:, 2])}))
        recall: dict[str, dict[str, float]] = {}
        for sensor in lap.sensors:
            found = [by_sensor[sensor] for by_sensor in estimates]
            T_world_sensor = np.stack([one.T_world_sensor for one in found])
            errors = pose_errors(T_world_sensor, found[0].sensor, truth)
            summary = summarise_poses(*errors, MetricSettings().pose_thresholds)
            assert summary is not None
            recall[sensor] = summary["within_pct"][_RECALL_PRESET]
        return recall

    def _stage(self, weather: str, step: int, repeat: int) -> Sense:
        return self.simulator.stage(weather, 0.5**step, self._seed(repeat))

    def _seed(self, repeat: int) -> int:
        return 1000 * self.settings.seed + repeat


def _name(lap: _Drive | _Recall) -> str:
    return " ".join(f"{field}={value}" for field, value in lap._asdict().items())
