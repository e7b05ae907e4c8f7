"""What a sensor at a given pose sees of (N, 4) float32 points. Compiled, as each view needs it."""

import math

import numba
import numpy as np

_BEARING_BINS, _ELEVATION_BINS = 180, 64  # about 2 degrees each
_MAX_PATCH_RAD = 0.15
_SURFACE_DEPTH = 1.25  # a point this many times as far as the nearest of its bin is hidden


@numba.njit(cache=True, nogil=True, fastmath=True)
def look(points: np.ndarray, T_view_scan: np.ndarray, width_deg: float) -> np.ndarray:
    """The points in the view's coordinates, and within a field of view around its +x."""
    edge = np.float32(math.cos(math.radians(width_deg / 2)) if width_deg < 360 else -2)
    pose = T_view_scan.astype(np.float32)
    (xx, xy, xz, x0), (yx, yy, yz, y0), (zx, zy, zz, z0) = pose[0], pose[1], pose[2]
    seen, count = np.empty((len(points), 4), np.float32), 0
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        ahead, left = xx * x + xy * y + xz * z + x0, yx * x + yy * y + yz * z + y0
        seen[count, 0], seen[count, 1] = ahead, left
        seen[count, 2], seen[count, 3] = zx * x + zy * y + zz * z + z0, points[point, 3]
        count += ahead >= edge * np.sqrt(ahead * ahead + left * left)
    return seen[:count]


@numba.njit(cache=True, nogil=True)
def visible(points: np.ndarray, fineness: int = 1, radii_m: np.ndarray | None = None) -> np.ndarray:
    """Drop the points that lie well behind another one. `fineness` divides the bins.

    A point may hide a patch of its radius, so that nothing shows through a thinned wall nearby.
    """
    columns, rows = fineness * _BEARING_BINS, fineness * _ELEVATION_BINS
    nearest = np.full((columns + 1) * (rows + 1), np.inf, np.float32)
    depths, rays = np.empty(len(points), np.float32), np.empty(len(points), np.int32)
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        depths[point] = depth = np.sqrt(x * x + y * y + z * z) + 1e-6
        # From -2 to 2 around the sensor, nearly as evenly as an arctangent and far more quickly.
        bearing = math.copysign(1 - x / (abs(x) + abs(y) + 1e-6), y)
        column, row = int((bearing + 2) / 4 * columns), int((z / depth + 1) / 2 * rows)
        rays[point] = ray = column * (rows + 1) + row
        nearest[ray] = min(nearest[ray], depth)
        if radii_m is not None:
            half = int(min(radii_m[point] / depth, _MAX_PATCH_RAD) * columns / (2 * math.pi) + 0.5)
            if half > 0:
                _hide_around(nearest.reshape(columns + 1, rows + 1), column, row, half, depth)
    seen, count = np.empty_like(points), 0
    for point in range(len(points)):
        for axis in range(4):
            seen[count, axis] = points[point, axis]
        count += depths[point] <= nearest[rays[point]] * _SURFACE_DEPTH
    return seen[:count]


@numba.njit(cache=True, nogil=True, inline="always")
def _hide_around(nearest: np.ndarray, column: int, row: int, half: int, depth: float) -> None:
    lowest, beyond = max(row - half, 0), min(row + half + 1, nearest.shape[1])
    for around in range(column - half, column + half + 1):
        wrapped = around % (len(nearest) - 1)
        for other in range(lowest, beyond):
            nearest[wrapped, other] = min(nearest[wrapped, other], depth)


@numba.njit(cache=True, nogil=True, fastmath=True)
def is_way_clear(points: np.ndarray, goal: np.ndarray, clearance_m: float) -> bool:
    """Whether the straight way from the sensor to `goal` keeps clear of nearly all points."""
    squared_length = (goal * goal).sum() + 1e-12
    blocking = 0
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        along = min((x * goal[0] + y * goal[1] + z * goal[2]) / squared_length, 1.0)
        gap = (x - along * goal[0]) ** 2 + (y - along * goal[1]) ** 2 + (z - along * goal[2]) ** 2
        blocking += (along > 0) & (gap < clearance_m**2)
    return blocking < 2  # one point may be noise


@numba.njit(cache=True, nogil=True)
def outside(points: np.ndarray, centre: np.ndarray, radius_m: float) -> np.ndarray:
    """The mask of the points outside an upright cylinder."""
    return (points[:, 0] - centre[0]) ** 2 + (points[:, 1] - centre[1]) ** 2 >= radius_m**2
