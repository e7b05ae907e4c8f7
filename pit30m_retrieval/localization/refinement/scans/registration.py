"""Registering one scan to another. It needs no database and no initial guess."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import small_gicp

from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw, yaw_of
from pit30m_retrieval.localization.refinement.scans import planar
from pit30m_retrieval.localization.refinement.scans.confidence import confidence
from pit30m_retrieval.localization.refinement.scans.correlation import Correlator
from pit30m_retrieval.localization.refinement.scans.planar import Density
from pit30m_retrieval.localization.refinement.scans.scan import Scan

APART_RAD = np.radians(12)

_APART_CELLS = 6
_PEAKS, _SETTLED_PEAKS = 5, 3
_CLEAR_FIT = 0.6  # no need to try the next peak
_UNSEEN_SHARE = 0.25  # how much structure beyond the other's reach counts against a fit
_STEPS = 12
_FREE = np.zeros(2)
_SLIDES = rotation_from_yaw(np.radians(np.arange(0, 360, 10)))[:, :2, 0].copy()
_NEIGHBOURS = 10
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
    certainty = confidence(match.fit, matcher.runner_up_fit(match), matcher.evidence(match))
    return Registration(T_target_source, match.fit, certainty)


@dataclass(frozen=True)
class Match:
    target: Scan
    density: Density  # the target's
    pose: np.ndarray  # x, y and yaw of the source's level frame in the target's
    fit: float
    peaks: np.ndarray  # (K, 3): the poses that the correlation favoured


class Matcher:
    """One usable scan, prepared for registering to many."""

    def __init__(self, source: Scan) -> None:
        self.source = source
        self.apart_m = _APART_CELLS * source.cell_m  # nearer poses are one answer
        self._correlator = Correlator(source)
        self._density = Density.of(source, source.cell_m)

    def match(self, target: Scan, guess: np.ndarray | None = None) -> Match:
        """The best pose in the plane, or the one nearest to `guess`."""
        pixel_m = max(self.source.cell_m, 0.7 * target.cell_m)
        density = Density.of(target, pixel_m, limit_m=2 * self.source.reach_m)
        if guess is None:
            peaks = self._correlator.surfaces(target).peaks(_PEAKS, self.apart_m, APART_RAD)
        else:
            peaks = guess[None]
        best = Match(target, density, peaks[0], -1.0, peaks)
        for peak in peaks[:_SETTLED_PEAKS]:
            pose = planar.settle(self.source.footprint, density, peak, _FREE, _STEPS)
            if (fit := self._fit(best, pose)) > best.fit:
                best = Match(target, density, pose, fit, peaks)
            if best.fit > _CLEAR_FIT:
                break
        return best

    def runner_up_fit(self, match: Match) -> float:
        """The best fit of any other pose: slid along the street, turned, or at another peak."""
        footprint, fits = self.source.footprint, [0.0]
        slid = match.pose + np.column_stack([self.apart_m * _SLIDES, np.zeros(len(_SLIDES))])
        sample = footprint[:: 1 + len(footprint) // 400].copy()
        easiest = np.argmax([planar.explained(sample, match.density, pose)[0] for pose in slid])
        for start in [slid[easiest], slid[easiest - len(slid) // 2], *match.peaks]:
            away = start[:2] - match.pose[:2]
            distance_m = np.hypot(*away)
            turned = np.cos(start[2] - match.pose[2]) < np.cos(APART_RAD)
            if turned or distance_m > 0.99 * self.apart_m:
                # The lock stops it from sliding back. It may still turn, as in a bend.
                lock = _FREE if turned else away / distance_m
                pose = planar.settle(footprint, match.density, start, lock, _STEPS // 2)
                fits.append(self._fit(match, pose))
        return max(fits)

    def evidence(self, match: Match) -> float:
        """The weight of the source's columns that have a say in the fit."""
        return float(planar.explained(self.source.footprint, match.density, match.pose)[1])

    def polish(self, match: Match) -> np.ndarray:
        """The source's sensor in the target's level frame: in 6-DoF unless either scan is flat."""
        source, target = self.source, match.target
        rise_m = np.nan_to_num(source.height_m - target.height_m)
        T_target_source = make_pose(rotation_from_yaw(match.pose[2]), [*match.pose[:2], rise_m])
        if min(len(source.cloud), len(target.cloud)) > _NEIGHBOURS:
            cloud, tree = _with_covariances(target.cloud)
            polished = T_target_source
            for cells in (4, 1.5):
                polished = small_gicp.align(
                    cloud,
                    self._cloud,
                    tree,
                    polished,
                    max_correspondence_distance=cells * match.density.pixel_m,
                    max_iterations=10,
                    translation_epsilon=0.02 * source.cell_m,
                ).T_target_source
            moved_m = np.hypot(*(polished[:2, 3] - match.pose[:2]))
            turned_rad = yaw_of(polished[:3, :3]) - match.pose[2]
            # Farther than this, GICP has slipped: the confidence is that of the planar pose.
            if moved_m < _MAX_POLISH_CELLS * source.cell_m and np.cos(turned_rad) > 0.995:
                T_target_source = polished
        return np.asarray(T_target_source @ make_pose(source.R_level_sensor, 0))

    @cached_property
    def _cloud(self) -> small_gicp.PointCloud:
        return _with_covariances(self.source.cloud)[0]

    def _fit(self, match: Match, pose: np.ndarray) -> float:
        forward = _share(self.source.footprint, match.density, pose)
        backward = _share(match.target.footprint, self._density, planar.inverted(pose))
        return float(np.sqrt(forward * backward))


def _share(footprint: np.ndarray, density: Density, pose: np.ndarray) -> float:
    matched, seen = planar.explained(footprint, density, pose)
    return float(matched / (seen + _UNSEEN_SHARE * (footprint[:, 2].sum() - seen)))


def _with_covariances(points: np.ndarray) -> tuple[small_gicp.PointCloud, small_gicp.KdTree]:
    cloud = small_gicp.PointCloud(points.astype(np.float64))
    tree = small_gicp.KdTree(cloud)
    small_gicp.estimate_covariances(cloud, tree, _NEIGHBOURS)
    return cloud, tree
