"""Register the query's scan to those of the candidates, and keep the place that fits best."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.scans.floor_plan import Beams, floor_plan
from pit30m_retrieval.localization.refinement.scans.levelling import hangs
from pit30m_retrieval.localization.refinement.scans.map_frame import (
    build_map_frame,
    level_frame_pose,
)
from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.pairs.sight import is_planar
from pit30m_retrieval.localization.refinement.scans.places.confidence import support
from pit30m_retrieval.localization.refinement.scans.places.covariance import pose_covariance
from pit30m_retrieval.localization.refinement.scans.places.decision import Decision, decide
from pit30m_retrieval.localization.refinement.scans.places.on_plans import decide_on_plans
from pit30m_retrieval.localization.refinement.scans.places.storeys import ruled_out
from pit30m_retrieval.localization.refinement.scans.places.trials import (
    Candidates,
    Trial,
    try_places,
)
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.refinement.scans.surroundings import (
    may_miss_each_other,
    with_surroundings,
)
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

_CACHED_SCANS, _CACHED_PLANS = 256, 64
_VOTERS = 5
_UPSIDE_DOWN = (
    "the map's scans have their ground overhead and its table gives no orientation, so the LiDAR "
    "may be upside down; add qx, qy, qz and qw, or yaw_deg if it is upright under a ceiling"
)


class RefinerSettings(Settings, conf="refine/lidar"):
    min_confidence: Share = FROM_CONF
    max_searches: PositiveInt = FROM_CONF
    storey_m: PositiveFloat | None = FROM_CONF


class LidarRefiner(Refiner):
    sensor = "lidar"

    def __init__(self, database: Database, settings: RefinerSettings) -> None:
        super().__init__(database, "lidar-1")
        self.settings = settings
        self._scan = lru_cache(_CACHED_SCANS)(lambda row: Scan.unpack(self.geometry[row]))
        self._filled = lru_cache(_CACHED_SCANS)(
            lambda row: with_surroundings(self.database, row, self._fetch)
        )
        self._plan = lru_cache(_CACHED_PLANS)(
            lambda row, pixel_m: floor_plan(self.database, row, pixel_m, self._fetch)
        )
        self._hangs = lru_cache(_CACHED_SCANS)(lambda row: hangs(self._scan(row).cloud))

    def build_geometry(self, row: int) -> Geometry:
        return build_map_frame(self.database, row)

    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        return self.explain(reading, retrieved)[0]

    def explain(self, reading: Reading, retrieved: Hypotheses) -> tuple[Verdict, dict[str, float]]:
        """The verdict, and the features that its confidence rests on."""
        verdict, features = Verdict(_unverified(retrieved), 0.0, False), {}
        # The query's sensor is probably mounted as the map's was.
        mounted_up = self._scan(int(retrieved.rows[0])).R_level_sensor[2]
        for query in Scan.each_way_up(reading.values, mounted_up):
            if not query.usable:
                continue
            matcher, candidates = Matcher(query), self._candidates(query, retrieved)
            skip = ruled_out(candidates, query.reach_m, reading.height_m)
            if not (trials := try_places(matcher, candidates, self.settings.max_searches, skip)):
                continue
            answer = self._decide(reading, retrieved.rows, matcher, candidates, trials)
            if answer.confidence >= verdict.confidence:
                ranked, confidence = _rank(retrieved, query, trials, answer), answer.confidence
                accepted = confidence > 0 and confidence >= self.settings.min_confidence
                verdict, features = Verdict(ranked, confidence, accepted), answer.features
            if verdict.accepted:
                break
        if self._may_be_upside_down(retrieved):
            verdict = replace(verdict, confidence=0.0, accepted=False, problem=_UPSIDE_DOWN)
        return verdict, features

    def _decide(
        self,
        reading: Reading,
        rows: np.ndarray,
        matcher: Matcher,
        candidates: Candidates,
        trials: list[Trial],
    ) -> Decision:
        if is_planar(matcher.source):
            beams = Beams(reading.values, matcher.source.reach_m)
            plans = {
                trial.candidate: plan
                for trial in trials
                if (plan := self._plan(int(rows[trial.candidate]), beams.pixel_m))
            }
            # A rival without a plan keeps its fit to its own frame, but the favourite needs one.
            if max(trials, key=lambda trial: trial.match.fit).candidate in plans:
                return decide_on_plans(matcher, beams, candidates, trials, plans, reading.height_m)
        return decide(matcher, candidates, trials, reading.height_m)

    def _fetch(self, row: int, T_world_sensor: np.ndarray) -> tuple[Scan, np.ndarray]:
        scan = self._scan(row)
        return scan, level_frame_pose(self.geometry[row], scan, T_world_sensor)

    def _candidates(self, query: Scan, retrieved: Hypotheses) -> Candidates:
        def fetch(candidate: int) -> tuple[Scan, np.ndarray]:
            row = int(retrieved.rows[candidate])
            scan, T_world_level = self._fetch(row, retrieved.T_world_sensor[candidate])
            return self._filled(row) if may_miss_each_other(query, scan) else scan, T_world_level

        xyz = np.nan_to_num(retrieved.T_world_sensor[:, :3, 3])
        return Candidates(xyz, fetch, self.settings.storey_m or np.inf)

    def _may_be_upside_down(self, retrieved: Hypotheses) -> bool:
        """Scans match as well upside down, but the poses then come out mirrored."""
        if np.isfinite(retrieved.T_world_sensor[0, :3, :3]).all():
            return False
        return bool(np.mean([self._hangs(row) for row in retrieved.rows[:_VOTERS].tolist()]) > 0.5)


def _unverified(retrieved: Hypotheses) -> Hypotheses:
    return replace(
        retrieved.take(np.arange(len(retrieved))),  # a copy
        support=np.zeros(len(retrieved)),
        sigma_m=retrieved.sigma_m.astype(float),
        registered=np.zeros(len(retrieved), bool),
    )


def _rank(retrieved: Hypotheses, query: Scan, trials: list[Trial], answer: Decision) -> Hypotheses:
    """The answer first, then the other trials by their fit, then the rest as they came."""
    found, first = _unverified(retrieved), answer.trial.candidate
    for trial in [*(one for one in trials if one.candidate != first), answer.trial]:
        index = trial.candidate
        found.support[index] = support(trial.match.fit)
        if trial.oriented:
            pose = trial.T_world_level @ make_pose(query.R_level_sensor, 0)
            found.T_world_sensor[index], found.registered[index] = pose, True
            spread = pose_covariance(query, trial, answer.alternatives if index == first else None)
            found.covariance[index] = spread
            found.sigma_m[index] = np.sqrt(np.linalg.eigvalsh(spread[:2, :2])[-1])
    if answer.T_world_sensor is not None:
        found.T_world_sensor[first] = answer.T_world_sensor
    order = np.argsort(-found.support, kind="stable")
    return found.take(np.r_[first, order[order != first]])


build = LidarRefiner
