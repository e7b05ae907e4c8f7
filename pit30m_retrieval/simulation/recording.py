"""Record trips through the synthetic city as a frame table with its images and sweeps."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pyarrow as pa
import pyarrow.csv
from PIL import Image

from pit30m_retrieval.errors import UserError, check_positive
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION
from pit30m_retrieval.geometry.poses import quaternions_from_rotations, rotation_from_yaw
from pit30m_retrieval.progress import progress
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import WEATHERS, Conditions
from pit30m_retrieval.simulation.driving import drive, gps_errors_m
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.world import World

# Where the city's origin lies in the table: downtown Pittsburgh, in UTM zone 17N.
CITY_ORIGIN_M = np.array([585_000.0, 4_477_000.0, 230.0])

_FIRST_TRIP_S = 1_600_000_000.0
_TRIP_INTERVAL_S = 86_400.0
_SPEED_M_S = 8.0
_WEATHER_ORDER = {
    "train": tuple(WEATHERS),
    "val": ("rain", "dusk", "overcast", "snow", "clear", "fog"),
    "test": ("clear", "snow", "dusk", "rain", "fog", "overcast"),
}


@dataclass(frozen=True)
class _Trip:
    name: str
    split: str
    weather: str
    world: World
    start_s: float
    times_s: np.ndarray
    T_city_lidar: np.ndarray
    gps_errors_m: np.ndarray


def generate_city(
    folder: Path,
    seed: int = 0,
    *,
    trips_per_split: tuple[int, int, int] = (6, 1, 2),
    spacing_m: float = 1.0,
    query_spacing_m: float = 2.0,
    route_length_m: float | None = None,
    blocks: tuple[int, int] = (1, 1),
    image_size: tuple[int, int] = (160, 96),
    lidar_size: tuple[int, int] = (32, 360),
    camera_yaw_deg: float = 0.0,
) -> Path:
    """Write `folder/frames.csv` and the files it names, and return the table's path.

    `trips_per_split` counts train, val and test trips. Train trips take a frame every `spacing_m`,
    the others every `query_spacing_m`. Each drives `route_length_m`, or else one lap round
    `blocks`. `image_size` is (width, height), and `lidar_size` is (beams, azimuths).
    `camera_yaw_deg` turns the camera to the left, and the LiDAR's axes with it.
    """
    city, camera, lidar = City(seed, blocks), Camera(*image_size), Lidar(*lidar_size)
    length_m = city.route.length_m if route_length_m is None else route_length_m
    check_positive(spacing_m=spacing_m, query_spacing_m=query_spacing_m, route_length_m=length_m)
    if len(trips_per_split) != 3 or min(trips_per_split) < 0 or not any(trips_per_split):
        raise UserError(
            f"trips_per_split={trips_per_split} must count train, val and test trips, "
            "with at least one trip in all, such as (6, 1, 2)"
        )
    trips: list[_Trip] = []
    for split, count in zip(_WEATHER_ORDER, trips_per_split, strict=True):
        step_m = spacing_m if split == "train" else query_spacing_m
        for number in range(count):
            start_s = _FIRST_TRIP_S + len(trips) * _TRIP_INTERVAL_S
            trips.append(trip := _plan_trip(city, split, number, start_s, length_m, step_m))
            trip.T_city_lidar[:, :3, :3] @= rotation_from_yaw(np.radians(camera_yaw_deg))

    # The table goes first and returns last, so that it never names another city's files.
    path = folder / "frames.csv"
    path.unlink(missing_ok=True)
    for trip in trips:
        (folder / trip.name).mkdir(parents=True, exist_ok=True)
    frames = [(trip, index) for trip in trips for index in range(len(trip.times_s))]
    with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:  # type: ignore[attr-defined]
        recorded = pool.map(partial(_record_frame, folder, camera, lidar), frames)
        rows = list(progress(recorded, "Rendering the city", total=len(frames)))
    with write_aside(path) as aside:
        pyarrow.csv.write_csv(pa.Table.from_pylist(rows), aside)
    return path


def _plan_trip(
    city: City, split: str, number: int, start_s: float, length_m: float, step_m: float
) -> _Trip:
    rng = np.random.default_rng([city.seed, number, *split.encode()])
    weather = _WEATHER_ORDER[split][number % len(WEATHERS)]
    world = World(city, Conditions.draw(weather, int(rng.integers(1 << 20))))
    # Uneven steps keep the frames of different trips from lining up in a fixed pattern.
    steps = np.arange(max(1, round(length_m / step_m)))
    distances_m = step_m * (steps + rng.random() + rng.uniform(-0.25, 0.25, len(steps)))
    times_s = (distances_m - distances_m[0]) / _SPEED_M_S
    poses, errors_m = drive(city.route, distances_m, rng), gps_errors_m(times_s, rng)
    return _Trip(f"{split}_{number:02d}", split, weather, world, start_s, times_s, poses, errors_m)


def _record_frame(
    folder: Path, camera: Camera, lidar: Lidar, frame: tuple[_Trip, int]
) -> dict[str, Any]:
    """Write one frame's files, and return its row."""
    trip, index = frame
    T_city_lidar, conditions = trip.T_city_lidar[index], trip.world.conditions
    view = trip.world.view(T_city_lidar, trip.times_s[index])
    photograph, sweep = camera.render(view), lidar.render(view)
    stem = f"{trip.name}/{index:06d}"
    Image.fromarray(photograph.image).save(folder / f"{stem}.jpg", quality=92)
    sweep.points.tofile(folder / f"{stem}.bin")

    position = T_city_lidar[:3, 3] + CITY_ORIGIN_M
    quaternion = quaternions_from_rotations(T_city_lidar[None, :3, :3])[0]
    gps_xy = (position[:2] + trip.gps_errors_m[index]).round(3)
    return {
        "image": f"{stem}.jpg",
        "lidar": f"{stem}.bin",
        "trip": trip.name,
        "timestamp": round(trip.start_s + trip.times_s[index], 6),
        **dict(zip("xyz", position, strict=True)),
        **dict(zip(QUATERNION, quaternion, strict=True)),
        **dict(zip(("gps_x", "gps_y"), gps_xy, strict=True)),
        **dict(zip(INTRINSICS, camera.intrinsics, strict=True)),
        "split": trip.split,
        "weather": trip.weather,
        "sun_altitude_deg": round(conditions.sun_altitude_deg, 1),
        "precipitation_mm": round(conditions.weather.precipitation_mm, 2),
        "visibility_km": round(conditions.weather.visibility_km, 3),
        "cloud_cover_pct": round(conditions.weather.cloud_cover_pct, 1),
        "image_occlusion_pct": round(photograph.occlusion_pct, 2),
        "lidar_occlusion_pct": round(sweep.occlusion_pct, 2),
    }
