"""Yaw and offset between two footprints, with no initial guess.

The magnitude of a bird's-eye image's spectrum ignores shifts and turns with the scan, so it gives
a few likely yaws, up to a half turn. For each, a cross-correlation scores every offset at once.
"""

import numba
import numpy as np
import scipy.fft

from pit30m_retrieval.localization.refinement.scans.scan import Scan

_PIXELS = 96
_REACH_PX = 34  # the rest is room for shifts, which wrap around
_MAX_SHIFT_PX = 26
_YAWS = 90  # in a half turn
_LIKELY_YAWS = 3
_WHITEN = 0.75

_FREQUENCY = np.hypot(*np.meshgrid(scipy.fft.rfftfreq(_PIXELS), scipy.fft.fftfreq(_PIXELS)))
_BAND = (np.minimum(_FREQUENCY / 0.06, 1) * np.exp(-((_FREQUENCY / 0.45) ** 2))).astype(np.float32)
_RADII_PX = np.arange(5, 44, 1.5)


class Correlator:
    """Holds the spectra of one scan, to be tried against many."""

    def __init__(self, source: Scan) -> None:
        self._footprint = source.footprint
        self._pixel_m = source.reach_m / _REACH_PX
        self._turned: dict[int, np.ndarray] = {}
        self._rings = _ring_harmonics(self._spectrum(source.footprint, 0.0)).conj()

    def surfaces(self, target: Scan, every_yaw: bool = False) -> "Surfaces":
        spectrum = self._spectrum(target.footprint, 0.0)
        steps = np.arange(0, _YAWS, 2) if every_yaw else self._likely_steps(spectrum)
        turned = np.stack([self._turned_by(step) for step in steps.tolist()])
        # A half turn about the origin conjugates a spectrum.
        products = np.concatenate([turned.conj(), turned]) * _whitened(spectrum)
        yaws_rad = np.concatenate([steps, steps + _YAWS]) * np.pi / _YAWS
        return Surfaces(scipy.fft.irfft2(products, overwrite_x=True), yaws_rad, self._pixel_m)

    def _likely_steps(self, spectrum: np.ndarray) -> np.ndarray:
        score = scipy.fft.irfft((_ring_harmonics(spectrum) * self._rings).sum(axis=0), _YAWS)
        around = np.concatenate([score[-1:], score, score[:1]])
        peaks = np.flatnonzero((score >= around[:-2]) & (score >= around[2:]))
        return np.asarray(peaks[np.argsort(-score[peaks])[:_LIKELY_YAWS]])

    def _turned_by(self, step: int) -> np.ndarray:
        if step not in self._turned:
            self._turned[step] = _whitened(self._spectrum(self._footprint, step * np.pi / _YAWS))
        return self._turned[step]

    def _spectrum(self, footprint: np.ndarray, yaw_rad: float) -> np.ndarray:
        return np.asarray(scipy.fft.rfft2(_image(footprint, yaw_rad, self._pixel_m)))


class Surfaces:
    """The score of each offset at each of some yaws. Poses are (x, y, yaw) of `T_target_source`."""

    def __init__(self, scores: np.ndarray, yaws_rad: np.ndarray, pixel_m: float) -> None:
        self._scores, self._yaws_rad, self._pixel_m = scores, yaws_rad, pixel_m

    def peaks(self, count: int, apart_m: float, apart_rad: float) -> np.ndarray:
        """(count, 3) poses, best first. Any two differ by one of the two separations."""
        poses = _peaks(self._scores, self._yaws_rad, count, apart_m / self._pixel_m, apart_rad)
        return np.asarray(poses * [self._pixel_m, self._pixel_m, 1])


def _whitened(spectrum: np.ndarray) -> np.ndarray:
    """Long walls would drown the poles and corners that tell one place from the next."""
    magnitude = np.abs(spectrum)
    return np.asarray(spectrum * (_BAND / (magnitude + 0.3 * magnitude.mean() + 1e-9) ** _WHITEN))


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
    scores: np.ndarray, yaws_rad: np.ndarray, count: int, apart_px: float, apart_rad: float
) -> np.ndarray:
    poses = np.zeros((count, 3))
    for found in range(count):
        best, at = -np.inf, (0, 0, 0)
        for layer, yaw in enumerate(yaws_rad):
            for row in range(-_MAX_SHIFT_PX, _MAX_SHIFT_PX + 1):
                line = scores[layer, row]
                for column in range(-_MAX_SHIFT_PX, _MAX_SHIFT_PX + 1):
                    if line[column] <= best:
                        continue
                    for other in range(found):
                        near = np.hypot(row - poses[other, 0], column - poses[other, 1]) < apart_px
                        if near and np.cos(yaw - poses[other, 2]) > np.cos(apart_rad):
                            break
                    else:
                        best, at = line[column], (layer, row, column)
        layer, row, column = at
        score = scores[layer]
        poses[found, 0] = row + _vertex(score[row - 1, column], best, score[row + 1, column])
        poses[found, 1] = column + _vertex(score[row, column - 1], best, score[row, column + 1])
        poses[found, 2] = yaws_rad[layer]
    return poses


@numba.njit(cache=True, nogil=True)
def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three samples peaks, or 0 if the middle one is no peak."""
    if middle <= before or middle <= after:
        return 0.0
    return 0.5 * (after - before) / (2 * middle - before - after)
