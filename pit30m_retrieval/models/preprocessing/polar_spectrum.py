"""A sweep's bird's-eye spectrum in polar form.

The magnitude of an image's Fourier transform ignores shifts. Over radius and angle, a turn of the
sweep is a circular shift along the angle, with a period of 180 degrees.
"""

from typing import Annotated

import numba
import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from pydantic import Field, PositiveFloat

from pit30m_retrieval.geometry.ground import is_flat, remove_ground
from pit30m_retrieval.geometry.voxels import first_in_each_voxel, label_voxels
from pit30m_retrieval.models.encoder import UnusableReadingError
from pit30m_retrieval.settings import FROM_CONF, Settings

_VOXEL_M = 0.4
_FULL_COLUMN_VOXELS = 10
_GROUND_TOLERANCE_M = 0.3
_FADE_SHARE = 1 / 8  # of the range: a hard edge would ring through the whole spectrum
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.04, 0.9  # of the highest that the pixels hold

_Count = Annotated[int, Field(ge=8, le=1024)]


class PolarSpectrum(Settings, conf="model/spectral.spectrum"):
    range_m: Annotated[PositiveFloat, Field(le=500)] = FROM_CONF
    pixels: _Count = FROM_CONF
    radii: _Count = FROM_CONF
    angles: _Count = FROM_CONF

    def __call__(self, points: np.ndarray) -> torch.Tensor:
        """(radii, angles) float32 with a mean of 1."""
        xy, weights = self._structure(points)
        reach = np.linalg.norm(xy, axis=1) / self.range_m
        weights = weights * np.clip((1 - reach) / _FADE_SHARE, 0, 1)
        if not weights.any():
            raise UnusableReadingError(
                f"none of its {len(points)} points is off the ground and within "
                f"model.spectrum.range_m={self.range_m:g}"
            )
        image = _splat((xy / self.range_m + 1) * (self.pixels - 1) / 2, weights, self.pixels)
        # Padding to twice the size samples the spectrum finely enough to interpolate.
        magnitude = np.abs(scipy.fft.rfft2(image, s=(2 * self.pixels,) * 2))
        radius = np.linspace(_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY, self.radii)[:, None]
        angle = np.arange(self.angles) * np.pi / self.angles
        where = [self.pixels * radius * np.cos(angle), self.pixels * radius * np.sin(angle)]
        polar = scipy.ndimage.map_coordinates(np.sqrt(magnitude), where, order=1, mode="grid-wrap")
        return torch.from_numpy(polar / polar.mean())

    def _structure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions of what stands on the ground, weighted by the root of how tall it is."""
        if is_flat(points):  # a BEV image's grey already says how tall
            grey = points[:, 3] if points[:, 3].any() else np.ones(len(points))
            return points[:, :2], np.sqrt(grey)
        near = np.maximum(np.abs(points[:, 0]), np.abs(points[:, 1])) < self.range_m
        standing = remove_ground(points.compress(near, axis=0), _GROUND_TOLERANCE_M)
        voxels = first_in_each_voxel(standing, _VOXEL_M).astype(np.float32)
        column, _ = label_voxels(voxels, _VOXEL_M, 2)
        counts = np.bincount(column)
        # A column's weight is shared among its voxels, which keep their own positions.
        weights = np.sqrt(np.minimum(counts / _FULL_COLUMN_VOXELS, 1)) / counts
        return voxels[:, :2], weights[column]


@numba.njit(cache=True, nogil=True)
def _splat(positions_px: np.ndarray, weights: np.ndarray, pixels: int) -> np.ndarray:
    """Share each weight among four pixels: rounding to one would not survive a turn."""
    image = np.zeros((pixels, pixels), np.float32)
    for point, weight in enumerate(weights):
        row, column = positions_px[point, 0], positions_px[point, 1]
        if 0 <= row < pixels - 1 and 0 <= column < pixels - 1:
            top, left = int(row), int(column)
            down, right = row - top, column - left
            image[top, left] += weight * (1 - down) * (1 - right)
            image[top, left + 1] += weight * (1 - down) * right
            image[top + 1, left] += weight * down * (1 - right)
            image[top + 1, left + 1] += weight * down * right
    return image


def angular_harmonics(polar: torch.Tensor, count: int) -> torch.Tensor:
    """The roots of the first magnitudes along the last axis. No circular shift changes them."""
    spectrum = torch.fft.rfft(polar.float(), norm="ortho")[..., :count]
    return (spectrum.real.square() + spectrum.imag.square() + 1e-8).pow(0.25)
