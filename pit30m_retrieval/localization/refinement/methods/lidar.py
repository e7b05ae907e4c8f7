"""Register the query's scan to those of the candidates, and keep the place that fits best."""

from functools import lru_cache

import numpy as np
from pydantic import PositiveInt

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.scans.confidence import support
from pit30m_retrieval.localization.refinement.scans.decision import Decision, decide
from pit30m_retrieval.localization.refinement.scans.map_frame import (
    build_map_frame,
    level_frame_pose,
)
from pit30m_retrieval.localization.refinement.scans.registration import Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.refinement.scans.trials import Trial, try_places
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

_CACHED_SCANS = 256
_SIGMA_CELLS, _POLISHED_SIGMA_CELLS, _SLIDING_SIGMA_CELLS = 1.0, 0.25, 12.0


class RefinerSettings(Settings, conf="refine/lidar"):
    min_confidence: Share = FROM_CONF
    max_searches: PositiveInt = FROM_CONF


class LidarRefiner(Refiner):
    sensor = "lidar"

    def __init__(self, database: Database, settings: RefinerSettings) -> None:
        super().__init__(database, "lidar-1")
        self.settings = settings
        self._scan = lru_cache(_CACHED_SCANS)(lambda row: Scan.unpack(self.geometry[row]))

    def build_geometry(self, row: int) -> Geometry:
        return build_map_frame(self.database, row)

    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        def fetch(candidate: int) -> tuple[Scan, np.ndarray]:
            row, pose = int(retrieved.rows[candidate]), retrieved.T_world_sensor[candidate]
            return self._scan(row), level_frame_pose(self.geometry[row], self._scan(row), pose)

        # The query's sensor is probably mounted as the map's was.
        query = Scan.of(reading.values, up=fetch(0)[0].R_level_sensor[2])
        if not query.usable:
            return Verdict(_unverified(retrieved), 0.0, False)
        matcher = Matcher(query)
        trials = try_places(matcher, retrieved.xy, fetch, self.settings.max_searches)
        if not trials:
            return Verdict(_unverified(retrieved), 0.0, False)
        decision = decide(matcher, retrieved.xy, fetch, trials)
        accepted = decision.confidence > 0 and decision.confidence >= self.settings.min_confidence
        return Verdict(_rank(retrieved, query, trials, decision), decision.confidence, accepted)


def _unverified(retrieved: Hypotheses) -> Hypotheses:
    count = len(retrieved)
    poses, sigma_m = retrieved.T_world_sensor.copy(), retrieved.sigma_m.astype(float)
    return Hypotheses(retrieved.rows, poses, np.zeros(count), sigma_m, np.zeros(count, bool))


def _rank(retrieved: Hypotheses, query: Scan, trials: list[Trial], answer: Decision) -> Hypotheses:
    """The answer first, then the other trials by their fit, then the rest as they came."""
    found, first = _unverified(retrieved), answer.trial.candidate
    for trial in [*trials, answer.trial]:
        found.support[trial.candidate] = support(trial.match.fit)
        if trial.oriented:
            pose = trial.T_world_level @ make_pose(query.R_level_sensor, 0)
            found.T_world_sensor[trial.candidate], found.registered[trial.candidate] = pose, True
    if answer.T_world_sensor is not None:
        found.T_world_sensor[first] = answer.T_world_sensor
    cells = np.where(np.arange(len(found)) == first, _POLISHED_SIGMA_CELLS, _SIGMA_CELLS)
    sigma_m = query.cell_m * (_SLIDING_SIGMA_CELLS if answer.slides else cells)
    np.copyto(found.sigma_m, sigma_m, where=found.registered)
    order = np.argsort(-found.support, kind="stable")
    return found.take(np.r_[first, order[order != first]])


build = LidarRefiner
