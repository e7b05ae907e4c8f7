"""Positions and orientations to one metric frame, and the checks that they make sense."""

from collections.abc import Collection

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.table import DISTORTION, INTRINSICS, QUATERNION
from pit30m_retrieval.geometry import geodesy

Numbers = dict[str, np.ndarray]  # (N,) float64 by column name, NaN where empty

PREFIXES = ("", "gps_")  # the sensor's position, and the prior

_GROUPS = (
    *((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES),
    *((f"{prefix}lat", f"{prefix}lon") for prefix in PREFIXES),
    QUATERNION,
    INTRINSICS,
)
_QUATERNION_TOLERANCE = 0.01  # admits components rounded to two decimals
_MAX_RADIANS = 6.3
_MAX_SCALE_ERROR = 0.01
_MAX_MEDIAN_GPS_ERROR_M = 10_000.0


def check_numbers(numbers: Numbers, in_metres: Collection[str], origin: Origin) -> None:
    """Refuse what is incomplete or implausible. `in_metres` names columns of a declared unit."""
    for group in _GROUPS:
        _check_complete(numbers, group, origin)
    for name in ("fx", "fy", "bev_m_per_px", "intensity_max"):
        if name in numbers:
            _refuse(numbers[name] <= 0, numbers, (name,), origin, "must be above 0")
    if _has(numbers, "fx"):
        for name in numbers.keys() & DISTORTION:
            wrong = (np.nan_to_num(numbers[name]) != 0) & np.isnan(numbers["fx"])
            _refuse(wrong, numbers, (name,), origin, "needs `fx`, `fy`, `cx` and `cy` in its row")
    if _has(numbers, "qw"):
        length = np.sqrt(sum(numbers[name] ** 2 for name in QUATERNION))
        wrong = np.abs(length - 1) > _QUATERNION_TOLERANCE
        problem = "is not a unit quaternion; normalise it, or leave the four cells empty"
        _refuse(wrong, numbers, QUATERNION, origin, problem)
    for prefix in PREFIXES:
        x, y, lat, lon = (prefix + name for name in ("x", "y", "lat", "lon"))
        if _has(numbers, lat):
            wrong = (np.abs(numbers[lat]) > 90) | (np.abs(numbers[lon]) > 360)
            problem = "is not in degrees, or the two are swapped"
            _refuse(wrong, numbers, (lat, lon), origin, problem)
        if _has(numbers, x) and x not in in_metres and looks_like_degrees(numbers[x], numbers[y]):
            problem = (
                f"looks like degrees; name the columns `{lat}` and `{lon}` if so, "
                f"or `{x}_m` and `{y}_m` if they are metres"
            )
            _refuse(np.isfinite(numbers[x]), numbers, (x, y), origin, problem)


def check_not_radians(angles: np.ndarray, name: str, origin: Origin) -> None:
    """An angle whose column names no unit is in degrees only if radians cannot explain it."""
    size = np.nan_to_num(np.abs(angles))
    if 0 < size.max() <= _MAX_RADIANS:
        raise origin.error(
            int(size.argmax()),
            f"the largest angle, {angles[size.argmax()]:g}, could be degrees or radians; "
            f"give degrees, and name the column `{name}`",
        )


def looks_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether, as metres, these would be a speck of millimetre steps far from the origin."""
    xy = np.column_stack([x, y])[np.isfinite(x)]
    if len(xy) < 2 or np.abs(xy).max() > 180 or np.abs(xy).max(axis=0).min() > 90:
        return False
    steps = np.linalg.norm(np.diff(xy, axis=0), axis=1)
    if not steps.any():
        return False
    extent, distance = np.ptp(xy, axis=0).max(), np.linalg.norm(xy.mean(axis=0))
    creeping = distance > 3 and extent < 0.5 and np.median(steps[steps > 0]) < 0.002
    return bool(creeping or (distance > 10 and extent < 0.05))


def to_metric(
    numbers: Numbers, own_crs: str | None, wanted_crs: str | None, origin: Origin
) -> str | None:
    """Turn degrees and headings into `x`, `y` and `yaw_deg`, in place. Returns the projection.

    `own_crs` is the projection that the table says its `x` and `y` are in.
    """
    if own_crs and wanted_crs and own_crs != wanted_crs:
        _reproject(numbers, own_crs, wanted_crs, origin)
    crs = wanted_crs or own_crs
    projected = []
    for prefix in PREFIXES:
        x, y, lat, lon = (prefix + name for name in ("x", "y", "lat", "lon"))
        if _has(numbers, x) and _has(numbers, lat):
            wrong = np.isnan(numbers[x]) & np.isfinite(numbers[lat])
            problem = f"is given where other rows have `{x}`, `{y}`; use one kind in all rows"
            _refuse(wrong, numbers, (lat, lon), origin, problem)
        elif lat in numbers and lon in numbers and not _has(numbers, lat):
            del numbers[lat], numbers[lon]
        elif _has(numbers, lat):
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


def _has(numbers: Numbers, name: str) -> bool:
    return name in numbers and not np.isnan(numbers[name]).all()


def _refuse(
    wrong: np.ndarray, numbers: Numbers, names: tuple[str, ...], origin: Origin, problem: str
) -> None:
    if wrong.any():
        index = int(wrong.argmax())
        cells = ", ".join(f"{name}={numbers[name][index]:.10g}" for name in names)
        raise origin.error(index, f"{cells.replace('=nan', '=(empty)')} {problem}")


def _check_complete(numbers: Numbers, group: tuple[str, ...], origin: Origin) -> None:
    present = [name for name in group if _has(numbers, name)]
    if not present:
        return
    if absent := [name for name in group if name not in numbers]:
        raise UserError(f"{origin.source} has a `{present[0]}` column but no `{absent[0]}`; add it")
    empty = np.array([np.isnan(numbers[name]) for name in group])
    wrong = np.asarray(empty.any(axis=0) & ~empty.all(axis=0))
    _refuse(wrong, numbers, group, origin, "is incomplete; fill all of these cells or none")


def _project(lat_deg: np.ndarray, lon_deg: np.ndarray, crs: str, origin: Origin) -> np.ndarray:
    # Distortion grows outwards, so the outermost rows bound it.
    ends = [end(axis) for axis in (lat_deg, lon_deg) for end in (np.nanargmin, np.nanargmax)]
    for index, scale in zip(
        ends, geodesy.scale_factor(lat_deg[ends], lon_deg[ends], crs), strict=True
    ):
        if not abs(scale - 1) <= _MAX_SCALE_ERROR:
            raise origin.error(
                int(index),
                f"{crs} distorts distances at latitude {lat_deg[index]:.5f}, longitude "
                f"{lon_deg[index]:.5f}; check their order, and keep distant regions in tables "
                "of their own",
            )
    return geodesy.project(lat_deg, lon_deg, crs)


def _check_one_frame(numbers: Numbers, crs: str, origin: Origin) -> None:
    """Of position and prior, one came in degrees and one in metres: do they share a frame?"""
    if _has(numbers, "x") and _has(numbers, "gps_x"):
        apart_m = np.hypot(numbers["x"] - numbers["gps_x"], numbers["y"] - numbers["gps_y"])
        if np.isfinite(apart_m).any() and np.nanmedian(apart_m) > _MAX_MEDIAN_GPS_ERROR_M:
            problem = (
                f"is far from the GPS fix in {crs}; give both in degrees or both in metres, "
                "or name the projection of the metres in a `crs` column"
            )
            _refuse(apart_m > _MAX_MEDIAN_GPS_ERROR_M, numbers, ("x", "y"), origin, problem)


def _north_yaw_deg(numbers: Numbers, crs: str | None) -> np.ndarray:
    """True north at each row's position, else at its GPS fix, else along +y."""
    yaw_deg = np.array(90.0)
    for prefix in reversed(PREFIXES):
        if crs and _has(numbers, f"{prefix}x"):
            xy = np.column_stack([numbers[f"{prefix}x"], numbers[f"{prefix}y"]])
            here_deg = geodesy.north_yaw_deg(*geodesy.unproject(xy, crs), crs)
            yaw_deg = np.where(np.isnan(here_deg), yaw_deg, here_deg)
    return yaw_deg


def _reproject(numbers: Numbers, own_crs: str, wanted_crs: str, origin: Origin) -> None:
    north_before_deg = _north_yaw_deg(numbers, own_crs)
    for x, y in ((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES):
        if _has(numbers, x):
            lat_deg, lon_deg = geodesy.unproject(np.column_stack([numbers[x], numbers[y]]), own_crs)
            outside = np.isnan(lat_deg) & np.isfinite(numbers[x])
            _refuse(outside, numbers, (x, y), origin, f"lies outside {own_crs}")
            numbers[x], numbers[y] = _project(lat_deg, lon_deg, wanted_crs, origin).T
    turn_deg = _north_yaw_deg(numbers, wanted_crs) - north_before_deg
    if "yaw_deg" in numbers:
        numbers["yaw_deg"] = numbers["yaw_deg"] + turn_deg
    if _has(numbers, "qw"):
        qx, qy, qz, qw = (numbers[name] for name in QUATERNION)
        cos, sin = np.cos(np.radians(turn_deg) / 2), np.sin(np.radians(turn_deg) / 2)
        numbers.update(qx=cos * qx - sin * qy, qy=cos * qy + sin * qx)
        numbers.update(qz=cos * qz + sin * qw, qw=cos * qw - sin * qz)
