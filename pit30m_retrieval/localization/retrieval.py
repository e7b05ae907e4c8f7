"""Localization by retrieval: a query gets the pose of the map frame that it most resembles."""

from typing import Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.database.database import Database, SearchHits
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.localization.estimates import Estimates, Outcome
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, round_covariance
from pit30m_retrieval.localization.evidence.view import View
from pit30m_retrieval.localization.map.map_scale import scale_of
from pit30m_retrieval.localization.resemblance import (
    JUDGED_CANDIDATES,
    Profile,
    Resemblance,
    confidence,
    likeness,
)
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

_BEST_SUPPORT = 0.3  # resemblance alone is weak evidence beside a geometric fit
_VALUES_JUDGED_AT_ONCE = 2**18  # of the queries; their candidates have 25 times as many

_GPS = written_values("search/gps")


class SearchSettings(Settings, conf="search/global"):
    mode: Literal["global", "gps"] = FROM_CONF
    radius_m: PositiveFloat = _GPS["radius_m"]
    when_empty: Literal["miss", "global"] = _GPS["when_empty"]
    candidates: PositiveInt = FROM_CONF
    rival_beyond_m: PositiveFloat | None = FROM_CONF
    min_confidence: Share = FROM_CONF


def retrieve(
    database: Database,
    sensor: Sensor,
    descriptors: np.ndarray,
    gps_xy: np.ndarray | None,
    search: SearchSettings,
    with_hypotheses: bool = False,
) -> Estimates:
    """Search near `gps_xy` (Q, 2), or the whole map if that is None.

    Hypotheses are the candidates' poses, which refinement, fusion and tracking need.
    """
    estimates = Estimates.unanswered(len(descriptors), search.candidates, Outcome.MATCHED)
    depth = max(search.candidates, JUDGED_CANDIDATES)
    hits = database.search(descriptors, depth, gps_xy, search.radius_m)
    rows, distances, stored_at = hits.indices, hits.distances, hits.stored_at
    empty = rows[:, 0] < 0
    estimates.outcome[empty] = Outcome.EMPTY_NEIGHBOURHOOD.value
    if search.when_empty == "global" and empty.any():
        hits = database.search(descriptors[empty], depth)
        rows[empty], distances[empty] = hits.indices, hits.distances
        stored_at[empty] = hits.stored_at
        estimates.outcome[empty] = Outcome.GLOBAL_FALLBACK.value
    estimates.candidates[:] = rows[:, : search.candidates]
    estimates.distances[:] = distances[:, : search.candidates]
    radius_m = np.where(empty | (gps_xy is None), np.inf, search.radius_m)

    answered = np.flatnonzero(rows[:, 0] >= 0)
    at_once = min(1 + _VALUES_JUDGED_AT_ONCE // database.dim, 2048)
    for start in range(0, len(answered), at_once):
        some = answered[start : start + at_once]
        given = np.asarray(descriptors[some])
        hits = SearchHits(rows[some], distances[some], stored_at[some])
        frames = database.frames_at(hits.indices)
        found = resemblance(database, given, hits, radius_m[some], search, frames)
        if not with_hypotheses:
            frames = frames.take(depth * np.arange(len(some)))
        poses = frames.sensor_poses(sensor).reshape(len(some), -1, 4, 4)
        estimates.T_world_sensor[some] = poses[:, 0]
        estimates.confidence[some] = confidence(found.features())
        estimates.covariance[some] = _whole_covariance(found.covariance_xy())
        estimates.contrast[some] = found.contrast
        estimates.view[some] = View.of_each(given, distances[some, 0])
        estimates.accepted[some] = estimates.confidence[some] >= search.min_confidence
        if with_hypotheses:
            _add_hypotheses(estimates, some, poses[:, : search.candidates])
    return estimates


def resemblance(
    database: Database,
    descriptors: np.ndarray,
    hits: SearchHits,
    radius_m: np.ndarray,
    search: SearchSettings,
    frames: FrameTable,
) -> Resemblance:
    """`frames` are those of the hits."""
    scale, rows = scale_of(database), hits.indices[:, :JUDGED_CANDIDATES]
    stored = database.stored_descriptors(hits.stored_at[:, :JUDGED_CANDIDATES])
    from_best = np.where(rows >= 0, np.linalg.norm(stored - stored[:, :1], axis=2), np.inf)
    return Resemblance(
        Profile(hits.distances[:, :JUDGED_CANDIDATES], scale.distances(descriptors)),
        Profile(from_best, scale.distances(stored[:, 0])),
        frames.xy.reshape(*hits.indices.shape, 2)[:, :JUDGED_CANDIDATES],
        scale,
        search.rival_beyond_m / 2 if search.rival_beyond_m else scale.place_m,
        radius_m,
    )


def _add_hypotheses(estimates: Estimates, answered: np.ndarray, poses: np.ndarray) -> None:
    rows = estimates.candidates[answered]
    support = _BEST_SUPPORT * likeness(estimates.distances[answered], estimates.contrast[answered])
    for index, query in enumerate(answered):
        found, covariance = rows[index] >= 0, estimates.covariance[query]
        sigma_m = np.full(found.sum(), np.sqrt(covariance[2, 2]))
        hypotheses = Hypotheses(
            rows[index, found], poses[index, found], support[index, found], sigma_m, sigma_m < 0
        )
        hypotheses.covariance[0] = covariance
        estimates.hypotheses[query] = hypotheses


def _whole_covariance(covariance_xy: np.ndarray) -> np.ndarray:
    """A map frame's height is taken to be as far off as its position."""
    sigma_m = np.sqrt(np.trace(covariance_xy, axis1=1, axis2=2) / 2)
    covariance = round_covariance(sigma_m, np.zeros(len(sigma_m), dtype=bool))
    covariance[:, :2, :2] = covariance_xy
    return covariance
