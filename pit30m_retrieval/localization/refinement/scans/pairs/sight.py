"""What a scan could see: how far in each direction, and which space it saw to be empty."""

from functools import lru_cache

import numba
import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from pit30m_retrieval.localization.refinement.scans.scan import Scan

_SECTORS = 72
_BLIND_SECTORS = 9  # so many in a row without a return are outside the field of view
_AZIMUTHS, _ELEVATIONS = 240, 120
_PIXEL_RAD = 2 * np.pi / _AZIMUTHS
_MAX_SPLAT_PX = 6
_PLANAR_ZIGZAG = 70.0  # the log of the range travels under 35 in lasers, and over 190 in KITTI


@numba.njit(cache=True, nogil=True, fastmath=True)
def sector(x: float, y: float) -> int:
    """Sectors are equal steps round a diamond, which spares an arctangent."""
    rise = y / (abs(x) + abs(y) + 1e-9)
    return int((4 + rise if x >= 0 else 2 - rise) * (_SECTORS // 4)) % _SECTORS


@numba.njit(cache=True, nogil=True, fastmath=True)
def within(horizon_m: np.ndarray, points: np.ndarray) -> np.ndarray:
    mask = np.empty(len(points), np.bool_)
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        mask[point] = x * x + y * y < horizon_m[sector(x, y)] ** 2
    return mask


@lru_cache(256)
def horizon(scan: Scan) -> np.ndarray:
    """How far the scan sees in each sector: to its last return, and 0 outside its field of view."""
    last_m = np.maximum(_last_returns(scan.cloud), _last_returns(scan.footprint))
    empty = last_m == 0
    gaps = minimum_filter1d(empty, _BLIND_SECTORS, mode="wrap")
    blind = maximum_filter1d(gaps, _BLIND_SECTORS, mode="wrap")
    last_m = maximum_filter1d(last_m, 3, mode="wrap") + 2 * scan.cell_m
    return np.where(blind, 0.0, np.where(empty, scan.reach_m, np.minimum(last_m, scan.reach_m)))


@lru_cache(256)
def field_of_view(scan: Scan) -> float:
    """As a share of the circle."""
    return max(int(np.count_nonzero(horizon(scan))), 1) / _SECTORS


@lru_cache(256)
def is_planar(scan: Scan) -> bool:
    """A planar laser has one return a bearing. A BEV image has pixels, some behind others."""
    if len(scan.cloud) or not scan.usable:
        return False
    x, y, _ = scan.footprint.T
    steps = np.diff(np.log(np.hypot(x, y))[np.argsort(np.arctan2(y, x))])
    on_grid = (np.diff(np.unique(x)) > scan.cell_m / 4).all()
    return bool(np.abs(steps).sum() < _PLANAR_ZIGZAG and not on_grid)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _last_returns(points: np.ndarray) -> np.ndarray:
    squares = np.zeros(_SECTORS)
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        squares[sector(x, y)] = max(squares[sector(x, y)], x * x + y * y)
    return np.sqrt(squares)


def depth_image(points: np.ndarray, radius_m: float) -> np.ndarray:
    """The range of the nearest return in each direction, infinite where there is none.

    Each point covers `radius_m`, so that nothing is seen through the gaps that thinning left.
    """
    return _splatted(*_pixels(points), radius_m)


def clearance_m(depths: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far the rays went on beyond each point: negative if it was hidden, NaN without a ray."""
    rows, columns, ranges_m = _pixels(points)
    beyond_m = depths[rows, columns] - ranges_m
    return np.where(np.isfinite(beyond_m), beyond_m, np.nan)


def _pixels(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y, z = points.T.astype(np.float32)
    level_m = np.sqrt(x * x + y * y)
    rows = (np.arctan2(level_m, z) / _PIXEL_RAD + 0.5).astype(int).clip(0, _ELEVATIONS - 1)
    columns = (np.arctan2(y, x) / _PIXEL_RAD + _AZIMUTHS).astype(int) % _AZIMUTHS
    return rows, columns, np.sqrt(level_m * level_m + z * z)


@numba.njit(cache=True, nogil=True)
def _splatted(
    rows: np.ndarray, columns: np.ndarray, ranges_m: np.ndarray, radius_m: float
) -> np.ndarray:
    depths = np.full((_ELEVATIONS, _AZIMUTHS), np.inf, np.float32)
    for point, range_m in enumerate(ranges_m):
        half = min(1 + int(radius_m / (range_m * _PIXEL_RAD + 1e-9)), _MAX_SPLAT_PX)
        for row in range(max(rows[point] - half, 0), min(rows[point] + half + 1, _ELEVATIONS)):
            for around in range(columns[point] - half, columns[point] + half + 1):
                column = around % _AZIMUTHS
                depths[row, column] = min(depths[row, column], range_m)
    return depths
