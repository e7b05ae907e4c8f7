"""A city under given conditions, and one moment in it as the sensors meet it."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.raycast import Hits, Scene
from pit30m_retrieval.simulation.shapes import SHAPE
from pit30m_retrieval.simulation.textures import paint_surfaces
from pit30m_retrieval.simulation.traffic import Traffic

SENSOR_HEIGHT_M = 1.9


@dataclass(frozen=True)
class View:
    """The world at one time, from one pose. Both sensors render from it."""

    city: City
    conditions: Conditions
    scene: Scene
    T_city_lidar: np.ndarray
    time_s: float

    def look(
        self, directions: np.ndarray, max_range_m: float, ray_spread_rad: float
    ) -> tuple[Hits, np.ndarray]:
        """The hits of (N, 3) rays in the city's axes, and their (N, 5) surfaces."""
        hits = self.scene.cast(self.T_city_lidar[:3, 3], directions, max_range_m)
        weather, surfaces = self.conditions.weather, np.zeros((len(directions), 5))
        street_plan = self.city.block_m, float(self.city.seed)
        cover = float(weather.wetness), float(weather.snow_cover), float(self.conditions.seed)
        paint_surfaces(self.scene.shapes, hits, street_plan, cover, ray_spread_rad, surfaces)
        return hits, surfaces

    def to_city_axes(self, directions: np.ndarray) -> np.ndarray:
        return directions @ self.T_city_lidar[:3, :3].T

    def noise_source(self, sensor: str) -> np.random.Generator:
        """Seeded by the moment, so that frames can be rendered in any order."""
        moment = round(self.time_s * 1e6) % 2**63
        return np.random.default_rng([self.conditions.seed, moment, *sensor.encode()])


class World:
    def __init__(self, city: City, conditions: Conditions) -> None:
        self.city = city
        self.conditions = conditions
        self._traffic = Traffic(city, conditions.traffic, conditions.seed)

    def view(self, T_city_lidar: np.ndarray, time_s: float = 0.0) -> View:
        parts = [self.city.shapes, *self._traffic.shapes(time_s, T_city_lidar[:2, 3])]
        # Joined as bytes, because NumPy copies records slowly, field by field.
        shapes = np.concatenate([part.view(np.uint8) for part in parts]).view(SHAPE)
        return View(self.city, self.conditions, Scene(shapes), T_city_lidar, time_s)
