"""Matching one scan to many: searching, fitting in the plane, and verifying."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.pairs.correlation import Correlator, Peaks
from pit30m_retrieval.localization.refinement.scans.pairs.planar import Density
from pit30m_retrieval.localization.refinement.scans.pairs.sight import field_of_view, within
from pit30m_retrieval.localization.refinement.scans.pairs.surface import (
    Surface,
    moved,
    target_surface,
)
from pit30m_retrieval.localization.refinement.scans.pairs.verification import Check, polish, verify
from pit30m_retrieval.localization.refinement.scans.scan import Scan

APART_RAD = np.radians(12)

_APART_CELLS, _SLIDE_CELLS = 12, 4  # slides that test the place, and the pose within it
_SETTLED_PEAKS = 4
_CLOSE_PEAK = 0.75  # of the best one's score
_SAMPLED_COLUMNS = 400
_CLEAR_FIT = 0.8  # no need to try the next peak
_UNSEEN_SHARE = 0.25  # how much structure out of the other's sight counts against a fit
_BLURS = 1, 2.5  # the pixels of a fine and of a coarse density, in cells
_SHARPENING = 1 / _BLURS[1]  # which takes out what is even over a coarse pixel
_COARSE_STEPS, _STEPS = 3, 6
_SLIDES = rotation_from_yaw(np.radians(np.arange(0, 360, 10)))[:, :, 0]


@dataclass(frozen=True)
class Match:
    target: Scan
    density: Density  # the target's
    coarse: Density  # the same, blurred more, to draw in a pose from the search's grid
    pose: np.ndarray  # x, y and yaw of the source's level frame in the target's
    fit: float
    starts: np.ndarray  # (K, 3): the poses that the search offered

    @property
    def offset_m(self) -> float:
        return float(np.hypot(*self.pose[:2]))


class Matcher:
    """One usable scan, prepared for registering to many."""

    def __init__(self, source: Scan) -> None:
        self.source = source
        self.apart_m = _APART_CELLS * source.cell_m  # nearer poses are one place
        self._correlator = Correlator(source)
        self._density = Density.of(source, source.cell_m)
        self._sample = source.footprint[:: 1 + len(source.footprint) // _SAMPLED_COLUMNS].copy()
        self._surface = cache(partial(Surface, source))

    def search(self, target: Scan) -> Peaks:
        return self._correlator.peaks(target, self.apart_m / 2, APART_RAD)

    def match(self, target: Scan, peaks: Peaks | None = None) -> Match:
        """The best pose in the plane near one of the `peaks`, or else anywhere."""
        pixel_m, limit_m = max(self.source.cell_m, 0.7 * target.cell_m), 2 * self.source.reach_m
        densities = (Density.of(target, size * pixel_m, limit_m) for size in _BLURS)
        starts, scores = peaks or self.search(target)
        best = Match(target, next(densities), next(densities), starts[0], -1.0, starts)
        close = scores >= min(_CLOSE_PEAK * scores[0], scores[0])
        for start in starts[close][:_SETTLED_PEAKS]:
            best = max(best, self._settled(best, start), key=lambda match: match.fit)
            if best.fit > _CLEAR_FIT:
                break
        return best

    def finish(self, match: Match) -> Match:
        """Settled on all columns, where `match` rests on a sample."""
        pose = planar.settle(
            self.source.footprint, match.density, match.pose, planar.FREE, 2 * _STEPS
        )
        return replace(match, pose=pose, fit=self._fit(match, pose))

    def runners_up(self, match: Match) -> list[Match]:
        """Other poses on the same target: slid along the street, turned, or at another peak."""
        slid = match.pose + self.apart_m / 2 * _SLIDES
        easiest = np.argmax([planar.explained(self._sample, match.density, at)[0] for at in slid])
        others, slide_m = [], _SLIDE_CELLS * self.source.cell_m
        for way in (_SLIDES[easiest], -_SLIDES[easiest]):
            near, far = (
                self._slid(match, match.pose + length_m * way, complex(*way[:2]))
                for length_m in (slide_m, 1.05 * self.apart_m)
            )
            # A far slide also loses by its changed viewpoint, which pins nothing.
            loss = max(match.fit - near.fit, 0) * _APART_CELLS / _SLIDE_CELLS
            others += [near, replace(far, fit=max(far.fit, match.fit - loss))]
        for start in match.starts:
            away = complex(*(start[:2] - match.pose[:2]))
            if np.cos(start[2] - match.pose[2]) < np.cos(APART_RAD):
                others.append(self._settled(match, start))
            elif abs(away) > slide_m:
                others.append(self._slid(match, start, away / abs(away)))
        return others

    def peaks_of(self, match: Match) -> list[np.ndarray]:
        """Its own pose, and the others that the search offered, each settled."""
        return [match.pose, *(self._settled(match, start).pose for start in match.starts[1:])]

    def detail(self, match: Match) -> float:
        """How well the two footprints' fine structure correlates, at the source's columns.

        Like houses have their walls in common, but not their bushes and poles.
        """
        ours = self.source.footprint
        theirs = moved(ours, planar.as_matrix(match.pose))
        seen = within(match.density.horizon_m, theirs)
        fine, coarse = (Density.of(self.source, size * match.density.pixel_m) for size in _BLURS)
        first = _sharpened(ours[seen], fine, coarse)
        second = _sharpened(theirs[seen], match.density, match.coarse)
        varies = seen.any() and first.std() * second.std() > 0
        return float(np.corrcoef(first, second)[0, 1]) if varies else 0.0

    def is_flat_with(self, match: Match) -> bool:
        return not (len(self.source.cloud) and len(match.target.cloud))

    def polish(self, match: Match) -> np.ndarray:
        """`T_target_source` in 6-DoF, unless either scan is flat."""
        T = planar.as_matrix(match.pose)
        flat = self.is_flat_with(match)
        return T if flat else polish(*self._surfaces(match), T, match.density.pixel_m)

    def verify(self, match: Match) -> Check:
        return verify(*self._surfaces(match), self.polish(match), match.density.pixel_m)

    def _surfaces(self, match: Match) -> tuple[Surface, Surface]:
        flat = self.is_flat_with(match)
        return self._surface(flat), target_surface(match.target, flat)

    def _settled(self, match: Match, start: np.ndarray) -> Match:
        pose = planar.settle(self._sample, match.coarse, start, planar.FREE, _COARSE_STEPS)
        pose = planar.settle(self._sample, match.density, pose, planar.FREE, _STEPS)
        return replace(match, pose=pose, fit=self._fit(match, pose))

    def _slid(self, match: Match, start: np.ndarray, direction: complex) -> Match:
        """Its fit is not held back by grazing hits, which only match where the sensors meet."""
        source, target = self.source.footprint, match.target.footprint
        # The lock stops it from sliding back. It may still turn, as in a bend.
        locked = direction.real, direction.imag
        pose = planar.settle(self._sample, match.density, start, locked, _STEPS)
        if (fit := self._fit(match, pose)) < match.fit / 2:
            return replace(match, pose=pose, fit=fit)
        in_source = direction * np.exp(-1j * match.pose[2])
        source = source[~planar.grazed(source, self._density, in_source.real, in_source.imag)]
        target = target[~planar.grazed(target, match.density, *locked)]
        here, there = (self._fit(match, at, (source, target)) for at in (match.pose, pose))
        kept = min(there / here, 1) if here else 1
        return replace(match, pose=pose, fit=max(fit, kept * match.fit))

    def _fit(
        self, match: Match, pose: np.ndarray, only: tuple[np.ndarray, np.ndarray] | None = None
    ) -> float:
        source, target = only or (self.source.footprint, match.target.footprint)
        views = field_of_view(match.target) / field_of_view(self.source)
        forward = _share(source, match.density, pose, views)
        backward = _share(target, self._density, planar.inverted(pose), 1 / views)
        return float(np.sqrt(forward * backward))


def _share(footprint: np.ndarray, density: Density, pose: np.ndarray, views: float) -> float:
    """`views` is the other's field of view over this one's: what it cannot hold is no fault."""
    matched, seen, unseen = planar.explained(footprint, density, pose)
    unseen *= min(max(2 * views - 1, 0), 1)
    return matched and float(matched / (seen + _UNSEEN_SHARE * unseen))


def _sharpened(points: np.ndarray, fine: Density, coarse: Density) -> np.ndarray:
    blurred = planar.density_at(points, coarse)
    return np.asarray(planar.density_at(points, fine) - _SHARPENING * blurred)
