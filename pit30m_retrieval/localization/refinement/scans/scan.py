"""A sweep, reduced to what registration needs. Every length follows from how far it reaches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.geometry.ground import is_flat
from pit30m_retrieval.geometry.voxels import (
    label_voxels,
    means_by_label,
    thin,
    thin_to,
)
from pit30m_retrieval.localization.refinement.scans.levelling import Level, likely_levels

_MIN_COLUMNS, _AMPLE_COLUMNS = 20, 200
_MIN_REACH_M, _MAX_REACH_M, _MAX_FLAT_REACH_M = 1.0, 50.0, 150.0
NO_RETURN_M = 0.1  # drivers put such points at the origin
_CELLS_PER_REACH = 100
_MAX_CELL_M = 0.4
_OWN_VEHICLE_SHARE = 0.04  # of the reach
_CLOUD_REACHES = 1.5
_MAX_CLOUD_POINTS = 5000
_GROUND_CELLS = 0.75
_FULL_COLUMN_VOXELS = 10
_STEPS_PER_REACH = 4096  # of the stored coordinates


@dataclass(frozen=True, eq=False)
class Scan:
    """Coordinates are in the level frame: at the sensor, with z away from the ground."""

    footprint: np.ndarray  # (N, 3) float32: x, y and a weight up to 1 of each upright column
    cloud: np.ndarray  # (M, 3) float32, ground included; empty if the scan is flat
    R_level_sensor: np.ndarray
    height_m: float  # over the ground, NaN if none is seen
    reach_m: float  # the footprint's radius
    cell_m: float  # its resolution
    # Scans that fill in what this one missed, each with its pose here. They are not stored.
    neighbours: tuple[tuple["Scan", np.ndarray], ...] = ()

    @classmethod
    def of(cls, points: np.ndarray, up: np.ndarray | None = None) -> Self:
        """From finite (N, 3) or (N, 4) points. `up` is a rough unit vector in the sensor's axes.

        The scan has been through `pack`, so storing it changes nothing.
        """
        return next(cls.each_way_up(points, up))

    @classmethod
    def each_way_up(cls, points: np.ndarray, up: np.ndarray | None = None) -> Iterator[Self]:
        """The scan at each level that it may have, the likeliest first."""
        if len(points) < _MIN_COLUMNS or is_flat(points):
            yield cls.at(points, Level(np.eye(3), np.nan))
        else:
            yield from (cls.at(points, level) for level in likely_levels(points, up))

    @classmethod
    def at(cls, points: np.ndarray, level: Level) -> Self:
        """A flat scan is level as it is."""
        if len(points) < _MIN_COLUMNS:
            parts = np.empty((0, 3)), np.empty((0, 3)), np.eye(3), np.nan, _MIN_REACH_M, _MAX_CELL_M
        else:
            parts = _reduce_flat(points) if is_flat(points) else _reduce(points, level)
        return cls.unpack(cls(*parts).pack())

    @property
    def usable(self) -> bool:
        """False for a scan that is empty, tiny or all ground."""
        return len(self.footprint) >= _MIN_COLUMNS

    def pack(self) -> dict[str, np.ndarray]:
        step_m = self.reach_m / _STEPS_PER_REACH
        return {
            "footprint": _quantised(self.footprint / [step_m, step_m, 1 / 255]),
            "cloud": _quantised(self.cloud / step_m),
            "frame": np.append(self.R_level_sensor, [self.height_m, self.reach_m, self.cell_m]),
        }

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> Self:
        height_m, reach_m, cell_m = arrays["frame"][9:].tolist()
        step_m = reach_m / _STEPS_PER_REACH
        footprint = (arrays["footprint"].T * [step_m, step_m, 1 / 255]).astype(np.float32, "C")
        cloud = (arrays["cloud"].T * step_m).astype(np.float32, "C")
        return cls(footprint, cloud, arrays["frame"][:9].reshape(3, 3), height_m, reach_m, cell_m)


_Parts = tuple[np.ndarray, np.ndarray, np.ndarray, float, float, float]


def _quantised(values: np.ndarray) -> np.ndarray:
    """One axis after the other, which compresses better."""
    return np.rint(values.T).astype(np.int16, "C")


def _reduce_flat(points: np.ndarray) -> _Parts:
    reach_m = _reach_m(points, _MAX_FLAT_REACH_M)
    columns = np.ones((len(points), 3), np.float32)
    columns[:, :2] = points[:, :2]
    if points.shape[1] > 3 and points[:, 3].any():  # a BEV image's grey says how tall
        columns[:, 2] = points[:, 3]
    columns = columns[_ring(columns, reach_m, reach_m)]
    cell_m = reach_m / _CELLS_PER_REACH
    # Cells just short of a pixel leave each pixel one of its own.
    columns = thin(columns, cell_m, axes=2)
    if len(columns) >= _MIN_COLUMNS:
        spacing_m = np.median(KDTree(columns[:, :2]).query(columns[::4, :2], k=[2])[0])
        cell_m = float(np.clip(spacing_m, cell_m, 3 * cell_m))
    return _weighted(columns), np.empty((0, 3)), np.eye(3), np.nan, reach_m, cell_m


def _reduce(points: np.ndarray, level: Level) -> _Parts:
    R_level_sensor, height_m = level
    points = points[:, :3] @ R_level_sensor.T.astype(np.float32)
    reach_m = _reach_m(points, _MAX_REACH_M)
    cell_m = min(reach_m / _CELLS_PER_REACH, _MAX_CELL_M)
    voxels = thin(points, cell_m)
    limit_m = _CLOUD_REACHES * reach_m
    voxels = voxels[_ring(voxels, reach_m, limit_m) & (np.abs(voxels[:, 2]) < limit_m)]
    on_ground = np.abs(voxels[:, 2] + height_m) < max(_GROUND_CELLS * cell_m, 0.15)
    footprint = _upright_columns(voxels[~on_ground & _ring(voxels, reach_m, reach_m)], cell_m)
    cloud = thin_to(voxels, _MAX_CLOUD_POINTS, cell_m)
    return footprint, cloud, R_level_sensor, height_m, reach_m, cell_m


def _reach_m(points: np.ndarray, limit_m: float) -> float:
    """The radius that holds most of the area seen, unless nearly all points are far nearer."""
    sample = points[:: 1 + len(points) // 10_000, :2]
    ranges_m = np.hypot(*sample.T)
    if not (returns := ranges_m > NO_RETURN_M).any():
        return _MIN_REACH_M
    typical_m, farthest_m = np.quantile(ranges_m[returns], [0.75, 0.995])
    seen = thin(sample, float(min(farthest_m, limit_m)) / 64, axes=2)
    reach_m = min(np.quantile(np.hypot(*seen.T), 0.97), 5 * typical_m)
    return float(np.clip(reach_m, _MIN_REACH_M, limit_m))


def _ring(points: np.ndarray, reach_m: float, limit_m: float) -> np.ndarray:
    """What is very near travels with the sensor, and would match anywhere."""
    squared = points[:, 0] ** 2 + points[:, 1] ** 2
    return np.asarray((squared > (_OWN_VEHICLE_SHARE * reach_m) ** 2) & (squared < limit_m**2))


def _upright_columns(voxels: np.ndarray, cell_m: float) -> np.ndarray:
    """Leaves out the rings that the beams draw on slopes and ceilings: they follow the sensor.

    Few beams seldom hit one column twice, so in a sparse scan its neighbours may vouch for it.
    """
    labels, count = label_voxels(voxels, cell_m, 2)
    upright = np.zeros(count, bool)
    for width_m in (cell_m, 2 * cell_m, 4 * cell_m):
        wide, wide_count = label_voxels(voxels, width_m, 2)
        mean, square = means_by_label(
            voxels[:, 2:] ** np.array([1, 2], np.float32), wide, wide_count
        ).T
        upright[labels] |= (square - mean**2 > (0.3 * width_m) ** 2)[wide]
        if upright.sum() >= _AMPLE_COLUMNS:
            break
    tallness = np.minimum(np.bincount(labels, minlength=count), _FULL_COLUMN_VOXELS)
    places = means_by_label(voxels, labels, count)[:, :2]
    return _weighted(np.column_stack([places, tallness])[upright])


def _weighted(columns: np.ndarray) -> np.ndarray:
    """Tallness counts against the scan's own, so that sensors with few and many beams agree."""
    if len(columns):
        tall = max(float(np.quantile(columns[:, 2], 0.9)), 1e-6)
        columns[:, 2] = np.sqrt(np.clip(columns[:, 2] / tall, 0.01, 1))
    return columns
