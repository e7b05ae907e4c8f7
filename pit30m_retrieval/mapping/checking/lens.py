"""Noticing wrong intrinsics: with others, the matches lie on the poses' epipolar lines."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.mapping.checking.judging import Finding
from pit30m_retrieval.mapping.checking.motions import cures, stated_motions
from pit30m_retrieval.mapping.checking.neighbours import joined
from pit30m_retrieval.mapping.checking.view_motion import ViewMotion

_FOCAL_SCALES = np.geomspace(1 / 4, 4, 141)  # in steps of 2%
_NEAR = np.geomspace(0.85, 1 / 0.85, 33)
_HARMLESS_FOCAL, _HARMLESS_SIZE = 1.07, 1.15
_FITS_PX = 0.6  # exact poses leave about 0.2
_SNAP = 0.04  # to a usual ratio of sizes, such as a half


def wrong_lens(motions: Sequence[ViewMotion]) -> Finding | None:
    stated = stated_motions(joined([motion.pair for motion in motions]))
    pairs = list(zip(motions, stated, strict=True))
    given_px = _errors_px(pairs)
    if (given_px > _FITS_PX).mean() < 1 / 3:
        return None
    given = np.array([motion.misfit(T) for motion, T in pairs])
    for mend, cause in _suspects(pairs):
        scales = mend.focal_scale, mend.intrinsics_scale
        if cures(given_px / _FITS_PX, _errors_px(pairs, *scales) / _FITS_PX):
            return mend, cause
        # Rough poses never fit to a pixel, but they still tell a gross error by the motions.
        if (given > 1).any() and cures(given, np.array([_misfit(*one, *scales) for one in pairs])):
            return mend, cause
    return None


_Pairs = Sequence[tuple[ViewMotion, np.ndarray]]


def _suspects(pairs: _Pairs) -> Iterator[Finding]:
    # A principal point is near the middle of the image that it was found for.
    centring = np.median([one.size / np.maximum(2 * one.lenses[0, 2:] + 1, 1) for one, _ in pairs])
    if _beyond(centring, _HARMLESS_SIZE):
        size = min(centring * _NEAR, key=lambda size: np.log(_errors_px(pairs, size=size)).mean())
        usual = float(Fraction(size).limit_denominator(4))
        size = round(usual if abs(usual / size - 1) < _SNAP else size, 3)
        yield Conventions(intrinsics_scale=size), "the intrinsics suit images of another size"
    focal = min(_FOCAL_SCALES, key=lambda focal: np.log(_errors_px(pairs, focal)).mean())
    if _beyond(focal, _HARMLESS_FOCAL) and _FOCAL_SCALES[0] < focal < _FOCAL_SCALES[-1]:
        yield Conventions(focal_scale=round(focal, 2)), "the focal length does not suit the images"


def _beyond(scale: float, factor: float) -> bool:
    return not 1 / factor < scale < factor


def _errors_px(pairs: _Pairs, focal: float = 1, size: float = 1) -> np.ndarray:
    errors = [one.epipolar_error_px(T, _scaled(one.lenses, focal, size)) for one, T in pairs]
    return np.maximum(errors, 1e-3)


def _misfit(motion: ViewMotion, stated: np.ndarray, focal: float, size: float) -> float:
    lenses = _scaled(motion.lenses, focal, size)
    again = ViewMotion.estimate(motion.pair, motion.pixels, lenses, motion.size)
    return np.inf if again is None else again.misfit(stated)


def _scaled(lenses: np.ndarray, focal: float, size: float) -> np.ndarray:
    return np.hstack([lenses[:, :2] * focal * size, (lenses[:, 2:] + 0.5) * size - 0.5])
