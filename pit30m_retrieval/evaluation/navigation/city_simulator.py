"""The synthetic city as the driving benchmark's simulator."""

from dataclasses import replace

import numpy as np

from pit30m_retrieval.evaluation.navigation.simulator import Readings, Sense
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.recording import CITY_ORIGIN_M
from pit30m_retrieval.simulation.world import SENSOR_HEIGHT_M, World


class CitySimulator:
    name = "the synthetic city"
    origin_m = CITY_ORIGIN_M + np.array([0, 0, SENSOR_HEIGHT_M])

    def __init__(self, city: City, camera: Camera, lidar: Lidar) -> None:
        self._city, self._camera, self._lidar = city, camera, lidar
        self.route, self.intrinsics = city.route, camera.intrinsics

    def stage(self, weather: str, light: float, seed: int) -> Sense:
        world = World(self._city, replace(Conditions.draw(weather, seed), light=light))

        def sense(pose: np.ndarray, time_s: float, wanted: frozenset[str]) -> Readings:
            position_m = (pose[0], pose[1], SENSOR_HEIGHT_M)
            view = world.view(make_pose(rotation_from_yaw(pose[2]), position_m), time_s)
            return Readings(
                self._camera.render(view).image if "camera" in wanted else None,
                self._lidar.render(view).points if "lidar" in wanted else None,
            )

        return sense
