"""What stands around the sensor, as an image over bearing, range and height.

A turn of the sweep is a circular shift along the bearing. A step aside changes the image, so a
network can read the position from it.
"""

from collections.abc import Iterable
from typing import Annotated

import numba
import numpy as np
import torch
from pydantic import Field, PositiveFloat

from pit30m_retrieval.geometry.ground import is_flat
from pit30m_retrieval.models.encoder import UnusableReadingError
from pit30m_retrieval.settings import FROM_CONF, Settings

# Lengths are shares of the range. The comments give them for a range of 45 m.
_COLUMNS = 192  # across the image: voxels 0.5 m wide
_LEVELS = 32  # voxels 0.9 m tall, one for each bit of a column
_LOWEST, _HIGHEST = -0.2, 0.45
_TILES = 32  # across the image: the ground is the lowest point of a 2.8 m tile
_GROUND_THICKNESS = 0.01  # 0.45 m
_STEEPEST_GROUND = 0.3  # rise over run from the sensor: anything above is a crown or a roof
_GROUND_WEIGHT = 0.05  # its rings follow the sensor, so they say little about the place
_BOTTOM_LAYER, _TOP_LAYER = -0.03, 0.2  # 1.4 m below the sensor, and 9 m above it


class PolarImage(Settings, conf="model/polar_net.image"):
    range_m: Annotated[PositiveFloat, Field(le=500)] | None = FROM_CONF
    sectors: Annotated[int, Field(ge=16, le=1024, multiple_of=4)] = FROM_CONF
    rings: Annotated[int, Field(ge=8, le=256)] = FROM_CONF
    layers: Annotated[int, Field(ge=2, le=16)] = FROM_CONF

    def __call__(self, points: np.ndarray) -> torch.Tensor:
        """(sectors, rings, layers) float32: the log of one plus the occupied voxels."""
        assert self.range_m is not None  # the encoder has measured it
        points = np.ascontiguousarray(points, dtype=np.float32)
        x, y, height, weight = _standing_voxels(points, self.range_m, is_flat(points))
        if not len(x):
            raise UnusableReadingError(
                f"none of its {len(points)} points is within model.image.range_m={self.range_m:g}"
            )
        # Rings are spaced by the root of the range, as a step changes near things most.
        ring = np.sqrt(np.sqrt(x * x + y * y)) * (self.rings - 1)
        sector = (np.arctan2(y, x) / (2 * np.pi) + 0.5) * self.sectors
        image = np.zeros((self.sectors, self.rings, self.layers), np.float32)
        _splat(image, sector, ring, height * (self.layers - 1), weight)
        return torch.from_numpy(np.log1p(image, out=image))


def reach_m(scans: Iterable[np.ndarray]) -> float:
    """The horizontal distance within which 95% of the points lie."""
    ranges_m = np.concatenate([np.hypot(scan[:, 0], scan[:, 1]) for scan in scans])
    return float(np.percentile(ranges_m, 95))


@numba.njit(cache=True, nogil=True)
def _standing_voxels(points: np.ndarray, range_m: float, flat: bool) -> np.ndarray:
    """Rows of x and y in ranges, height in 0-1 and weight, for the first point of each voxel."""
    scale = np.float32(1 / range_m)
    ground = np.full((_TILES, _TILES), np.inf, np.float32)
    occupied = np.zeros((_COLUMNS, _COLUMNS), np.uint32)
    voxels, count = np.empty((4, len(points)), np.float32), 0
    for point in range(len(points)):
        x, y, z = points[point, 0] * scale, points[point, 1] * scale, points[point, 2] * scale
        if not x * x + y * y < 0.999:
            continue
        tile = _cell(x, _TILES), _cell(y, _TILES)
        ground[tile] = min(ground[tile], z)
        column = _cell(x, _COLUMNS), _cell(y, _COLUMNS)
        bit = 1 << int(_share(z, _LOWEST, _HIGHEST) * (_LEVELS - 1))
        voxels[0, count], voxels[1, count] = x, y
        voxels[2, count] = points[point, 3] if flat else z
        # Counting instead of branching is quicker, as the outcome is hard to predict.
        count += not occupied[column] & bit
        occupied[column] |= bit
    for voxel in range(count):
        x, y, z = voxels[0, voxel], voxels[1, voxel], voxels[2, voxel]
        if flat:  # a BEV image's grey already says how tall
            voxels[2, voxel], voxels[3, voxel] = _share(z, 0.0, 1.0), 1.0
        else:
            lowest = ground[_cell(x, _TILES), _cell(y, _TILES)]
            above = z - min(lowest, _STEEPEST_GROUND * np.sqrt(x * x + y * y))
            standing = _share(above, _GROUND_THICKNESS, 2 * _GROUND_THICKNESS)
            voxels[2, voxel] = _share(z, _BOTTOM_LAYER, _TOP_LAYER)
            voxels[3, voxel] = max(standing, _GROUND_WEIGHT)
    return voxels[:, :count]


@numba.njit(cache=True, inline="always")
def _cell(coordinate: float, cells: int) -> int:
    return int((coordinate + 1) * (cells / 2))


@numba.njit(cache=True, inline="always")
def _share(value: float, low: float, high: float) -> float:
    return min(1.0, max(0.0, (value - low) * (1 / (high - low))))


@numba.njit(cache=True, nogil=True)
def _splat(
    image: np.ndarray, sector: np.ndarray, ring: np.ndarray, layer: np.ndarray, weight: np.ndarray
) -> None:
    """Share each weight among eight cells: rounding to one would hide a small step."""
    sectors, rings, layers = image.shape
    for voxel in range(len(weight)):
        right = min(int(sector[voxel]), sectors - 1)
        left = right + 1 if right + 1 < sectors else 0
        inner, lower = min(int(ring[voxel]), rings - 2), min(int(layer[voxel]), layers - 2)
        across, out, up = sector[voxel] - right, ring[voxel] - inner, layer[voxel] - lower
        for side, share in ((right, 1 - across), (left, across)):
            near, far = weight[voxel] * share * (1 - out), weight[voxel] * share * out
            image[side, inner, lower] += near * (1 - up)
            image[side, inner, lower + 1] += near * up
            image[side, inner + 1, lower] += far * (1 - up)
            image[side, inner + 1, lower + 1] += far * up
