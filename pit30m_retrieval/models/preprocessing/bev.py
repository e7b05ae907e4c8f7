"""The bird's-eye view: a sweep as an image whose channels are height slices."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class SparseGrids:
    """The occupied voxels of a batch of grids, which are about one in a hundred."""

    shape: tuple[int, int, int]  # of each grid
    counts: list[int]  # of each grid's voxels
    voxels: torch.Tensor  # (V,) int32 places within their grid, counted with the slices last
    values: torch.Tensor  # (V,) float32

    @staticmethod
    def join(parts: Sequence["SparseGrids"]) -> "SparseGrids":
        return SparseGrids(
            parts[0].shape,
            [count for part in parts for count in part.counts],
            torch.cat([part.voxels for part in parts]),
            torch.cat([part.values for part in parts]),
        )

    def to(self, device: torch.device, non_blocking: bool = False) -> "SparseGrids":
        voxels, values = (
            part.to(device, non_blocking=non_blocking) for part in (self.voxels, self.values)
        )
        return replace(self, voxels=voxels, values=values)

    def pin_memory(self) -> "SparseGrids":
        return replace(self, voxels=self.voxels.pin_memory(), values=self.values.pin_memory())

    def to_dense(self) -> torch.Tensor:
        """(B, slices, rows, columns) on their device, channels last as convolutions prefer."""
        slices, rows, columns = self.shape
        grids = self.values.new_zeros(len(self.counts), rows * columns * slices)
        parts = self.voxels.long().split(self.counts), self.values.split(self.counts)
        for grid, voxels, values in zip(grids, *parts, strict=True):
            grid.scatter_(0, voxels, values)
        return grids.view(-1, rows, columns, slices).permute(0, 3, 1, 2)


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

    def voxelise(self, points: np.ndarray) -> tuple[SparseGrids, int]:
        """The occupied voxels with their mean intensity, and the number of occupied columns.

        A sweep without intensity would leave the grid blank, so it gives occupancy.
        """
        voxels, values, occupied_columns = _occupied_voxels(
            np.ascontiguousarray(points, dtype=np.float32),
            self.shape,
            self.pixels_per_m,
            self.z_min_m,
            self.slices / (self.z_max_m - self.z_min_m),
            self.value == "intensity",
        )
        tensors = map(torch.from_numpy, (voxels, values))
        return SparseGrids(self.shape, [len(voxels)], *tensors), occupied_columns

    def __call__(self, points: np.ndarray) -> torch.Tensor:
        return self.sparse(points).to_dense()[0]

    def sparse(self, points: np.ndarray) -> SparseGrids:
        """What a loader sends, so that the grid is built where the network runs."""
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
        return grid

    def _looks_normalised(self, points: np.ndarray, occupied_columns: int) -> bool:
        """In a fine grid, a normalised cloud fills too many pixels to be found by their count."""
        side = 2 * NORMALISED_EXTENT
        if self.length_m <= 2 * side or occupied_columns > (side * self.pixels_per_m + 2) ** 2:
            return False
        return bool(np.abs(points[:, :3]).max() <= NORMALISED_EXTENT)


@numba.njit(cache=True, nogil=True)
def _occupied_voxels(
    points: np.ndarray,
    shape: tuple[int, int, int],
    pixels_per_m: float,
    z_min_m: float,
    slices_per_m: float,
    use_intensity: bool,
) -> tuple[np.ndarray, np.ndarray, int]:
    slices, rows, columns = shape
    # A pixel names its pillar, and a pillar its voxels' slots in the short lists; 0 is none.
    # Zeroing a whole grid of slots would cost more than all the points do.
    pillar_of = np.zeros(rows * columns, np.int32)
    slot_of = np.empty((min(len(points), rows * columns) + 1, slices), np.int32)
    voxels = np.empty(len(points) + 1, np.int32)
    totals = np.empty((len(points) + 1, 2), np.float32)
    pillars = used = 0
    any_intensity = False
    for point in range(len(points)):
        row = points[point, 0] * pixels_per_m + rows / 2
        column = points[point, 1] * pixels_per_m + columns / 2
        level = (points[point, 2] - z_min_m) * slices_per_m
        if not (0 <= row < rows and 0 <= column < columns and 0 <= level < slices):
            continue
        pixel = int(row) * columns + int(column)
        pillar = pillar_of[pixel]
        if pillar == 0:
            pillars += 1
            pillar = pillar_of[pixel] = pillars
            slot_of[pillar] = 0
        slot = slot_of[pillar, int(level)]
        if slot == 0:
            used += 1
            slot = slot_of[pillar, int(level)] = used
            voxels[slot] = pixel * slices + int(level)
            totals[slot, 0] = totals[slot, 1] = 0
        totals[slot, 0] += points[point, 3]
        totals[slot, 1] += 1
        any_intensity |= points[point, 3] != 0
    means = totals[1 : used + 1, 0] / totals[1 : used + 1, 1]
    values = means if use_intensity and any_intensity else np.ones_like(means)
    return voxels[1 : used + 1].copy(), values, pillars
