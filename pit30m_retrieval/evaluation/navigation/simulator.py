"""All that the driving benchmark asks of a simulator."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pit30m_retrieval.simulation.streets import Route


class Readings(NamedTuple):
    image: np.ndarray | None  # RGB
    points: np.ndarray | None  # in the sensor's frame


# From the sensors' (x, y, yaw), the time, and which of `camera` and `lidar` are wanted.
Sense = Callable[[np.ndarray, float, frozenset[str]], Readings]


class Simulator(Protocol):
    name: str
    route: Route
    origin_m: np.ndarray  # the sensors' x, y, z in the map when the vehicle is at (0, 0)
    intrinsics: tuple[float, float, float, float]  # fx, fy, cx, cy

    def stage(self, weather: str, light: float, seed: int) -> Sense:
        """The world in these conditions. `light` is 1 by day; the seed sets sun and traffic."""
