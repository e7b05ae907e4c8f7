"""Testing what a confidence means on a map, by localizing synthetic views of the map itself."""

import copy
import logging
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.database.database import Database, SearchHits
from pit30m_retrieval.datamodules.views.source import View, ViewSettings, ViewSource
from pit30m_retrieval.frames.loading import UnreadableFrameError
from pit30m_retrieval.localization.evidence.probability import calibration_error
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.map.map_scale import scale_of
from pit30m_retrieval.mapping.checking.outcome import MapCheck
from pit30m_retrieval.mapping.map_check import read_map_check, write_map_check

log = logging.getLogger(__name__)

CHECKED_VIEWS = 60
_OFF_MAP_ONE_IN = 3
_RUN_FRAMES = 16  # around each view's own, from which a narrow sensor's view is filled in
_GAP_PLACES = 4  # the radius of a stretch that is left out
_MAX_LEFT_OUT = 2000
_MIN_WRONG, _MAX_WRONG_SHARE = 3, 0.05  # fewer may be chance in so small a sample


@dataclass(frozen=True)
class ConfidenceCheck:
    views: int
    off_map: int  # views around which a stretch of the map was left out
    right: int
    accepted: int
    wrongly_accepted: int
    calibration_error: float | None  # 0 to 1
    right_within_m: float

    @property
    def holds(self) -> bool:
        return self.wrongly_accepted < max(_MIN_WRONG, _MAX_WRONG_SHARE * self.accepted)


def check_confidence(
    localizer: Localizer, views: int = CHECKED_VIEWS, seed: int = 0
) -> ConfidenceCheck:
    """A view is never searched against its own frame, which would be too easy to find.

    The localizer needs an encoder, and a refiner, if any, of the same sensor.
    """
    database = localizer.database
    rows = np.unique(((np.arange(views) + 0.5) / views * len(database)).astype(int))
    nearby = np.unique((rows[:, None] + np.arange(_RUN_FRAMES) - _RUN_FRAMES // 2).clip(0))
    nearby = nearby[nearby < len(database)]
    source = ViewSource(database.frames_at(nearby), localizer.sensor, ViewSettings())
    place_m = scale_of(database).place_m
    blinkered = copy.copy(localizer)
    blinkered.database = partial = _PartOfMap(database.path, database.manifest)
    reading = "image" if localizer.sensor == "image" else "points"
    results = []
    for number, row in enumerate(rows.tolist()):
        # A warning about a sparse view would pass for one about the user's files.
        with suppress(UnreadableFrameError), warnings.catch_warnings(action="ignore"):
            view = source.draw(int(nearby.searchsorted(row)), np.random.default_rng([seed, row]))
            is_chosen = number % _OFF_MAP_ONE_IN == 1
            gap = _rows_near(database, view, _GAP_PLACES * place_m) if is_chosen else []
            off_map = 0 < len(gap) < min(len(database), _MAX_LEFT_OUT)  # a room is all one stretch
            partial.left_out = np.array([row, *gap] if off_map else [row])
            given: dict[str, Any] = {reading: view.reading}
            estimate = blinkered.localize(**given)
            right = np.linalg.norm(estimate.xy - view.T_world_sensor[:2, 3]) <= place_m
            results.append((off_map, right, estimate.accepted, estimate.confidence))
    off, rights, accepted, confidence = np.array(results, dtype=float).reshape(-1, 4).T
    return ConfidenceCheck(
        views=len(results),
        off_map=int(off.sum()),
        right=int(rights.sum()),
        accepted=int(accepted.sum()),
        wrongly_accepted=int(accepted @ (1 - rights)),
        calibration_error=calibration_error(np.nan_to_num(confidence), rights) if results else None,
        right_within_m=place_m,
    )


def with_confidence_check(localizer: Localizer, views: int = CHECKED_VIEWS) -> Database:
    """Add the result to the map's check, under `confidence`. A failed map is left as it is."""
    database = localizer.database
    record = read_map_check(database) or asdict(MapCheck(None))
    if record["passed"] is False:
        return database
    check = check_confidence(localizer, views)
    if not check.holds:
        log.warning(
            "%d of %d accepted answers for synthetic views of this map were over %.3g m off; %s",
            *(check.wrongly_accepted, check.accepted, check.right_within_m),
            "raise min_confidence, or restrict the search with search=gps",
        )
    return write_map_check(
        database, record | {"confidence": asdict(check) | {"holds": check.holds}}
    )


def _rows_near(database: Database, view: View, radius_m: float) -> list[int]:
    near = view.T_world_sensor[:2, 3]
    rows = database.search(np.zeros(database.dim), _MAX_LEFT_OUT, near, radius_m).indices
    return list(rows[rows >= 0])


class _PartOfMap(Database):
    """A map in whose searches some rows are never found."""

    left_out: np.ndarray

    def search(self, queries: ArrayLike, k: int = 1, *more: Any, **options: Any) -> SearchHits:
        hits = super().search(queries, k + len(self.left_out), *more, **options)
        hidden = np.isin(hits.indices, self.left_out)
        hits.indices[hidden], hits.distances[hidden] = -1, np.inf
        kept = hidden.argsort(axis=1, kind="stable")[:, :k]
        columns = hits.indices, hits.distances, hits.stored_at
        return SearchHits(*(np.take_along_axis(column, kept, 1) for column in columns))
