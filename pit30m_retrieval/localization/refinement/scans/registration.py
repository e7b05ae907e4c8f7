"""Registering one scan to another. It needs no database and no initial guess."""

from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw, yaw_of
from pit30m_retrieval.localization.refinement.scans import planar
from pit30m_retrieval.localization.refinement.scans.confidence import confidence
from pit30m_retrieval.localization.refinement.scans.correlation import Correlator, Peaks
from pit30m_retrieval.localization.refinement.scans.gicp import align
from pit30m_retrieval.localization.refinement.scans.planar import Density
from pit30m_retrieval.localization.refinement.scans.scan import Scan

APART_RAD = np.radians(12)

_APART_CELLS = 6
_YAWS, _HASTY_YAWS = 3, 1
_SETTLED_PEAKS = 3
_SAMPLED_COLUMNS = 400
_CLEAR_FIT = 0.8  # no need to try the next peak
_UNSEEN_SHARE = 0.25  # how much structure beyond the other's reach counts against a fit
_RUNNER_UP_STEPS = 6
_SLIDES = rotation_from_yaw(np.radians(np.arange(0, 360, 10)))[:, :, 0]
_MAX_POLISH_CELLS = 4


@dataclass(frozen=True)
class Registration:
    T_target_source: np.ndarray  # (4, 4), between the sensors' axes
    fit: float  # 0 to 1: the share of the structure that the two scans have in common
    confidence: float  # 0 to 1: low if the fit is poor, or if another pose fits nearly as well


def register(source: Scan, target: Scan) -> Registration | None:
    """None if either scan is empty, tiny or all ground."""
    if not (source.usable and target.usable):
        return None
    matcher = Matcher(source)
    match = matcher.match(target)
    T_target_source = make_pose(target.R_level_sensor.T, 0) @ matcher.polish(match)
    certainty = matcher.confidence(match, matcher.runners_up(match))
    return Registration(T_target_source, match.fit, certainty)


@dataclass(frozen=True)
class Match:
    target: Scan
    density: Density  # the target's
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
        self.apart_m = _APART_CELLS * source.cell_m  # nearer poses are one answer
        self._correlator = Correlator(source)
        self._density = Density.of(source, source.cell_m)
        self._sample = source.footprint[:: 1 + len(source.footprint) // _SAMPLED_COLUMNS].copy()

    def search(self, target: Scan, hasty: bool = False) -> Peaks:
        """A hasty search still finds a scan that is much like the source."""
        return self._correlator.peaks(
            target, _HASTY_YAWS if hasty else _YAWS, self.apart_m, APART_RAD
        )

    def match(self, target: Scan, starts: np.ndarray | None = None) -> Match:
        """The best pose in the plane near the first of (K, 3) `starts`, or else anywhere."""
        pixel_m = max(self.source.cell_m, 0.7 * target.cell_m)
        density = Density.of(target, pixel_m, limit_m=2 * self.source.reach_m)
        starts = self.search(target).poses if starts is None else starts
        best = Match(target, density, starts[0], -1.0, starts)
        for start in starts[:_SETTLED_PEAKS]:
            pose = planar.settle(self.source.footprint, density, start)
            if (fit := self._fit(best, pose)) > best.fit:
                best = replace(best, pose=pose, fit=fit)
            if best.fit > _CLEAR_FIT:
                break
        return best

    def runners_up(self, match: Match) -> list[Match]:
        """Other poses on the same target: slid along the street, turned, or at another peak."""
        slid, others = match.pose + self.apart_m * _SLIDES, []
        easiest = np.argmax([planar.explained(self._sample, match.density, at)[0] for at in slid])
        for start in [slid[easiest], slid[easiest - len(slid) // 2], *match.starts]:
            away = complex(*(start[:2] - match.pose[:2]))
            if np.cos(start[2] - match.pose[2]) < np.cos(APART_RAD):
                pose = planar.settle(self._sample, match.density, start, steps=_RUNNER_UP_STEPS)
                others.append(replace(match, pose=pose, fit=self._fit(match, pose)))
            elif abs(away) > 0.99 * self.apart_m:
                others.append(self._slid(match, start, away / abs(away)))
        return others

    def confidence(self, match: Match, others: list[Match]) -> float:
        _, evidence = planar.explained(self.source.footprint, match.density, match.pose)
        runner_up_fit = max((other.fit for other in others), default=0.0)
        reach_m = max(self.source.reach_m, match.target.reach_m)
        return confidence(match.fit, runner_up_fit, evidence, match.offset_m / reach_m)

    def polish(self, match: Match) -> np.ndarray:
        """The source's sensor in the target's level frame: in 6-DoF unless either scan is flat."""
        source, target = self.source, match.target
        rise_m = np.nan_to_num(source.height_m - target.height_m)
        T_target_source = planar.as_matrix(match.pose, rise_m)
        if len(source.cloud) and len(target.cloud):
            polished = align(source, target, T_target_source, match.density.pixel_m)
            moved_m = np.hypot(*(polished[:2, 3] - match.pose[:2]))
            turned_rad = yaw_of(polished[:3, :3]) - match.pose[2]
            # Farther than this, GICP has slipped: the confidence is that of the planar pose.
            if moved_m < _MAX_POLISH_CELLS * source.cell_m and np.cos(turned_rad) > 0.995:
                T_target_source = polished
        return np.asarray(T_target_source @ make_pose(source.R_level_sensor, 0))

    def _slid(self, match: Match, start: np.ndarray, direction: complex) -> Match:
        """Its fit is not held back by grazing hits, which only match where the sensors meet."""
        source, target = self.source.footprint, match.target.footprint
        # The lock stops it from sliding back. It may still turn, as in a bend.
        locked = direction.real, direction.imag
        pose = planar.settle(self._sample, match.density, start, locked, _RUNNER_UP_STEPS)
        in_source = direction * np.exp(-1j * match.pose[2])
        source = source[~planar.grazed(source, self._density, in_source.real, in_source.imag)]
        target = target[~planar.grazed(target, match.density, *locked)]
        here, there = (self._fit(match, at, (source, target)) for at in (match.pose, pose))
        kept = min(there / here, 1) if here else 1
        return replace(match, pose=pose, fit=max(self._fit(match, pose), kept * match.fit))

    def _fit(
        self, match: Match, pose: np.ndarray, only: tuple[np.ndarray, np.ndarray] | None = None
    ) -> float:
        source, target = only or (self.source.footprint, match.target.footprint)
        forward = _share(source, match.density, pose)
        return float(np.sqrt(forward * _share(target, self._density, planar.inverted(pose))))


def _share(footprint: np.ndarray, density: Density, pose: np.ndarray) -> float:
    matched, seen = planar.explained(footprint, density, pose)
    return matched and float(matched / (seen + _UNSEEN_SHARE * (footprint[:, 2].sum() - seen)))
