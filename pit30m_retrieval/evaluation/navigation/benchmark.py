"""Failures per kilometre and recall, over light, weather and delay (Suomela et al.)."""

from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pyarrow as pa
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from pit30m_retrieval.errors import check_choice
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.navigation.driving import DriveSettings, Locate, drive
from pit30m_retrieval.evaluation.navigation.rig import Rig
from pit30m_retrieval.evaluation.navigation.simulator import Sense
from pit30m_retrieval.evaluation.pose_metrics import pose_errors, summarise_poses
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF, Settings
from pit30m_retrieval.simulation.conditions import WEATHERS

NAVIGATION_FORMAT_VERSION = 1

_RECALL_PRESET = "visual_localization"


class NavigationSettings(Settings, conf="navigate"):
    seed: NonNegativeInt = FROM_CONF
    route_length_m: Annotated[float, Field(ge=5)] | None = FROM_CONF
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


class NavigationBenchmark:
    def __init__(self, rig: Rig, settings: NavigationSettings) -> None:
        self.simulator = rig.simulator
        self.rig = rig
        self.settings = settings
        self.length_m = settings.route_length_m or self.simulator.route.length_m

    def run(self) -> dict[str, Any]:
        settings = self.settings
        conditions = [("clear", step) for step in sorted(set(settings.light_steps))]
        conditions = list(dict.fromkeys([*conditions, *((name, 0) for name in settings.weathers)]))
        results: list[dict[str, Any]] = []
        for weather, step in progress(conditions, "Driving", unit="condition"):
            results += self._in_conditions(weather, step, results)
        return {
            "format_version": NAVIGATION_FORMAT_VERSION,
            "data": self.simulator.name,
            "protocol": {**settings.model_dump(mode="json"), "route_length_m": self.length_m},
            "odometry": self._drives(None, None, settings.drive),
            "conditions": results,
            "delays": self._with_delays(),
        }

    def _in_conditions(
        self, weather: str, step: int, earlier: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        recall = self._recall(self._stage(weather, step, 0))
        results = []
        for sensor in self.settings.sensors:
            # The light does not reach the LiDAR, so its drives would repeat exactly.
            same = (
                r for r in earlier if sensor == r["sensor"] == "lidar" and r["weather"] == weather
            )
            result = next(same, None) or self._drives(sensor, (weather, step), self.settings.drive)
            labels = {"sensor": sensor, "weather": weather, "light_step": step}
            results.append(result | labels | {"recall_pct": recall[sensor]})
        return results

    def _with_delays(self) -> list[dict[str, Any]]:
        sensor = "lidar" if "lidar" in self.settings.sensors else self.settings.sensors[0]
        cases = [
            {"delay_s": delay_s, "correct_delay": correct}
            for delay_s in self.settings.delays_s
            for correct in (False, True)
        ]
        return [
            {"sensor": sensor, **case}
            | self._drives(sensor, ("clear", 0), self.settings.drive.model_copy(update=case))
            for case in progress(cases, "Driving with delays", unit="delay")
        ]

    def _drives(
        self, sensor: str | None, condition: tuple[str, int] | None, settings: DriveSettings
    ) -> dict[str, Any]:
        """Each repeat has its own traffic, sun and odometry errors, shared by all methods."""
        drives = []
        for repeat in range(self.settings.repeats):
            locate: Locate | None = None
            if sensor and condition:
                sense = self._stage(*condition, repeat)
                locate = partial(self.rig.locate, sensor, sense, settings.accepted_only)
            drives.append(
                drive(self.simulator.route, self.length_m, locate, settings, self._seed(repeat))
            )
        failures = [len(one.crashes_xy) for one in drives]
        return {
            "failures": failures,
            "failures_per_km": 1000 * float(np.mean(failures)) / self.length_m,
            "mean_error_m": float(np.mean([one.mean_error_m for one in drives])),
            "crashes_xy": np.concatenate([one.crashes_xy for one in drives]).round(2).tolist(),
        }

    def _recall(self, sense: Sense) -> dict[str, dict[str, float]]:
        """On the route itself, so that every method sees the same views."""
        route, settings = self.simulator.route, self.settings.drive
        distances_m = np.arange(0, self.length_m, settings.speed_m_s / settings.fix_hz)
        poses = np.column_stack([route.position(distances_m), route.yaw_rad(distances_m)])
        estimates = [
            self.rig.estimate(self.settings.sensors, sense, pose, distance_m / settings.speed_m_s)
            for pose, distance_m in zip(poses, distances_m, strict=True)
        ]
        x, y, z = (poses * [1, 1, 0] + self.simulator.origin_m).T
        truth = FrameTable(pa.table({"x": x, "y": y, "z": z, "yaw_deg": np.degrees(poses[:, 2])}))
        recall: dict[str, dict[str, float]] = {}
        for sensor in self.settings.sensors:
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
