"""Yaw and offset between two footprints, with no initial guess.

The magnitude of a bird's-eye image's spectrum ignores shifts and turns with the scan, so it gives
a few likely yaws, up to a half turn. For each, a cross-correlation scores every offset at once.
"""

from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
import scipy.fft

from pit30m_retrieval.localization.refinement.scans.scan import Scan

_PIXELS = 96
_REACH_PX = 34  # the rest is room for shifts, which wrap around
_MAX_SHIFT_PX = 26
_YAWS = 90  # in a half turn
_PEAKS = 4
_REPEATS = 2  # further peaks at the best yaw: a row of pillars, or of like houses

_FREQUENCY = np.hypot(*np.meshgrid(scipy.fft.rfftfreq(_PIXELS), scipy.fft.fftfreq(_PIXELS)))
_BAND = (np.minimum(_FREQUENCY / 0.06, 1) * np.exp(-((_FREQUENCY / 0.45) ** 2))).astype(np.float32)
_RADII_PX = np.arange(5, 44, 1.5)


class Peaks(NamedTuple):
    poses: np.ndarray  # (K, 3) x, y and yaw of `T_target_source`, best first
    scores: np.ndarray  # (K,) correlations, up to 1


class Correlator:
    """Holds the spectra of one scan, to be tried against many."""

    def __init__(self, source: Scan) -> None:
        self._footprint = source.footprint
        # A ladder of sizes lets successive queries share the spectra of their targets.
        self._pixel_m = 2 ** (round(4 * np.log2(source.reach_m / _REACH_PX)) / 4)
        self._turned: dict[int, np.ndarray] = {}
        self._rings = _ring_harmonics(_spectrum(source.footprint, 0.0, self._pixel_m)).conj()

    def peaks(self, target: Scan, yaws: int, apart_m: float, apart_rad: float) -> Peaks:
        """The best poses at the likeliest `yaws` and their opposites.

        Any two of the poses differ by one of the two separations.
        """
        spectrum, rings = _spectra(target, self._pixel_m)
        steps = self._likely_steps(rings)[:yaws]
        products = np.concatenate([self._turned_by(step) for step in steps.tolist()]) * spectrum
        scores = scipy.fft.irfft2(products, overwrite_x=True)
        yaws_rad = (steps[:, None] + [0, _YAWS]).ravel() * np.pi / _YAWS
        peaks = _peaks(scores, yaws_rad, apart_m / self._pixel_m, apart_rad)
        return Peaks(peaks[:, :3] * [self._pixel_m, self._pixel_m, 1], peaks[:, 3])

    def _likely_steps(self, rings: np.ndarray) -> np.ndarray:
        score = scipy.fft.irfft((rings * self._rings).sum(axis=0), _YAWS)
        around = np.concatenate([score[-1:], score, score[:1]])
        peaks = np.flatnonzero((score >= around[:-2]) & (score >= around[2:]))
        return np.asarray(peaks[np.argsort(-score[peaks])])

    def _turned_by(self, step: int) -> np.ndarray:
        """Conjugate spectra at this yaw and half a turn on, which conjugates once more."""
        if step not in self._turned:
            spectrum = _whitened(_spectrum(self._footprint, step * np.pi / _YAWS, self._pixel_m))
            self._turned[step] = np.array([spectrum.conj(), spectrum])
        return self._turned[step]


@lru_cache(256)
def _spectra(target: Scan, pixel_m: float) -> tuple[np.ndarray, np.ndarray]:
    spectrum = _spectrum(target.footprint, 0.0, pixel_m)
    return _whitened(spectrum), _ring_harmonics(spectrum)


def _spectrum(footprint: np.ndarray, yaw_rad: float, pixel_m: float) -> np.ndarray:
    return np.asarray(scipy.fft.rfft2(_image(footprint, yaw_rad, pixel_m)))


def _whitened(spectrum: np.ndarray) -> np.ndarray:
    """Long walls would drown the poles and corners that tell one place from the next."""
    magnitude = np.abs(spectrum)
    root = np.sqrt(magnitude + 0.3 * magnitude.mean() + 1e-9)
    gain = _BAND / (root * np.sqrt(root))
    length = np.sqrt(2) * np.linalg.norm(gain * magnitude) / _PIXELS  # of the image, by Parseval
    return np.asarray(spectrum * (gain / max(float(length), 1e-9)))


def _ring_harmonics(spectrum: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.fft.rfft(_polar(np.sqrt(np.abs(spectrum)), _RADII_PX)))


@numba.njit(cache=True, nogil=True)
def _image(footprint: np.ndarray, yaw_rad: float, pixel_m: float) -> np.ndarray:
    """The origin is at pixel (0, 0), and negative coordinates wrap around."""
    image = np.zeros((_PIXELS, _PIXELS), np.float32)
    cos, sin = np.cos(yaw_rad) / pixel_m, np.sin(yaw_rad) / pixel_m
    for point in range(len(footprint)):
        x, y, weight = footprint[point, 0], footprint[point, 1], footprint[point, 2]
        row, column = cos * x - sin * y, sin * x + cos * y
        if row * row + column * column < (_PIXELS / 2 - 1) ** 2:
            top, left = int(row + _PIXELS), int(column + _PIXELS)
            down, right = row + _PIXELS - top, column + _PIXELS - left
            image[top % _PIXELS, left % _PIXELS] += weight * (1 - down) * (1 - right)
            image[top % _PIXELS, (left + 1) % _PIXELS] += weight * (1 - down) * right
            image[(top + 1) % _PIXELS, left % _PIXELS] += weight * down * (1 - right)
            image[(top + 1) % _PIXELS, (left + 1) % _PIXELS] += weight * down * right
    return image


@numba.njit(cache=True, nogil=True)
def _polar(magnitude: np.ndarray, radii_px: np.ndarray) -> np.ndarray:
    polar = np.empty((len(radii_px), _YAWS), np.float32)
    for step in range(_YAWS):
        cos, sin = np.cos(step * np.pi / _YAWS), np.sin(step * np.pi / _YAWS)
        for ring, radius in enumerate(radii_px):
            row, column = radius * cos + _PIXELS, radius * sin
            top, left = int(row), int(column)
            down, right = row - top, column - left
            upper, lower = magnitude[top % _PIXELS], magnitude[(top + 1) % _PIXELS]
            polar[ring, step] = (1 - down) * (
                (1 - right) * upper[left] + right * upper[left + 1]
            ) + down * ((1 - right) * lower[left] + right * lower[left + 1])
    return polar


@numba.njit(cache=True, nogil=True)
def _peaks(
    scores: np.ndarray, yaws_rad: np.ndarray, apart_px: float, apart_rad: float
) -> np.ndarray:
    """Rows of x, y, yaw and score."""
    poses, best_layer = np.zeros((_PEAKS + _REPEATS, 4)), 0
    for found in range(len(poses)):
        best, at = -np.inf, (0, 0, 0)
        for layer in range(len(scores)):
            if found >= _PEAKS and layer != best_layer:
                continue
            for row in range(-_MAX_SHIFT_PX, _MAX_SHIFT_PX + 1):
                for column in range(-_MAX_SHIFT_PX, _MAX_SHIFT_PX + 1):
                    if scores[layer, row, column] <= best:
                        continue
                    for other in range(found):
                        down, right = row - poses[other, 0], column - poses[other, 1]
                        near = down * down + right * right < apart_px * apart_px
                        if near and np.cos(yaws_rad[layer] - poses[other, 2]) > np.cos(apart_rad):
                            break
                    else:
                        best, at = scores[layer, row, column], (layer, row, column)
        layer, row, column = at
        score = scores[layer]
        poses[found, 0] = row + _vertex(score[row - 1, column], best, score[row + 1, column])
        poses[found, 1] = column + _vertex(score[row, column - 1], best, score[row, column + 1])
        poses[found, 2], poses[found, 3] = yaws_rad[layer], best
        if found == 0:
            best_layer = layer
    return poses


@numba.njit(cache=True, nogil=True)
def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three samples peaks, or 0 if the middle one is no peak."""
    if middle <= before or middle <= after:
        return 0.0
    return 0.5 * (after - before) / (2 * middle - before - after)
