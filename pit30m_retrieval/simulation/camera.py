"""A pinhole camera at the LiDAR's origin, looking along its forward axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from pit30m_retrieval.errors import UserError, check_positive
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA
from pit30m_retrieval.simulation.conditions import Weather
from pit30m_retrieval.simulation.lighting import lighting_of, shade
from pit30m_retrieval.simulation.raycast import MISS, Hits
from pit30m_retrieval.simulation.world import View

_MAX_RANGE_M = 600.0
_WHITE_ELECTRONS = 20_000.0  # what a white pixel collects at light = 1
_READ_NOISE_ELECTRONS = 4.0
_MAX_GAIN = 16.0


class Photograph(NamedTuple):
    image: np.ndarray  # (height, width, 3) uint8 RGB
    range_m: np.ndarray  # (height, width) true range at pixel centres; infinite in the sky
    occlusion_pct: float  # pixels that show vehicles or people


@dataclass(frozen=True)
class Camera:
    """Pixel centres have whole coordinates, as in OpenCV."""

    width: int = 160
    height: int = 96
    horizontal_fov_deg: float = 90.0

    def __post_init__(self) -> None:
        check_positive(width=self.width, height=self.height)
        if not 0 < self.horizontal_fov_deg < 180:
            raise UserError(
                f"horizontal_fov_deg must be between 0 and 180, not {self.horizontal_fov_deg}"
            )

    @property
    def intrinsics(self) -> tuple[float, float, float, float]:
        """fx, fy, cx, cy. The horizon is low in the picture: facades tell more than tarmac."""
        focal_px = float(self.width / 2 / np.tan(np.radians(self.horizontal_fov_deg) / 2))
        return focal_px, focal_px, (self.width - 1) / 2, 0.65 * self.height

    def render(self, view: View) -> Photograph:
        directions = view.to_city_axes(self._directions)
        hits, surfaces = view.look(directions, _MAX_RANGE_M, 1 / self.intrinsics[0])
        lighting, radiance = lighting_of(view.conditions), np.empty_like(directions, np.float32)
        sunlight = _sunlight(view, hits) if any(lighting.sun) else np.zeros(len(directions))
        shade(lighting, directions, hits, surfaces, sunlight, radiance)

        pixels, size = self.width * self.height, (self.height, self.width)
        corners = radiance[pixels:].reshape(self.height + 1, self.width + 1, 3)
        corner_pairs = corners[:-1] + corners[1:]
        picture = radiance[:pixels].reshape(*size, 3) / 2
        picture += (corner_pairs[:, :-1] + corner_pairs[:, 1:]) / 8

        rng = view.noise_source("camera")
        _add_precipitation(picture, view.conditions.weather, rng)
        return Photograph(
            _expose(picture, view.conditions.light, rng),
            np.where(hits.shape == MISS, np.inf, hits.range_m)[:pixels].reshape(size),
            100 * float(view.scene.transient(hits)[:pixels].mean()),
        )

    @cached_property
    def _directions(self) -> np.ndarray:
        """Through pixel centres, then corners: five samples a pixel for the price of two."""
        fx, fy, cx, cy = self.intrinsics
        centres = np.indices((self.height, self.width)).reshape(2, -1)
        corners = np.indices((self.height + 1, self.width + 1)).reshape(2, -1) - 0.5
        v, u = np.hstack([centres, corners])
        rays = np.column_stack([(u - cx) / fx, (v - cy) / fy, np.ones_like(u)])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True) @ R_LIDAR_CAMERA.T


def _sunlight(view: View, hits: Hits) -> np.ndarray:
    to_sun = view.conditions.sun_direction
    cosines = hits.normals @ to_sun
    facing = np.flatnonzero((cosines > 0) & (hits.shape != MISS))
    # Starting just off the surface keeps it from shadowing itself.
    blockers = view.scene.cast(hits.points.take(facing, 0) + 0.01 * to_sun, to_sun, _MAX_RANGE_M)
    sunlight = np.zeros(len(cosines))
    sunlight[facing] = cosines[facing] * (blockers.shape == MISS)
    return sunlight


def _add_precipitation(picture: np.ndarray, weather: Weather, rng: np.random.Generator) -> None:
    """Flakes or streaks in the air, and drops on the lens that blur what is behind them."""
    if weather.precipitation_mm == 0:
        return
    height, width = picture.shape[:2]
    is_snow = weather.snow_cover > 0
    length_px, opacity = (1, 0.7) if is_snow else (max(2, height // 16), 0.15)
    count = round(weather.precipitation_mm * width * height / 250 / length_px)
    rows = np.minimum(rng.integers(height, size=(count, 1)) + np.arange(length_px), height - 1)
    columns = rng.integers(width, size=(count, 1))
    picture[rows, columns] += opacity * (0.8 - picture[rows, columns])

    drops = np.zeros((height, width), np.float32)
    for x, y, size in rng.random((rng.poisson(weather.precipitation_mm), 3)):
        cv2.circle(drops, (int(x * width), int(y * height)), int((1 + size) * width / 40), 1.0, -1)
    blur = (width // 16 | 1,) * 2
    picture += cv2.blur(drops, (3, 3))[..., None] * (cv2.blur(picture, blur) - picture)


def _expose(picture: np.ndarray, light: float, rng: np.random.Generator) -> np.ndarray:
    """Gain makes up for the first halvings of the light, at the cost of noise; then it darkens."""
    electrons = picture * np.float32(light * _WHITE_ELECTRONS)
    noise = rng.standard_normal(picture.shape, dtype=np.float32)
    electrons += noise * np.sqrt(np.abs(electrons) + _READ_NOISE_ELECTRONS**2)
    gain = min(1 / light, _MAX_GAIN) * rng.uniform(0.85, 1.15)
    linear = np.clip(electrons * np.float32(gain / _WHITE_ELECTRONS), 0, 1)
    return (255 * np.sqrt(linear) + 0.5).astype(np.uint8)  # a gamma of 2
