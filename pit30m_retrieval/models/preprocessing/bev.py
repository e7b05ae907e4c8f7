"""The bird's-eye view: a sweep as an image whose channels are height slices."""

import warnings
from typing import Literal, Self

import numba
import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt, model_validator

from pit30m_retrieval.models.encoder import UnusableReadingError
from pit30m_retrieval.models.preprocessing.point_sets import NORMALISED_EXTENT
from pit30m_retrieval.settings import FROM_CONF, Settings

MAX_VOXELS = 2**28
_FEW_COLUMNS = 40


class BevGrid(Settings, conf="model/bev_resnet50.grid"):
    """A voxel grid centred on the sensor. Every cell includes its lower bounds only."""

    length_m: PositiveFloat  # along x
    width_m: PositiveFloat  # along y
    pixels_per_m: PositiveFloat
    z_min_m: float
    z_max_m: float
    slices: PositiveInt
    value: Literal["intensity", "occupancy"] = FROM_CONF

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.z_max_m <= self.z_min_m:
            raise ValueError("z_max_m must be above z_min_m")
        slices, rows, columns = self.shape
        if not 0 < slices * rows * columns <= MAX_VOXELS:
            raise ValueError(f"{slices} x {rows} x {columns} voxels is not 1 to {MAX_VOXELS:,}")
        return self

    @property
    def shape(self) -> tuple[int, int, int]:
        """Slices, cells along x, cells along y."""
        rows, columns = (round(side * self.pixels_per_m) for side in (self.length_m, self.width_m))
        return self.slices, rows, columns

    def voxelise(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """Each voxel's mean intensity, shaped as `shape`, and the number of occupied columns.

        A sweep without intensity would leave the grid blank, so it gives occupancy.
        """
        slices, rows, columns = self.shape
        # Slices last: a column's voxels then share a cache line, and convolutions prefer it.
        grid = np.zeros((rows, columns, slices), dtype=np.float32)
        occupied_columns = _fill(
            np.ascontiguousarray(points, dtype=np.float32),
            grid,
            self.pixels_per_m,
            self.z_min_m,
            slices / (self.z_max_m - self.z_min_m),
            self.value == "intensity",
        )
        return grid.transpose(2, 0, 1), occupied_columns

    def __call__(self, points: np.ndarray) -> torch.Tensor:
        grid, occupied_columns = self.voxelise(points)
        if occupied_columns == 0:
            raise UnusableReadingError(
                f"none of its {len(points)} points lies in the BEV grid; points must be in "
                "metres around the sensor, with z up, and within model.grid"
            )
        if occupied_columns < _FEW_COLUMNS:
            warnings.warn(
                f"a sweep fills fewer than {_FEW_COLUMNS} pixels of the BEV grid; check that its "
                "points are in metres (not normalised) and that model.grid suits the sensor",
                stacklevel=1,
            )
        elif self._looks_normalised(points, occupied_columns):
            warnings.warn(
                f"a sweep reaches no farther than {NORMALISED_EXTENT:g} m, in a BEV grid "
                f"{self.length_m:g} m long; check that its points are in metres (not normalised)",
                stacklevel=1,
            )
        return torch.from_numpy(grid)

    def _looks_normalised(self, points: np.ndarray, occupied_columns: int) -> bool:
        """In a fine grid, a normalised cloud fills too many pixels to be found by their count."""
        side = 2 * NORMALISED_EXTENT
        if self.length_m <= 2 * side or occupied_columns > (side * self.pixels_per_m + 2) ** 2:
            return False
        return bool(np.abs(points[:, :3]).max() <= NORMALISED_EXTENT)


@numba.njit(cache=True, nogil=True)
def _fill(
    points: np.ndarray,
    grid: np.ndarray,
    pixels_per_m: float,
    z_min_m: float,
    slices_per_m: float,
    use_intensity: bool,
) -> int:
    rows, columns, slices = grid.shape
    values = grid.reshape(-1)
    # Until the last loop, a voxel holds its slot in the short lists below. That spares a second
    # grid for the counts, whose zeroing would cost more than all the points do.
    slot_of = values.view(np.int32)
    voxels = np.empty(len(points) + 1, np.int32)
    totals = np.empty((len(points) + 1, 2), np.float32)
    seen_columns = np.zeros(rows * columns, np.bool_)
    used = 0
    any_intensity = False
    for point in range(len(points)):
        row = points[point, 0] * pixels_per_m + rows / 2
        column = points[point, 1] * pixels_per_m + columns / 2
        level = (points[point, 2] - z_min_m) * slices_per_m
        if not (0 <= row < rows and 0 <= column < columns and 0 <= level < slices):
            continue
        pixel = int(row) * columns + int(column)
        voxel = pixel * slices + int(level)
        slot = slot_of[voxel]
        if slot == 0:
            used += 1
            slot = slot_of[voxel] = used
            voxels[slot] = voxel
            totals[slot, 0] = totals[slot, 1] = 0
            seen_columns[pixel] = True
        totals[slot, 0] += points[point, 3]
        totals[slot, 1] += 1
        any_intensity |= points[point, 3] != 0
    for slot in range(1, used + 1):
        mean = totals[slot, 0] / totals[slot, 1]
        values[voxels[slot]] = mean if use_intensity and any_intensity else 1.0
    return int(np.count_nonzero(seen_columns))
