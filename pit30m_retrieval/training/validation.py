"""Validation is an evaluation of bounded size, reduced to one score."""

import logging
import shutil
import tempfile
import weakref
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.database.search.index_building import EXACT
from pit30m_retrieval.datamodules.views.queries import write_views
from pit30m_retrieval.datamodules.views.source import LEAF_FRAMES, ViewSource
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.sharing import for_all_ranks
from pit30m_retrieval.evaluation.evaluate import EvalSettings, check_benchmark, evaluate
from pit30m_retrieval.frames.splits import TrainingFrames, as_benchmark, require_positions
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.temporary import TemporaryMaps
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.training.settings import TrainingSettings, ValidationSettings

log = logging.getLogger(__name__)

_REACH_IN_MATCH_RADII = 2  # so that a query has as many wrong neighbours as right ones


class Validator:
    def __init__(self, frames: TrainingFrames, settings: TrainingSettings, sensor: Sensor) -> None:
        self.settings = settings
        self.search = SearchSettings(candidates=max(settings.metrics.recall_at, default=1))
        check_benchmark(frames.val_queries, self.search, settings.metrics)
        require_positions(frames.val_map, "map frames")
        self.map, self.query_rows = whole_stretches(
            frames.val_map,
            frames.val_queries,
            settings.validation,
            _REACH_IN_MATCH_RADII * settings.metrics.match_radius_m,
        )
        self.queries = frames.val_queries.take(self.query_rows)
        self.views, self._views_are_written = None, False
        if settings.train_on == "map":  # its queries are for testing, so views stand in for them
            only_views = settings.views.model_copy(update={"plain_share": 0})
            self.views = ViewSource(frames.val_map, sensor, only_views)
        asked = f"{len(self.queries)} of {len(frames.val_queries)} queries"
        log.info(
            "Validating %s against %d of %d map frames",
            f"{len(self.queries)} synthetic views" if self.views else asked,
            *map(len, (self.map, frames.val_map)),
        )

    def __call__(self, encoder: Encoder, scratch: Path) -> dict[str, float]:
        """Metrics for the log, on every rank. `score` is the mean share within the thresholds."""
        if self.views and not self._views_are_written:
            self.queries = for_all_ranks(partial(self._write_views, self.views, scratch))
            self._views_are_written = True
        with TemporaryMaps(scratch) as maps:
            loader = self.settings.loader
            settings = EvalSettings(
                data=DataSource.of(as_benchmark(self.map, self.queries)),
                checkpoint=(encoder,),
                # A view that kept too little is a miss, and no fault of the user's files.
                loader=loader.model_copy(update={"on_unreadable": "skip"})
                if self.views
                else loader,
                search=self.search,
                metrics=self.settings.metrics.model_copy(update={"gps_radii_m": ()}),
                protocol="map",
                check_map=False,
                index=EXACT,  # building one costs more than the few queries do
            )
            result = evaluate(settings, maps)
        summary = ranks.from_first_rank(result.metrics if result else {})
        figures = {"score": float(np.mean(list(summary["all"]["method"]["within_pct"].values())))}
        for subset in ("all", "covered"):
            row = summary[subset]["method"]
            figures |= {f"{subset}/within_{m}m": share for m, share in row["within_pct"].items()}
            figures |= {f"{subset}/recall_at_{n}": share for n, share in row["recall_pct"].items()}
            figures |= {f"{subset}/{name}": row[name] for name in ("mean_m", "median_m")}
        return figures

    def _write_views(self, views: ViewSource, scratch: Path) -> FrameTable:
        """They serve every validation. The folder is named as the run's other leftovers are."""
        scratch.mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(".partial", ".map-", scratch)
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return write_views(views, self.query_rows, Path(folder))


def whole_stretches(
    map_frames: FrameTable, queries: FrameTable, limits: ValidationSettings, reach_m: float
) -> tuple[FrameTable, np.ndarray]:
    """Every map frame within `reach_m` of some random queries, and the rows of those queries.

    A thinner map would spare a query its nearest competitors, and so flatter a vague descriptor.
    """
    rng, limit = np.random.default_rng(0), limits.max_map_frames
    placed = np.flatnonzero(np.isfinite(queries.xy).all(axis=1))
    chosen = rng.permutation(placed)[: limits.max_queries]
    if len(map_frames) <= limit:
        return map_frames, np.sort(chosen)
    xy = queries.xy[chosen]
    name = ("stretches", xy, len(placed), limit, reach_m)
    rows = map_frames.kept(name, lambda: _stretches(map_frames.xy, xy, limit, reach_m, rng))
    return map_frames.take(rows[:limit]), np.sort(chosen[rows[limit:]])


def _stretches(
    map_xy: np.ndarray, query_xy: np.ndarray, limit: int, reach_m: float, rng: np.random.Generator
) -> np.ndarray:
    """`limit` rows of the map, followed by the rows of the queries that they serve."""
    tree = KDTree(map_xy, LEAF_FRAMES, balanced_tree=False)
    kept, count, served = np.zeros(len(map_xy), dtype=bool), 0, 0
    for xy in query_xy:
        around = np.array(tree.query_ball_point(xy, reach_m), dtype=int)
        added = int((~kept[around]).sum())
        if count + added > limit:  # going on would favour queries that the map barely covers
            break
        kept[around], count, served = True, count + added, served + 1
    if not served:  # one stretch alone is too much
        kept[tree.query(query_xy[0], k=limit)[1]], served = True, 1
    others = np.flatnonzero(~kept)
    kept[rng.choice(others, limit - int(kept.sum()), replace=False)] = True  # as distractors
    return np.concatenate([np.flatnonzero(kept), np.arange(served)])
