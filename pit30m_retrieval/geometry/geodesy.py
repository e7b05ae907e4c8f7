"""Latitude and longitude (WGS 84, degrees) to and from a metric map projection."""

from functools import lru_cache

import numpy as np
import pyproj

from pit30m_retrieval.errors import UserError

_NORTHWARD_STEP_DEG = 1e-5
_WGS84 = pyproj.Geod(ellps="WGS84")


def utm_crs(lat_deg: np.ndarray, lon_deg: np.ndarray) -> str:
    """The UTM zone of the median position, such as `EPSG:32617`. NaN rows are ignored."""
    lon_deg = lon_deg[np.isfinite(lon_deg)]
    # Measured from the first, so that longitudes on both sides of the antimeridian stay close.
    middle_deg = lon_deg[0] + np.median((lon_deg - lon_deg[0] + 180) % 360 - 180)
    zone = int((middle_deg + 180) // 6) % 60 + 1
    return f"EPSG:{(32600 if np.nanmedian(lat_deg) >= 0 else 32700) + zone}"


def metric_crs(name: str) -> str:
    """The usual spelling of a projection's name. Refuses one that is not in metres."""
    try:
        crs = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError as error:
        raise UserError(f"crs {name!r} is not known; give a code such as EPSG:32617") from error
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise UserError(
            f"crs {name!r} is not a projection in metres; give one such as EPSG:32617, or none"
        )
    return crs.to_string()


def project(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str) -> np.ndarray:
    """(N, 2) easting and northing in metres. NaN stays NaN."""
    return _transform(lon_deg, lat_deg, "EPSG:4326", crs)


def unproject(xy: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes of (N, 2) projected positions."""
    lon_deg, lat_deg = _transform(xy[:, 0], xy[:, 1], crs, "EPSG:4326").T
    return lat_deg, lon_deg


def north_yaw_deg(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str) -> np.ndarray:
    """True north, counter-clockwise from the grid's +x: 90 plus the grid convergence."""
    step = _northward_step(lat_deg, lon_deg, crs)
    return np.degrees(np.arctan2(step[:, 1], step[:, 0]))


def scale_factor(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str) -> np.ndarray:
    """Metres on the grid for one metre on the ground."""
    half_deg = _NORTHWARD_STEP_DEG / 2
    steps = zip(lat_deg.tolist(), lon_deg.tolist(), strict=True)
    ground_m = [_WGS84.inv(lon, lat - half_deg, lon, lat + half_deg)[2] for lat, lon in steps]
    return np.linalg.norm(_northward_step(lat_deg, lon_deg, crs), axis=1) / ground_m


def _northward_step(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str) -> np.ndarray:
    half_deg = _NORTHWARD_STEP_DEG / 2
    return project(lat_deg + half_deg, lon_deg, crs) - project(lat_deg - half_deg, lon_deg, crs)


def _transform(east: np.ndarray, north: np.ndarray, source: str, target: str) -> np.ndarray:
    result = np.column_stack(_transformer(source, target).transform(east, north))
    return np.where(np.isfinite(result), result, np.nan)  # PROJ marks a failure with infinity


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)
