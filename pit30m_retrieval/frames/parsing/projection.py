"""Degrees, headings and other grids to one frame in true metres."""

import logging

import numpy as np

from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.parsing.positions import PREFIXES, Numbers, has, refuse
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.geometry import geodesy

log = logging.getLogger(__name__)

_MAX_SCALE_ERROR = 0.01
_MAX_MEDIAN_GPS_ERROR_M = 10_000.0
_EQUATOR_M_PER_DEG = 111_319.5
_ECCENTRICITY = 0.08182
_STEP_DEG = 1e-5


def to_metric(
    numbers: Numbers, own_crs: str | None, wanted_crs: str | None, origin: Origin
) -> str | None:
    """Turn degrees and headings into `x`, `y` and `yaw_deg`, in place. Returns the projection.

    `own_crs` is the projection that the table says its `x` and `y` are in.
    """
    if own_crs and not wanted_crs:
        wanted_crs = _true_to_scale(numbers, own_crs, origin)
    if own_crs and wanted_crs and own_crs != wanted_crs:
        _reproject(numbers, own_crs, wanted_crs, origin)
    crs = wanted_crs or own_crs
    projected = []
    for prefix in PREFIXES:
        x, y, lat, lon = (prefix + name for name in ("x", "y", "lat", "lon"))
        if has(numbers, x) and has(numbers, lat):
            wrong = np.isnan(numbers[x]) & np.isfinite(numbers[lat])
            problem = f"is given where other rows have `{x}`, `{y}`; use one kind in all rows"
            refuse(wrong, numbers, (lat, lon), origin, problem)
        elif lat in numbers and lon in numbers and not has(numbers, lat):
            del numbers[lat], numbers[lon]
        elif has(numbers, lat):
            lat_deg, lon_deg = numbers.pop(lat), numbers.pop(lon)
            no_fix = (lat_deg == 0) & (lon_deg == 0)  # what receivers write without one
            lat_deg, lon_deg = np.where(no_fix, np.nan, [lat_deg, lon_deg])
            if np.isfinite(lat_deg).any():
                crs = crs or geodesy.utm_crs(lat_deg, lon_deg)
                numbers[x], numbers[y] = _project(lat_deg, lon_deg, crs, origin).T
                projected.append(prefix)
    if len(projected) == 1 and crs:
        _check_one_frame(numbers, crs, origin)
    if "heading_deg" in numbers:
        from_heading = (_north_yaw_deg(numbers, crs) - numbers.pop("heading_deg") + 180) % 360 - 180
        given = numbers.get("yaw_deg", from_heading)
        numbers["yaw_deg"] = np.where(np.isnan(given), from_heading, given)
    return crs


def _project(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str, origin: Origin) -> np.ndarray:
    # Distortion grows outwards, so the outermost rows bound it.
    ends = [int(end(axis)) for axis in (lat_deg, lon_deg) for end in (np.nanargmin, np.nanargmax)]
    for index, error in zip(ends, _scale_error(lat_deg[ends], lon_deg[ends], crs), strict=True):
        if not error <= _MAX_SCALE_ERROR:
            raise origin.error(
                index,
                f"{crs} distorts distances at latitude {lat_deg[index]:.5f}, longitude "
                f"{lon_deg[index]:.5f}; check their order, and keep distant regions in tables "
                "of their own",
            )
    return geodesy.project(lat_deg, lon_deg, crs)


def _scale_error(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str) -> np.ndarray:
    """By what share the grid stretches or shrinks a step to the north or the east, at worst."""
    here, east = (geodesy.project(lat_deg, lon_deg + step, crs) for step in (0, _STEP_DEG))
    lat = np.radians(lat_deg)
    m_per_deg = _EQUATOR_M_PER_DEG * np.cos(lat) / np.sqrt(1 - (_ECCENTRICITY * np.sin(lat)) ** 2)
    eastward = np.linalg.norm(east - here, axis=1) / (_STEP_DEG * m_per_deg)
    scales = np.array([geodesy.scale_factor(lat_deg, lon_deg, crs), eastward])
    return np.asarray(np.abs(scales - 1).max(axis=0))


def _true_to_scale(numbers: Numbers, crs: str, origin: Origin) -> str:
    """This grid, or the UTM zone if its metres are none on the ground, as in Web Mercator."""
    prefix = next((prefix for prefix in PREFIXES if has(numbers, f"{prefix}x")), None)
    if prefix is None:
        return crs
    x, y = numbers[f"{prefix}x"], numbers[f"{prefix}y"]
    # The middle decides, so that one stray row does not change the table's grid.
    lat_deg, lon_deg = geodesy.unproject(np.array([[np.nanmedian(x), np.nanmedian(y)]]), crs)
    if not (error := _scale_error(lat_deg, lon_deg, crs)[0]) > _MAX_SCALE_ERROR:
        return crs
    utm = geodesy.utm_crs(lat_deg, lon_deg)
    log.warning(f"{origin.source}: {crs} distorts distances by {error:.0%}, so {utm} is used")
    return utm


def _check_one_frame(numbers: Numbers, crs: str, origin: Origin) -> None:
    """Of position and prior, one came in degrees and one in metres: do they share a frame?"""
    if has(numbers, "x") and has(numbers, "gps_x"):
        apart_m = np.hypot(numbers["x"] - numbers["gps_x"], numbers["y"] - numbers["gps_y"])
        if np.isfinite(apart_m).any() and np.nanmedian(apart_m) > _MAX_MEDIAN_GPS_ERROR_M:
            problem = (
                f"is far from the GPS fix in {crs}; give both in degrees or both in metres, "
                "or name the projection of the metres in a `crs` column"
            )
            refuse(apart_m > _MAX_MEDIAN_GPS_ERROR_M, numbers, ("x", "y"), origin, problem)


def _north_yaw_deg(numbers: Numbers, crs: str | None) -> np.ndarray:
    """True north at each row's position, else at its GPS fix, else along +y."""
    yaw_deg = np.array(90.0)
    for prefix in reversed(PREFIXES):
        if crs and has(numbers, f"{prefix}x"):
            xy = np.column_stack([numbers[f"{prefix}x"], numbers[f"{prefix}y"]])
            here_deg = geodesy.north_yaw_deg(*geodesy.unproject(xy, crs), crs)
            yaw_deg = np.where(np.isnan(here_deg), yaw_deg, here_deg)
    return yaw_deg


def _reproject(numbers: Numbers, own_crs: str, wanted_crs: str, origin: Origin) -> None:
    north_before_deg = _north_yaw_deg(numbers, own_crs)
    for x, y in ((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES):
        if has(numbers, x):
            lat_deg, lon_deg = geodesy.unproject(np.column_stack([numbers[x], numbers[y]]), own_crs)
            outside = np.isnan(lat_deg) & np.isfinite(numbers[x])
            refuse(outside, numbers, (x, y), origin, f"lies outside {own_crs}")
            numbers[x], numbers[y] = _project(lat_deg, lon_deg, wanted_crs, origin).T
    turn_deg = _north_yaw_deg(numbers, wanted_crs) - north_before_deg
    if "yaw_deg" in numbers:
        numbers["yaw_deg"] = numbers["yaw_deg"] + turn_deg
    if has(numbers, "qw"):
        qx, qy, qz, qw = (numbers[name] for name in QUATERNION)
        cos, sin = np.cos(np.radians(turn_deg) / 2), np.sin(np.radians(turn_deg) / 2)
        numbers.update(qx=cos * qx - sin * qy, qy=cos * qy + sin * qx)
        numbers.update(qz=cos * qz + sin * qw, qw=cos * qw - sin * qz)
