"""Yaw and offset between two footprints, with no initial guess.

Every pose on a grid is scored by how much of the target's structure lies under the source's
columns. What only one of them holds counts for nothing, so a narrow view is found in a wide one.
This is correlative scan matching (Olson 2009).
"""

from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np
from scipy.ndimage import uniform_filter

from pit30m_retrieval.geometry.voxels import thin
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_REACH_PX = 34
_SOURCE_PX = 38  # the ladder of pixel sizes rounds the reach up to this at most
_SHIFTS = 32  # along each axis
_HALF_PX = _SOURCE_PX + _SHIFTS // 2 + 1
_YAWS = 120
_COLUMNS = 128
_PEAKS = 5
_REPEATS = 2  # further peaks at the best yaw: a row of pillars, or of like houses
_CLUTTER = 0.1  # the density of what the target lacks
_AROUND_PX = 5
_STEPS_PER_NAT = 32  # scores are whole numbers, which add faster


class Peaks(NamedTuple):
    poses: np.ndarray  # (K, 3) x, y and yaw of `T_target_source`, best first
    scores: np.ndarray  # (K,) mean log-likelihood ratios of a column, against chance


class Correlator:
    """Holds one scan at every yaw, to be tried against many."""

    def __init__(self, source: Scan) -> None:
        # A ladder of sizes lets successive queries share the fields of their targets.
        self._pixel_m = 2 ** (round(4 * np.log2(source.reach_m / _REACH_PX)) / 4)
        columns = thin(source.footprint, self._pixel_m, axes=2)
        rng = np.random.default_rng(0)
        columns = columns[np.argsort(-columns[:, 2] * rng.uniform(size=len(columns)))[:_COLUMNS]]
        turns = np.exp(2j * np.pi * np.arange(_YAWS) / _YAWS)
        turned = np.outer(turns, columns[:, :2] @ [1, 1j] / self._pixel_m)
        corners = np.rint([turned.real, turned.imag]).clip(-_SOURCE_PX, _SOURCE_PX)
        rows, strips = corners + _HALF_PX - _SHIFTS // 2
        self._starts = np.sort((strips * (2 * _HALF_PX + 1) + rows) * _SHIFTS).astype(np.uint32)

    def peaks(self, target: Scan, apart_m: float, apart_rad: float) -> Peaks:
        """The best poses. Any two of them differ by one of the two separations."""
        scores = _scores(_field(target, self._pixel_m), self._starts)
        peaks = _peaks(scores, scores.max(axis=1), apart_m / self._pixel_m, apart_rad)
        full = _STEPS_PER_NAT * self._starts.shape[1]
        return Peaks(peaks[:, :3] * [self._pixel_m, self._pixel_m, 1], peaks[:, 3] / full)


@lru_cache(256)
def _field(target: Scan, pixel_m: float) -> np.ndarray:
    """The log of how much likelier a column is at each pixel if this is the place."""
    image = planar.blurred(target.footprint, pixel_m, _HALF_PX)
    near = _CLUTTER + np.minimum(image * np.float32(target.cell_m / pixel_m), 1)
    ratio = np.log(near / uniform_filter(near, _AROUND_PX))  # in a thicket, a hit says little
    return np.asarray(np.rint(_STEPS_PER_NAT * ratio), np.int8)


@numba.njit(cache=True, nogil=True)
def _scores(field: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(yaws, shifts squared). The field is cut in strips, so that a window is one run of memory."""
    strips = np.empty((len(field) - _SHIFTS + 1, len(field), _SHIFTS), np.int8)
    for strip in range(len(strips)):
        for row in range(len(field)):
            into, part = strips[strip, row], field[row, strip:]
            for column in range(_SHIFTS):
                into[column] = part[column]
    runs, scores = strips.ravel(), np.zeros((len(starts), _SHIFTS * _SHIFTS), np.int16)
    for yaw in range(len(starts)):
        score = scores[yaw]
        for start in starts[yaw]:
            window = runs[start:]
            for shift in range(len(score)):
                score[shift] += window[shift]
    return scores


@numba.njit(cache=True, nogil=True)
def _peaks(scores: np.ndarray, tops: np.ndarray, apart_px: float, apart_rad: float) -> np.ndarray:
    """Rows of x, y, yaw and score. `tops` holds each yaw's best score."""
    poses, layers = np.zeros((_PEAKS + _REPEATS, 4)), np.argsort(-tops)
    for found in range(len(poses)):
        poses[found, 3] = -np.inf
        for layer in layers[: len(layers) if found < _PEAKS else 1]:
            if tops[layer] <= poses[found, 3]:
                break
            yaw_rad = 2 * np.pi * layer / _YAWS
            for shift, score in enumerate(scores[layer]):
                if score <= poses[found, 3]:
                    continue
                x, y = shift // _SHIFTS - _SHIFTS // 2, shift % _SHIFTS - _SHIFTS // 2
                for other in range(found):
                    near = (x - poses[other, 0]) ** 2 + (y - poses[other, 1]) ** 2 < apart_px**2
                    if near and np.cos(yaw_rad - poses[other, 2]) > np.cos(apart_rad):
                        break
                else:
                    poses[found, 0], poses[found, 1] = x, y
                    poses[found, 2], poses[found, 3] = yaw_rad, score
    return poses
