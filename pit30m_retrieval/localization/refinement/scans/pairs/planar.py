"""Fitting one footprint to another in the plane. Poses are (x, y, yaw) of `T_target_source`."""

from typing import NamedTuple

import numba
import numpy as np

from pit30m_retrieval.geometry.poses import yaw_of
from pit30m_retrieval.localization.refinement.scans.pairs.sight import horizon, sector
from pit30m_retrieval.localization.refinement.scans.scan import Scan

FREE = (0.0, 0.0)  # for `settle`: no direction is locked

_MARGIN_PX = 4
_CLUTTER = 0.1  # the density below which a point counts as unmatched, and stops pulling
_TALLNESS_SLACK = 1.5
_SETTLED_PX = 0.02
_COARSEST_RAYS_RAD = 0.035
_GAP_PX = 2.0
_OVERSHOOT = 1.5  # the convex curvature overstates the true one, so plain steps fall short


class Density(NamedTuple):
    """A blurred footprint, in which the middle of a wall has the wall's weight."""

    image: np.ndarray
    pixel_m: float
    reach_m: float
    horizon_m: np.ndarray

    @classmethod
    def of(cls, scan: Scan, pixel_m: float, limit_m: float = np.inf) -> "Density":
        reach_m = min(scan.reach_m, limit_m)
        image = blurred(scan.footprint, pixel_m, int(reach_m / pixel_m) + _MARGIN_PX)
        horizon_m = np.minimum(horizon(scan), reach_m)
        return cls(image * np.float32(scan.cell_m / pixel_m), pixel_m, reach_m, horizon_m)


def as_matrix(pose: np.ndarray, z_m: float = 0.0) -> np.ndarray:
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    return np.array([[cos, -sin, 0, pose[0]], [sin, cos, 0, pose[1]], [0, 0, 1, z_m], [0, 0, 0, 1]])


def from_matrix(T_target_source: np.ndarray) -> np.ndarray:
    return np.append(T_target_source[:2, 3], yaw_of(T_target_source[:3, :3]))


def inverted(pose: np.ndarray) -> np.ndarray:
    x, y, yaw = pose
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.array([-cos * x - sin * y, sin * x - cos * y, -yaw])


@numba.njit(cache=True, nogil=True, fastmath=True)
def blurred(footprint: np.ndarray, pixel_m: float, half_px: int) -> np.ndarray:
    image = np.zeros((2 * half_px + 1, 2 * half_px + 1), np.float32)
    down, across = np.empty(4, np.float32), np.empty(4, np.float32)
    for point in range(len(footprint)):
        row, column = (
            footprint[point, 0] / pixel_m + half_px,
            footprint[point, 1] / pixel_m + half_px,
        )
        if 1 <= row < 2 * half_px - 2 and 1 <= column < 2 * half_px - 2:
            top, left = int(row), int(column)
            _cubic_spline(row - top, down)
            _cubic_spline(column - left, across)
            weight = 2 * footprint[point, 2]
            for i in range(4):
                for j in range(4):
                    image[top - 1 + i, left - 1 + j] += weight * down[i] * across[j]
    return image


@numba.njit(cache=True, nogil=True, fastmath=True)
def _cubic_spline(t: float, weights: np.ndarray) -> None:
    weights[0], weights[3] = (1 - t) ** 3 / 6, t**3 / 6
    weights[1] = 2 / 3 - t * t + t**3 / 2
    weights[2] = 1 - weights[0] - weights[1] - weights[3]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _sample(image: np.ndarray, x_px: float, y_px: float) -> tuple[float, ...]:
    """A quadratic spline's value, and its derivatives by x, y, xx, xy and yy."""
    half = len(image) // 2
    if not (abs(x_px) < half - 1 and abs(y_px) < half - 1):
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    row, column = int(x_px + half + 0.5), int(y_px + half + 0.5)
    u, v = x_px + half - row, y_px + half - column
    a = _along(image[row - 1, column - 1], image[row - 1, column], image[row - 1, column + 1], v)
    b = _along(image[row, column - 1], image[row, column], image[row, column + 1], v)
    c = _along(image[row + 1, column - 1], image[row + 1, column], image[row + 1, column + 1], v)
    value, by_x, by_xx = _along(a[0], b[0], c[0], u)
    by_y, by_xy, _ = _along(a[1], b[1], c[1], u)
    return value, by_x, by_y, by_xx, by_xy, _along(a[2], b[2], c[2], u)[0]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _along(before: float, middle: float, after: float, t: float) -> tuple[float, float, float]:
    slope, bend = 0.5 * (after - before), 1.0 * (before + after - middle - middle)
    return middle + slope * t + bend * (0.125 + 0.5 * t * t), slope + bend * t, bend


@numba.njit(cache=True, nogil=True, fastmath=True)
def settle(
    footprint: np.ndarray,
    density: Density,
    start: np.ndarray,
    locked: tuple[float, float],
    steps: int,
) -> np.ndarray:
    """Newton's method on the log of the density under the points, from the pose `start`.

    The position does not move along the unit vector `locked`.
    """
    pose = start.copy()
    for _ in range(steps):
        if _step(footprint, density, pose, locked[0], locked[1]) < _SETTLED_PX:
            break
    return pose


@numba.njit(cache=True, nogil=True, fastmath=True)
def slopes(footprint: np.ndarray, density: Density, pose: np.ndarray) -> tuple[float, ...]:
    """The gradient by x, y and the turn t, and the curvature by xx, xy, yy, xt, yt and tt."""
    image, pixel_m = density.image, density.pixel_m
    cos, sin = np.cos(pose[2]) / pixel_m, np.sin(pose[2]) / pixel_m
    shift_x, shift_y = pose[0] / pixel_m, pose[1] / pixel_m
    gx = gy = gt = hxx = hxy = hyy = hxt = hyt = htt = 0.0
    for point in range(len(footprint)):
        x = cos * footprint[point, 0] - sin * footprint[point, 1]
        y = sin * footprint[point, 0] + cos * footprint[point, 1]
        value, dx, dy, dxx, dxy, dyy = _sample(image, x + shift_x, y + shift_y)
        if value < 1e-3:
            continue
        weight = footprint[point, 2] / (value + _CLUTTER)
        # The curvature of the log, kept convex: stiff across a wall and free along it.
        xx, yy = max(dx * dx / value - dxx, 0.0), max(dy * dy / value - dyy, 0.0)
        limit = np.sqrt(xx * yy)
        xy = weight * min(max(dx * dy / value - dxy, -limit), limit)
        xx, yy = weight * xx, weight * yy
        xt, yt = x * xy - y * xx, x * yy - y * xy
        gx, gy, gt = gx + weight * dx, gy + weight * dy, gt + weight * (x * dy - y * dx)
        hxx, hxy, hyy = hxx + xx, hxy + xy, hyy + yy
        hxt, hyt, htt = hxt + xt, hyt + yt, htt + x * yt - y * xt
    return gx, gy, gt, hxx, hxy, hyy, hxt, hyt, htt


@numba.njit(cache=True, nogil=True, fastmath=True)
def _step(footprint: np.ndarray, density: Density, pose: np.ndarray, u: float, v: float) -> float:
    """Moves `pose` in place, and returns how many pixels were left to go."""
    pixel_m, reach_m = density.pixel_m, density.reach_m
    gx, gy, gt, hxx, hxy, hyy, hxt, hyt, htt = slopes(footprint, density, pose)
    lock = 1e4 * (hxx + hyy)
    hxx, hxy, hyy = hxx + lock * u * u + 1, hxy + lock * u * v, hyy + lock * v * v + 1
    htt += 100  # damped, like the two above
    # Eliminate the turn, and solve for the shift.
    hxx, hxy, hyy = hxx - hxt * hxt / htt, hxy - hxt * hyt / htt, hyy - hyt * hyt / htt
    gx, gy, determinant = gx - hxt * gt / htt, gy - hyt * gt / htt, hxx * hyy - hxy * hxy
    x, y = (hyy * gx - hxy * gy) / determinant, (hxx * gy - hxy * gx) / determinant
    turn = (gt - hxt * x - hyt * y) / htt
    length_px = np.sqrt(x * x + y * y) + abs(turn) * 0.4 * reach_m / pixel_m
    share = _OVERSHOOT / max(1.0, length_px)
    pose[0] += share * x * pixel_m
    pose[1] += share * y * pixel_m
    pose[2] += share * turn
    return length_px


@numba.njit(cache=True, nogil=True, fastmath=True)
def explained(footprint: np.ndarray, density: Density, pose: np.ndarray) -> tuple[float, ...]:
    """The weight on the density's structure, all the weight within its sight, and the rest."""
    image, pixel_m, _, horizon_m = density
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    matched = seen = unseen = 0.0
    for point in range(len(footprint)):
        x = cos * footprint[point, 0] - sin * footprint[point, 1] + pose[0]
        y = sin * footprint[point, 0] + cos * footprint[point, 1] + pose[1]
        if x * x + y * y < horizon_m[sector(x, y)] ** 2:
            value = _sample(image, x / pixel_m, y / pixel_m)[0]
            matched += min(footprint[point, 2], _TALLNESS_SLACK * value)
            seen += footprint[point, 2]
        else:
            unseen += footprint[point, 2]
    return matched, seen, unseen


@numba.njit(cache=True, nogil=True, fastmath=True)
def density_at(points: np.ndarray, density: Density) -> np.ndarray:
    values = np.empty(len(points))
    for point in range(len(points)):
        x_px, y_px = points[point, 0] / density.pixel_m, points[point, 1] / density.pixel_m
        values[point] = _sample(density.image, x_px, y_px)[0]
    return values


@numba.njit(cache=True, nogil=True, fastmath=True)
def grazed(footprint: np.ndarray, own: Density, u: float, v: float) -> np.ndarray:
    """The columns that may be lone hits on a wall that runs along the unit vector (u, v).

    Far along a wall, neighbouring rays land metres apart. Their hits look like poles, but travel
    with the sensor. A surface that lies across the direction is not grazed.
    """
    image, pixel_m = own.image, own.pixel_m
    mask = np.zeros(len(footprint), np.bool_)
    for point in range(len(footprint)):
        x, y = footprint[point, 0] / pixel_m, footprint[point, 1] / pixel_m
        along, across = abs(x * u + y * v), abs(x * v - y * u)
        if 2 * across < along and (x * x + y * y) * _COARSEST_RAYS_RAD > _GAP_PX * across:
            left = _sample(image, x - _GAP_PX * v, y + _GAP_PX * u)[0]
            right = _sample(image, x + _GAP_PX * v, y - _GAP_PX * u)[0]
            mask[point] = max(left, right) < 0.5 * footprint[point, 2]
    return mask
