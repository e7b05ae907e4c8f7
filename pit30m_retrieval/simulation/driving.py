"""How one trip follows the route, and what its GPS receiver reports."""

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.simulation.streets import Route
from pit30m_retrieval.simulation.world import SENSOR_HEIGHT_M

GPS_MEDIAN_ERROR_M = 3.4

_GPS_CORRELATION_S = 2.0
_GPS_OUTLIER_SHARE = 0.01
_GPS_OUTLIER_SIGMA_M = 12.0


def drive(route: Route, distances_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(N, 4, 4) `T_city_lidar` of a driver who keeps to one part of the lane, and weaves."""

    def sway(amplitude: float, wavelength_m: float) -> np.ndarray:
        cycles = distances_m / (wavelength_m * rng.uniform(0.7, 1.3)) + rng.random()
        return amplitude * np.sin(2 * np.pi * cycles)

    yaw_rad = route.yaw_rad(distances_m)
    left_m = rng.uniform(-0.35, 0.35) + sway(0.2, 60)
    left = np.column_stack([-np.sin(yaw_rad), np.cos(yaw_rad)])
    xy = route.position(distances_m) + left_m[:, None] * left
    angles_deg = [np.degrees(yaw_rad) + sway(2.5, 35), sway(0.8, 14), sway(0.6, 19)]
    rotations = Rotation.from_euler("ZYX", np.column_stack(angles_deg), degrees=True).as_matrix()
    return make_pose(rotations, np.column_stack([xy, SENSOR_HEIGHT_M + sway(0.02, 11)]))


def gps_errors_m(times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(N, 2) errors that drift as a Gauss-Markov process, with a rare reflection far off."""
    # The median length of a round Gaussian is sigma * sqrt(2 ln 2).
    errors_m = rng.normal(0, GPS_MEDIAN_ERROR_M / np.sqrt(2 * np.log(2)), (len(times_s), 2))
    for index, kept in enumerate(np.exp(-np.diff(times_s) / _GPS_CORRELATION_S), start=1):
        errors_m[index] = kept * errors_m[index - 1] + np.sqrt(1 - kept**2) * errors_m[index]
    is_outlier = rng.random((len(times_s), 1)) < _GPS_OUTLIER_SHARE
    return errors_m + is_outlier * rng.normal(0, _GPS_OUTLIER_SIGMA_M, errors_m.shape)
