"""Register the query's scan to those of the candidates, and keep the place that fits best."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotation_from_yaw, yaw_of
from pit30m_retrieval.localization.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner, Verdict
from pit30m_retrieval.localization.refinement.scans.confidence import confidence
from pit30m_retrieval.localization.refinement.scans.map_frame import (
    build_map_frame,
    level_frame_pose,
)
from pit30m_retrieval.localization.refinement.scans.registration import APART_RAD, Match, Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.settings import Settings, Share

_SAME_VIEW_CELLS = 8
_MIN_RIVAL_M = 1.0


class RefinerSettings(Settings):
    min_confidence: Share = 0.5
    max_registrations: PositiveInt = 12


@dataclass(frozen=True)
class _Trial:
    """The query, registered to one candidate."""

    candidate: int
    match: Match
    T_world_target: np.ndarray  # of the candidate's level frame; its rotation may be NaN

    @property
    def oriented(self) -> bool:
        return bool(np.isfinite(self.T_world_target).all())

    @property
    def T_world_level(self) -> np.ndarray:
        x, y, yaw_rad = self.match.pose
        return np.asarray(self.T_world_target @ make_pose(rotation_from_yaw(yaw_rad), (x, y, 0)))

    @property
    def offset_m(self) -> float:
        return float(np.hypot(*self.match.pose[:2]))

    def agrees_with(self, other: "_Trial", within_m: float) -> bool:
        if self.oriented and other.oriented:
            here, there = self.T_world_level, other.T_world_level
            if here[:3, 0] @ there[:3, 0] < np.cos(APART_RAD):
                return False
        else:
            here, there = self.T_world_target, other.T_world_target
            within_m += self.offset_m + other.offset_m
        return bool(np.hypot(*(here - there)[:2, 3]) < within_m)


class LidarRefiner(Refiner):
    sensor = "lidar"

    def __init__(self, database: Database, settings: RefinerSettings) -> None:
        super().__init__(database, "lidar-1")
        self.settings = settings

    def build_geometry(self, row: int) -> Geometry:
        return build_map_frame(self.database, row)

    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        up = Scan.unpack(self.geometry[retrieved.rows[0]]).R_level_sensor[2]
        query = Scan.of(reading.values, up)
        count = len(retrieved)
        poses, sigma_m = retrieved.T_world_sensor.copy(), retrieved.sigma_m.astype(float)
        result = Hypotheses(retrieved.rows, poses, np.zeros(count), sigma_m, np.zeros(count, bool))
        if not query.usable:
            return Verdict(result, 0.0, False)
        matcher = Matcher(query)
        trials = self._try_places(matcher, retrieved)
        if not trials:
            return Verdict(result, 0.0, False)
        best = max(trials, key=lambda trial: trial.match.fit)
        within_m = max(matcher.apart_m, _MIN_RIVAL_M)
        rivals = [trial.match.fit for trial in trials if not trial.agrees_with(best, within_m)]
        own = matcher.runner_up_fit(best.match)
        certainty = confidence(best.match.fit, max([own, *rivals]), matcher.evidence(best.match))
        for trial in trials:
            result.support[trial.candidate] = trial.match.fit
            if trial.oriented:
                poses[trial.candidate] = trial.T_world_level @ make_pose(query.R_level_sensor, 0)
                sigma_m[trial.candidate] = query.cell_m
                result.registered[trial.candidate] = True
        if best.oriented:
            poses[best.candidate] = best.T_world_target @ matcher.polish(best.match)
        order = np.argsort(-result.support, kind="stable")
        return Verdict(result.take(order), certainty, certainty >= self.settings.min_confidence)

    def _try_places(self, matcher: Matcher, retrieved: Hypotheses) -> list[_Trial]:
        trials: list[_Trial] = []
        waiting = np.ones(len(retrieved), bool)
        for candidate, row in enumerate(retrieved.rows):
            if not waiting[candidate] or len(trials) == self.settings.max_registrations:
                continue
            geometry = self.geometry[row]
            if (scan := Scan.unpack(geometry)).usable:
                pose = level_frame_pose(geometry, scan, retrieved.T_world_sensor[candidate])
                trials.append(_Trial(candidate, matcher.match(scan), pose))
                distances_m = np.hypot(*(retrieved.xy - retrieved.xy[candidate]).T)
                waiting &= distances_m > _SAME_VIEW_CELLS * matcher.source.cell_m
        return trials


build = LidarRefiner
