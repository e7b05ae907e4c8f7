"""A sweep as a fixed number of points in [-1, 1], for the point and sparse networks."""

import numba
import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.geometry.ground import remove_ground
from pit30m_retrieval.geometry.voxels import label_voxels
from pit30m_retrieval.models.encoder import UnusableReadingError
from pit30m_retrieval.settings import FROM_CONF, Settings

_MIN_POINTS = 16
# A turn about z carries the corners of a normalised cloud out to the square root of 2.
NORMALISED_EXTENT = 1.5
_VOXEL_GROWTH = 1.25
_FINEST_VOXEL = 0.002


class PointSet(Settings, conf="model/_points.points"):
    count: PositiveInt = FROM_CONF
    range_m: PositiveFloat = FROM_CONF
    ground_tolerance_m: PositiveFloat | None = FROM_CONF

    def __call__(self, points: np.ndarray) -> torch.Tensor:
        """(count, 3). The sensor stays the origin, and the scale stays metric."""
        xyz, is_prepared = _within(np.ascontiguousarray(points), np.float32(self.range_m**2))
        if is_prepared:
            xyz = points[:, :3]
        else:
            if self.ground_tolerance_m:
                xyz = remove_ground(xyz, self.ground_tolerance_m)
            xyz = xyz / np.float32(self.range_m)
        if len(xyz) < _MIN_POINTS:
            raise UnusableReadingError(
                f"only {len(xyz)} of its {len(points)} points are off the ground and within "
                f"model.points.range_m={self.range_m:g}"
            )
        # Seeded for each sweep, so that its descriptor does not depend on its batch.
        rng = np.random.default_rng(0)
        xyz = _thin_to(np.ascontiguousarray(xyz), self.count)
        return torch.from_numpy(xyz[np.resize(rng.permutation(len(xyz)), self.count)])


@numba.njit(cache=True, nogil=True)
def _within(points: np.ndarray, squared_range: np.float32) -> tuple[np.ndarray, bool]:
    """The (N, 3) points in range, and whether the cloud is a submap that is already normalised."""
    near, count, is_prepared = np.empty((len(points), 3), points.dtype), 0, True
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        near[count, 0], near[count, 1], near[count, 2] = x, y, z
        count += x * x + y * y + z * z < squared_range
        is_prepared &= max(abs(x), abs(y), abs(z)) <= NORMALISED_EXTENT
    return near[:count], is_prepared


def _thin_to(xyz: np.ndarray, count: int) -> np.ndarray:
    """One point a voxel, at the coarsest voxel size that still leaves `count` points."""
    voxel = _FINEST_VOXEL
    while len(xyz) > count:
        labels, voxels = label_voxels(_cells(xyz.ravel(), voxel).reshape(-1, 3), 1.0, 3)
        if voxels < count:
            break
        xyz, voxel = _first_of_each(xyz, labels, voxels), voxel * _VOXEL_GROWTH
    return xyz


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _cells(coordinates: np.ndarray, voxel: float) -> np.ndarray:
    # Saved maps depend on where the borders fall: counted from the cube's corner, in float64.
    cells = np.empty(len(coordinates), np.float32)
    for at in range(len(cells)):
        cells[at] = np.floor((np.float64(coordinates[at]) + NORMALISED_EXTENT) / voxel)
    return cells


@numba.njit(cache=True, nogil=True)
def _first_of_each(xyz: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    first = np.empty((count, 3), xyz.dtype)
    for point in range(len(xyz) - 1, -1, -1):  # backwards, so that the first is written last
        for axis in range(3):
            first[labels[point], axis] = xyz[point, axis]
    return first
