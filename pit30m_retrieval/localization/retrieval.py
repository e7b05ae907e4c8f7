"""Localization by retrieval: a query gets the pose of the map frame that it most resembles."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.localization.estimates import Estimates, Outcome
from pit30m_retrieval.localization.hypotheses import Hypotheses
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

# Resemblance alone is weak evidence beside a geometric fit, and fades fast down the ranking.
_BEST_SUPPORT = 0.3
_SUPPORT_FALLOFF = 8
_RETRIEVAL_SIGMA_M = 3.0

_GPS = written_values("search/gps")


class SearchSettings(Settings, conf="search/global"):
    mode: Literal["global", "gps"] = FROM_CONF
    radius_m: PositiveFloat = _GPS["radius_m"]
    when_empty: Literal["miss", "global"] = _GPS["when_empty"]
    candidates: PositiveInt = FROM_CONF
    rival_beyond_m: PositiveFloat = FROM_CONF
    min_confidence: Share = FROM_CONF


def retrieve(
    database: Database,
    sensor: Sensor,
    descriptors: np.ndarray,
    gps_xy: np.ndarray | None,
    search: SearchSettings,
) -> Estimates:
    """Search near `gps_xy` (Q, 2), or the whole map if that is None."""
    estimates = Estimates.unanswered(len(descriptors), search.candidates, Outcome.MATCHED)
    hits = database.search(descriptors, search.candidates, gps_xy, search.radius_m)
    estimates.candidates[:], estimates.distances[:] = hits.indices, hits.distances
    empty = hits.indices[:, 0] < 0
    estimates.outcome[empty] = Outcome.EMPTY_NEIGHBOURHOOD.value
    if search.when_empty == "global" and empty.any():
        hits = database.search(descriptors[empty], search.candidates)
        estimates.candidates[empty], estimates.distances[empty] = hits.indices, hits.distances
        estimates.outcome[empty] = Outcome.GLOBAL_FALLBACK.value

    answered = estimates.candidates[:, 0] >= 0
    if answered.any():
        matches = database.frames_at(estimates.candidates[answered, 0])
        estimates.T_world_sensor[answered] = matches.sensor_poses(sensor)
        estimates.confidence[answered] = distinctness(
            candidate_positions(database, estimates.candidates[answered]),
            estimates.distances[answered],
            search.rival_beyond_m,
        )
    estimates.accepted[:] = answered & (estimates.confidence >= search.min_confidence)
    return estimates


def add_hypotheses(estimates: Estimates, database: Database, sensor: Sensor) -> None:
    """Give every query its candidates' poses, for refinement, fusion or tracking."""
    rows, distances = estimates.candidates, estimates.distances
    poses = database.frames_at(rows).sensor_poses(sensor).reshape(*rows.shape, 4, 4)
    for query in np.flatnonzero(rows[:, 0] >= 0):
        found = rows[query] >= 0
        apart = np.maximum(distances[query, found], 1e-9)
        estimates.hypotheses[query] = Hypotheses(
            rows=rows[query, found],
            T_world_sensor=poses[query, found],
            support=_BEST_SUPPORT * (apart[0] / apart) ** _SUPPORT_FALLOFF,
            sigma_m=np.full(len(apart), _RETRIEVAL_SIGMA_M),
            registered=np.zeros(len(apart), dtype=bool),
        )


def candidate_positions(database: Database, candidates: np.ndarray) -> np.ndarray:
    """(Q, K, 2), NaN where a candidate is -1."""
    return database.frames_at(candidates).xy.reshape(*candidates.shape, 2)


def distinctness(positions: np.ndarray, distances: np.ndarray, rival_beyond_m: float) -> np.ndarray:
    """One minus the ratio of the best distance to that of the best candidate from another place.

    If all candidates are from one place, a rival is at least as far as the last of them.
    """
    elsewhere = np.linalg.norm(positions - positions[:, :1], axis=2) > rival_beyond_m
    last = np.where(np.isfinite(distances), distances, 0).max(axis=1)
    rival = np.minimum(np.where(elsewhere, distances, np.inf).min(axis=1), last)
    ratio: np.ndarray = np.divide(distances[:, 0], rival, out=np.ones(len(rival)), where=rival > 0)
    return 1 - ratio
