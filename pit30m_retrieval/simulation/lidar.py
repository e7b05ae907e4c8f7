"""A spinning LiDAR. A sweep is taken in an instant, as if already corrected for motion."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pit30m_retrieval.errors import check_positive
from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.simulation.raycast import MISS
from pit30m_retrieval.simulation.textures import GLOSS
from pit30m_retrieval.simulation.world import View

_BEAM_SPREAD_RAD = 0.003
_INFRARED_FROM_RGB = np.array([0.6, 0.4, 0.1])
_FAINTEST_ECHO = 0.03  # the reflectance that is seen half the time at the greatest range


class Sweep(NamedTuple):
    points: np.ndarray  # (N, 4) float32: x, y, z in LiDAR axes, and intensity from 0 to 1
    occlusion_pct: float  # points on vehicles or people


@dataclass(frozen=True)
class Lidar:
    beams: int = 32
    azimuths: int = 360
    elevation_deg: tuple[float, float] = (-22.0, 14.0)
    max_range_m: float = 80.0
    range_noise_m: float = 0.015  # in dry air

    def __post_init__(self) -> None:
        check_positive(beams=self.beams, azimuths=self.azimuths, max_range_m=self.max_range_m)

    def render(self, view: View) -> Sweep:
        rng, conditions = view.noise_source("lidar"), view.conditions
        # The head's phase is arbitrary, so no two sweeps sample the same directions.
        rays = self._directions @ rotation_from_yaw(rng.uniform(0, 2 * np.pi / self.azimuths)).T
        directions = view.to_city_axes(rays)
        hits, surfaces = view.look(directions, self.max_range_m, _BEAM_SPREAD_RAD)
        count, precipitation_mm = len(rays), conditions.weather.precipitation_mm

        incidence = -np.einsum("ij,ij->i", directions, hits.normals)
        reflectance = (0.05 + surfaces[:, :3] @ _INFRARED_FROM_RGB) * (1 - 0.7 * surfaces[:, GLOSS])
        echo = reflectance * (0.6 + 0.4 * incidence)
        echo *= np.exp(-2 * conditions.extinction_per_m * hits.range_m)
        threshold = _FAINTEST_ECHO * (hits.range_m / self.max_range_m) ** 2
        is_seen = (hits.shape != MISS) & (echo > threshold * rng.uniform(0.5, 1.5, count))
        is_seen &= rng.random(count) > 0.01 + 0.02 * precipitation_mm + 0.4 * surfaces[:, GLOSS]
        noise_m = self.range_noise_m * (1 + 0.2 * precipitation_mm)
        range_m = hits.range_m + noise_m * rng.standard_normal(count)

        # Drops, flakes and fog near the sensor send back faint echoes of their own.
        in_air = rng.choice(count, rng.binomial(count, min(0.5, conditions.extinction_per_m)))
        range_m[in_air] = np.minimum(range_m[in_air], 1 + rng.exponential(3, len(in_air)))
        in_air = in_air[range_m[in_air] < hits.range_m[in_air] - 0.5]
        echo[in_air], is_seen[in_air] = 0.03, True

        intensity = np.clip(echo * (1 + 0.06 * rng.standard_normal(count)), 0, 1)
        points = np.column_stack([rays * range_m[:, None], intensity]).astype(np.float32)
        is_transient = view.scene.transient(hits)
        is_transient[in_air] = False
        occlusion_pct = 100 * is_transient[is_seen].sum() / max(1, is_seen.sum())
        return Sweep(points.compress(is_seen, axis=0), float(occlusion_pct))

    @cached_property
    def _directions(self) -> np.ndarray:
        elevation, azimuth = np.meshgrid(
            np.radians(np.linspace(*self.elevation_deg, self.beams)),
            np.linspace(-np.pi, np.pi, self.azimuths, endpoint=False),
        )
        level = np.cos(elevation)
        rays = [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
        return np.stack(rays, axis=-1).reshape(-1, 3)
