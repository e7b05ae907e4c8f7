"""Sun, sky and haze: from the surfaces that rays hit to the light that comes back along them."""

import math
from typing import NamedTuple

import numpy as np

from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.noise import kernel, smooth_noise
from pit30m_retrieval.simulation.raycast import MISS, Hits
from pit30m_retrieval.simulation.textures import GLOSS, GLOW

_LAMP_COLOUR = (1.0, 0.75, 0.4)


class Lighting(NamedTuple):
    """Colours are linear RGB, on a scale where 1 is white in a well-exposed picture."""

    sun_direction: tuple
    sun: tuple
    ambient: tuple
    zenith: tuple
    horizon: tuple
    cloud: tuple
    cloud_cover: float
    lamps: float
    extinction_per_m: float
    seed: float


def lighting_of(conditions: Conditions) -> Lighting:
    cover = conditions.weather.cloud_cover_pct / 100
    gloom = cover**3
    day = float(np.clip(conditions.sun_altitude_deg / 20, 0, 1))

    def colour(at_dusk: tuple, by_day: tuple, under_cloud: tuple) -> tuple:
        open_sky = np.multiply(at_dusk, 1 - day) + np.multiply(by_day, day)
        return tuple(open_sky * (1 - gloom) + np.multiply(under_cloud, gloom * (0.3 + 0.7 * day)))

    has_sun = cover < 0.75 and conditions.sun_altitude_deg > 0
    return Lighting(
        sun_direction=tuple(conditions.sun_direction),
        sun=colour((1.2, 0.45, 0.15), (1.45, 1.3, 1.05), (0, 0, 0)) if has_sun else (0.0,) * 3,
        ambient=colour((0.17, 0.16, 0.24), (0.42, 0.47, 0.58), (0.85, 0.87, 0.9)),
        zenith=colour((0.03, 0.05, 0.18), (0.1, 0.27, 0.75), (0.42, 0.45, 0.5)),
        horizon=colour((0.75, 0.32, 0.16), (0.55, 0.7, 0.9), (0.6, 0.62, 0.65)),
        cloud=colour((0.35, 0.17, 0.18), (0.95, 0.95, 0.95), (0.66, 0.67, 0.7)),
        cloud_cover=cover,
        lamps=float(np.clip(1 - conditions.sun_altitude_deg / 12, 0, 1)),
        extinction_per_m=float(conditions.extinction_per_m),
        seed=float(conditions.seed),
    )


@kernel
def _cloudiness(x: float, y: float, z: float, lighting: Lighting) -> float:
    u, v = 2 * x / (abs(z) + 0.2), 2 * y / (abs(z) + 0.2)
    density = 0.7 * smooth_noise(u, v, lighting.seed)
    density += 0.3 * smooth_noise(3 * u, 3 * v, lighting.seed)
    return min(max(3 * (0.25 + 0.55 * lighting.cloud_cover - density), 0.0), 1.0)


@kernel
def shade(
    lighting: Lighting,
    directions: np.ndarray,
    hits: Hits,
    surfaces: np.ndarray,
    sunlight: np.ndarray,
    radiance: np.ndarray,
) -> None:
    """Fill (N, 3) `radiance`. `sunlight` is the cosine to the sun, or 0 in shadow."""
    ranges_m, hit_shapes, points, normals = hits
    for ray in range(len(directions)):
        x, y, z = directions[ray, 0], directions[ray, 1], directions[ray, 2]
        mirror, cloudiness = 1.0, 0.0
        if hit_shapes[ray] == MISS:
            cloudiness = _cloudiness(x, y, z, lighting)
        else:
            cosine = -(x * normals[ray, 0] + y * normals[ray, 1] + z * normals[ray, 2])
            grazing = (1 - cosine) * (1 - cosine)
            mirror = surfaces[ray, GLOSS] * (0.08 + 0.5 * grazing * grazing)
        height = min(1.0, 2 * abs(z))
        # Walls see less of the sky than roofs do, and least at the bottom of the street.
        open_sky = 0.68 + 0.22 * normals[ray, 2] + 0.08 * abs(normals[ray, 0])
        open_sky += 0.015 * min(points[ray, 2], 15.0)
        clarity = math.exp(-lighting.extinction_per_m * ranges_m[ray])
        glow = surfaces[ray, GLOW] * lighting.lamps
        for channel in range(3):
            sky = lighting.horizon[channel] * (1 - height) + lighting.zenith[channel] * height
            sky += (lighting.cloud[channel] - sky) * cloudiness
            falling = lighting.ambient[channel] * open_sky + lighting.sun[channel] * sunlight[ray]
            albedo = surfaces[ray, channel]
            leaving = albedo * falling * (1 - mirror) + sky * mirror
            leaving += glow * (albedo + 0.15) * _LAMP_COLOUR[channel]
            radiance[ray, channel] = leaving * clarity + lighting.horizon[channel] * (1 - clarity)
