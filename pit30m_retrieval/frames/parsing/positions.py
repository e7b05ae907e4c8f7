"""The checks that positions, orientations and intrinsics make sense."""

import logging
from collections.abc import Collection

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.table import CLOUD_TRANSFORM, DISTORTION, INTRINSICS, QUATERNION

log = logging.getLogger(__name__)

Numbers = dict[str, np.ndarray]  # (N,) float64 by column name, NaN where empty

PREFIXES = ("", "gps_")  # the sensor's position, and the prior

_QUATERNIONS = (QUATERNION, CLOUD_TRANSFORM[3:])
_GROUPS = (
    *((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES),
    *((f"{prefix}lat", f"{prefix}lon") for prefix in PREFIXES),
    *_QUATERNIONS,
    INTRINSICS,
)
_QUATERNION_TOLERANCE = 0.01  # admits components rounded to two decimals
_MAX_RADIANS = 6.3
# A stray is both this far and this many median distances from the middle. Not tuned: a grid's
# origin and a lost digit are hundreds of kilometres away, and a drive's ends a few medians.
_STRAY_M = 10_000.0
_STRAY_SPREADS = 50
_STRAY_SHARE = 0.01  # more rows than this are a place of their own
_SAMPLE_ROWS = 10_000


def check_numbers(numbers: Numbers, in_metres: Collection[str], origin: Origin) -> None:
    """Refuse what is incomplete or implausible. `in_metres` names columns of a declared unit."""
    for group in _GROUPS:
        _check_complete(numbers, group, origin)
    for name in ("fx", "fy", "bev_m_per_px", "intensity_max", "recording_intensity_max"):
        if name in numbers:
            refuse(numbers[name] <= 0, numbers, (name,), origin, "must be above 0")
    if has(numbers, "fx"):
        for name in numbers.keys() & DISTORTION:
            wrong = (np.nan_to_num(numbers[name]) != 0) & np.isnan(numbers["fx"])
            refuse(wrong, numbers, (name,), origin, "needs `fx`, `fy`, `cx` and `cy` in its row")
    for group in (group for group in _QUATERNIONS if has(numbers, group[0])):
        length = np.sqrt(sum(numbers[name] ** 2 for name in group))
        wrong = np.abs(length - 1) > _QUATERNION_TOLERANCE
        problem = "is not a unit quaternion; normalise it, or leave the four cells empty"
        refuse(wrong, numbers, group, origin, problem)
    for prefix in PREFIXES:
        x, y, lat, lon = (prefix + name for name in ("x", "y", "lat", "lon"))
        if has(numbers, lat):
            wrong = (np.abs(numbers[lat]) > 90) | (np.abs(numbers[lon]) > 360)
            problem = "is not in degrees, or the two are swapped"
            refuse(wrong, numbers, (lat, lon), origin, problem)
        if has(numbers, x) and x not in in_metres and looks_like_degrees(numbers[x], numbers[y]):
            problem = (
                f"looks like degrees; name the columns `{lat}` and `{lon}` if so, "
                f"or `{x}_m` and `{y}_m` if they are metres"
            )
            refuse(np.isfinite(numbers[x]), numbers, (x, y), origin, problem)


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
    if (np.abs(x) > 180).any():  # as in most tables, which are spared the copies below
        return False
    xy = np.column_stack([x, y])[np.isfinite(x)]
    if len(xy) < 2 or np.abs(xy).max() > 180 or np.abs(xy).max(axis=0).min() > 90:
        return False
    steps = np.linalg.norm(np.diff(xy, axis=0), axis=1)
    if not steps.any():
        return False
    extent, distance = np.ptp(xy, axis=0).max(), np.linalg.norm(xy.mean(axis=0))
    creeping = distance > 3 and extent < 0.5 and np.median(steps[steps > 0]) < 0.002
    return bool(creeping or (distance > 10 and extent < 0.05))


def blank_zeros(numbers: Numbers, origin: Origin) -> None:
    """Far from all other rows, 0, 0 is what a logger wrote for want of a position."""
    for x, y in ((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES):
        if not has(numbers, x) or not (zeros := (numbers[x] == 0) & (numbers[y] == 0)).any():
            continue
        alone = not (np.hypot(numbers[x], numbers[y])[~zeros] < _STRAY_M).any()
        if alone and _strays(numbers[x], numbers[y])[zeros].all():
            log.warning(
                f"{origin.place(int(zeros.argmax()))}: {x}=0, {y}=0 is far from the other rows, "
                f"and is read as no position (rows like it: {zeros.sum():,}); fill or remove them"
            )
            numbers[x], numbers[y] = np.where(zeros, np.nan, [numbers[x], numbers[y]])


def warn_of_strays(numbers: Numbers, origin: Origin) -> None:
    """A few positions far from all the others have lost a digit, or are a code such as -9999."""
    for x, y in ((f"{prefix}x", f"{prefix}y") for prefix in PREFIXES):
        if not has(numbers, x):
            continue
        strays = _strays(numbers[x], numbers[y])
        if 0 < strays.sum() <= max(1, _STRAY_SHARE * len(strays)):
            index = int(strays.argmax())
            log.warning(
                f"{origin.place(index)}: {_spell(numbers, (x, y), index)} is far from the other "
                f"rows (rows like it: {strays.sum():,}); check that it is no mistake"
            )


def _strays(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    placed = np.flatnonzero(np.isfinite(x) & ((x != 0) | (y != 0)))
    if len(placed) < 2:
        return np.zeros(len(x), dtype=bool)
    sample = placed[:: max(len(placed) // _SAMPLE_ROWS, 1)]
    distances_m = np.hypot(x - np.median(x[sample]), y - np.median(y[sample]))
    bound_m = max(_STRAY_M, _STRAY_SPREADS * float(np.median(distances_m[sample])))
    return np.asarray(distances_m > bound_m)


def has(numbers: Numbers, name: str) -> bool:
    return name in numbers and not np.isnan(numbers[name]).all()


def refuse(
    wrong: np.ndarray, numbers: Numbers, names: tuple[str, ...], origin: Origin, problem: str
) -> None:
    if wrong.any():
        index = int(wrong.argmax())
        raise origin.error(index, f"{_spell(numbers, names, index)} {problem}")


def _spell(numbers: Numbers, names: tuple[str, ...], index: int) -> str:
    cells = ", ".join(f"{name}={numbers[name][index]:.10g}" for name in names)
    return cells.replace("=nan", "=(empty)")


def _check_complete(numbers: Numbers, group: tuple[str, ...], origin: Origin) -> None:
    present = [name for name in group if has(numbers, name)]
    if not present:
        return
    if absent := [name for name in group if name not in numbers]:
        raise UserError(f"{origin.source} has a `{present[0]}` column but no `{absent[0]}`; add it")
    empty = np.array([np.isnan(numbers[name]) for name in group])
    wrong = np.asarray(empty.any(axis=0) & ~empty.all(axis=0))
    refuse(wrong, numbers, group, origin, "is incomplete; fill all of these cells or none")
