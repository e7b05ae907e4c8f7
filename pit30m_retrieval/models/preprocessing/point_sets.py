"""A sweep as a fixed number of points in [-1, 1], for the point and sparse networks."""

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.geometry.ground import remove_ground
from pit30m_retrieval.geometry.voxels import first_rows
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
        xyz = points[:, :3]
        if len(xyz) and np.abs(xyz).max() > NORMALISED_EXTENT:  # else a prepared submap
            xyz = xyz[np.einsum("ij,ij->i", xyz, xyz) < self.range_m**2]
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


def _thin_to(xyz: np.ndarray, count: int) -> np.ndarray:
    """One point a voxel, at the coarsest voxel size that still leaves `count` points."""
    voxel = _FINEST_VOXEL
    while len(xyz) > count and len(coarser := _one_in_each_voxel(xyz, voxel)) >= count:
        xyz, voxel = coarser, voxel * _VOXEL_GROWTH
    return xyz


def _one_in_each_voxel(xyz: np.ndarray, voxel: float) -> np.ndarray:
    # Saved maps depend on where the borders fall: counted from the cube's corner, in float64.
    cells = np.floor((xyz.astype(np.float64) + NORMALISED_EXTENT) / voxel)
    return xyz.take(first_rows(cells, 1.0), axis=0)
