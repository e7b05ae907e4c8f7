"""Register the query's scan to those of the candidates, and keep the place that fits best."""

from functools import lru_cache

import numpy as np
from pydantic import PositiveInt

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.scans.confidence import confidence, support
from pit30m_retrieval.localization.refinement.scans.map_frame import (
    build_map_frame,
    level_frame_pose,
)
from pit30m_retrieval.localization.refinement.scans.registration import Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.refinement.scans.trials import (
    Fetch,
    Trial,
    try_nearest,
    try_places,
)
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.settings import Settings, Share

_CACHED_SCANS = 256
_AVERAGED_FLAT_SCANS = 3
_NEARLY_AS_GOOD = 0.9  # of the best fit
_SIGMA_CELLS, _POLISHED_SIGMA_CELLS, _SLIDING_SIGMA_CELLS = 1.0, 0.25, 12.0


class RefinerSettings(Settings):
    min_confidence: Share = 0.5
    max_searches: PositiveInt = 16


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

        best = max(trials, key=lambda trial: trial.match.fit)
        rivals = [one.match.fit for one in trials if not one.agrees_with(best, matcher.apart_m)]
        runner_up, evidence = matcher.runner_up_fit(best.match), matcher.evidence(best.match)
        certainty = confidence(best.match.fit, max([runner_up, *rivals]), evidence)
        slides = confidence(best.match.fit, runner_up, evidence) < 0.5
        ranked = _rank(matcher, retrieved, fetch, trials, best, slides)
        accepted = certainty > 0 and certainty >= self.settings.min_confidence
        return Verdict(ranked, certainty, accepted)


def _unverified(retrieved: Hypotheses) -> Hypotheses:
    count = len(retrieved)
    poses, sigma_m = retrieved.T_world_sensor.copy(), retrieved.sigma_m.astype(float)
    return Hypotheses(retrieved.rows, poses, np.zeros(count), sigma_m, np.zeros(count, bool))


def _rank(
    matcher: Matcher,
    retrieved: Hypotheses,
    fetch: Fetch,
    trials: list[Trial],
    best: Trial,
    slides: bool,
) -> Hypotheses:
    """The answer first, then the other trials by their fit, then the rest as they came."""
    found, query = _unverified(retrieved), matcher.source
    for trial in trials:
        found.support[trial.candidate] = support(trial.match.fit)
        if trial.oriented:
            pose = trial.T_world_level @ make_pose(query.R_level_sensor, 0)
            found.T_world_sensor[trial.candidate], found.registered[trial.candidate] = pose, True
    first = best.candidate
    if best.oriented:
        first, found.T_world_sensor[first] = _finish(matcher, retrieved.xy, fetch, best)
        found.support[first], found.registered[first] = support(best.match.fit), True
    cells = np.where(np.arange(len(found)) == first, _POLISHED_SIGMA_CELLS, _SIGMA_CELLS)
    sigma_m = query.cell_m * (_SLIDING_SIGMA_CELLS if slides else cells)
    np.copyto(found.sigma_m, sigma_m, where=found.registered)
    order = np.argsort(-found.support, kind="stable")
    return found.take(np.r_[first, order[order != first]])


def _finish(matcher: Matcher, xy: np.ndarray, fetch: Fetch, best: Trial) -> tuple[int, np.ndarray]:
    """The final pose rests on the nearest candidate, whose error in yaw has the least lever."""
    flat = not (len(matcher.source.cloud) and len(best.match.target.cloud))
    nearest = try_nearest(matcher, xy, fetch, best, _AVERAGED_FLAT_SCANS if flat else 1)
    good = [
        trial
        for trial in nearest
        if trial.match.fit >= _NEARLY_AS_GOOD * best.match.fit
        and trial.agrees_with(best, matcher.apart_m)
    ] or [best]
    pose = good[0].T_world_target @ matcher.polish(good[0].match)
    if flat:
        pose[:2, 3] = np.mean([trial.T_world_level[:2, 3] for trial in good], axis=0)
    return good[0].candidate, pose


build = LidarRefiner
