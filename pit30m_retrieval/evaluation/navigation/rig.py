"""The vehicle's sensors, with a localizer behind each."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from pit30m_retrieval.evaluation.navigation.pose_filter import Fix
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.localization.estimates import Estimate
from pit30m_retrieval.localization.live import fuse
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.recording import CITY_ORIGIN_M
from pit30m_retrieval.simulation.world import SENSOR_HEIGHT_M, World

_MIN_SIGMA_M = 0.05
_REGISTERED_SIGMA_DEG, _RETRIEVED_SIGMA_DEG = 1.0, 10.0


class Rig:
    """`localizers` has `camera`, `lidar` or both, on maps recorded with these sensors."""

    def __init__(self, localizers: Mapping[str, Localizer], camera: Camera, lidar: Lidar) -> None:
        self.localizers = localizers
        self.camera = camera
        self.lidar = lidar

    def estimate(
        self, sensors: Collection[str], world: World, pose: np.ndarray, time_s: float
    ) -> dict[str, Estimate]:
        """By `camera`, by `lidar` and, where `sensors` has it, by `both`."""
        view = world.view(sensor_pose(pose), time_s)
        found = {}
        if "camera" in sensors or "both" in sensors:
            image, intrinsics = self.camera.render(view).image, self.camera.intrinsics
            found["camera"] = self.localizers["camera"].localize(image, intrinsics=intrinsics)
        if "lidar" in sensors or "both" in sensors:
            found["lidar"] = self.localizers["lidar"].localize(
                points=self.lidar.render(view).points
            )
        if "both" in sensors:
            found["both"] = fuse(*found.values())
        return found

    def locate(
        self, sensor: str, world: World, accepted_only: bool, pose: np.ndarray, time_s: float
    ) -> Fix | None:
        estimate = self.estimate([sensor], world, pose, time_s)[sensor]
        if math.isnan(estimate.x) or (accepted_only and not estimate.accepted):
            return None
        return Fix(
            np.array([*(estimate.xy - CITY_ORIGIN_M[:2]), math.radians(estimate.yaw_deg)]),
            max(float(estimate.hypotheses.sigma_m[0]), _MIN_SIGMA_M),
            math.radians(_REGISTERED_SIGMA_DEG if estimate.registered else _RETRIEVED_SIGMA_DEG),
        )


def sensor_pose(pose: np.ndarray) -> np.ndarray:
    """`T_city_lidar` of a vehicle at (x, y, yaw)."""
    return make_pose(rotation_from_yaw(pose[2]), (pose[0], pose[1], SENSOR_HEIGHT_M))
