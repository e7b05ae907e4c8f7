"""What differs between trips: weather, sun, light and the amount of traffic."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.errors import UserError, check_choice, check_positive


@dataclass(frozen=True)
class Weather:
    cloud_cover_pct: float
    visibility_km: float
    precipitation_mm: float = 0.0  # of water, in an hour
    wetness: float = 0.0  # 0 to 1, as is the next
    snow_cover: float = 0.0
    sun_altitude_deg: tuple[float, float] = (15.0, 60.0)  # the range that trips draw from


WEATHERS = {
    "clear": Weather(10.0, 16.0, sun_altitude_deg=(25.0, 65.0)),
    "overcast": Weather(95.0, 8.0),
    "rain": Weather(100.0, 0.6, precipitation_mm=6.0, wetness=1.0),
    "fog": Weather(100.0, 0.12, wetness=0.3),
    "snow": Weather(90.0, 0.35, precipitation_mm=2.5, wetness=0.4, snow_cover=1.0),
    "dusk": Weather(35.0, 10.0, sun_altitude_deg=(1.0, 5.0)),
}


@dataclass(frozen=True)
class Conditions:
    weather: Weather = WEATHERS["clear"]
    sun_altitude_deg: float = 45.0
    sun_azimuth_deg: float = 230.0  # counter-clockwise from +x
    traffic: float = 0.5  # 0 for empty streets, 1 for crowded ones
    light: float = 1.0  # scales all the light that reaches the camera
    seed: int = 0  # places cars, clouds and puddles, and draws the sensors' noise

    def __post_init__(self) -> None:
        check_positive(light=self.light, visibility_km=self.weather.visibility_km)
        if not 0 <= self.traffic <= 1:
            raise UserError(f"traffic must be between 0 and 1, not {self.traffic}")

    @classmethod
    def draw(cls, weather: str, seed: int = 0) -> "Conditions":
        """Random conditions of a kind in `WEATHERS`; its severity varies too."""
        check_choice("weather", weather, WEATHERS)
        rng, usual = np.random.default_rng(seed), WEATHERS[weather]
        severity = rng.uniform(0.7, 1.3)
        drawn = Weather(
            cloud_cover_pct=min(100.0, usual.cloud_cover_pct * rng.uniform(0.9, 1.1)),
            visibility_km=usual.visibility_km / severity,
            precipitation_mm=usual.precipitation_mm * severity,
            wetness=min(1.0, usual.wetness * severity),
            snow_cover=min(1.0, usual.snow_cover * severity),
        )
        return cls(
            drawn,
            sun_altitude_deg=rng.uniform(*usual.sun_altitude_deg),
            sun_azimuth_deg=rng.uniform(0, 360),
            traffic=rng.uniform(0.4, 0.9),
            seed=seed,
        )

    @property
    def extinction_per_m(self) -> float:
        # Koschmieder: visibility is the range at which 2% of the contrast is left.
        return -np.log(0.02) / (1000 * self.weather.visibility_km)

    @property
    def sun_direction(self) -> np.ndarray:
        altitude, azimuth = np.radians([self.sun_altitude_deg, self.sun_azimuth_deg])
        level = np.cos(altitude)
        return np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(altitude)])
