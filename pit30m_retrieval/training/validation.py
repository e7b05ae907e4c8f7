"""Validation is an evaluation of bounded size, reduced to one score."""

import logging
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.evaluation.evaluate import EvalSettings, check_benchmark, evaluate
from pit30m_retrieval.frames.splits import TrainingFrames, as_benchmark, require_positions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.temporary import TemporaryMaps
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.training.settings import TrainingSettings

log = logging.getLogger(__name__)


class Validator:
    def __init__(self, frames: TrainingFrames, settings: TrainingSettings) -> None:
        self.settings = settings
        self.search = SearchSettings(candidates=max(settings.metrics.recall_at, default=1))
        check_benchmark(frames.val_queries, self.search, settings.metrics)
        require_positions(frames.val_map, "map frames")
        rng = np.random.default_rng(0)
        placed = np.flatnonzero(np.isfinite(frames.val_queries.xy).all(axis=1))
        chosen = rng.permutation(placed)[: settings.validation.max_queries]
        self.queries = frames.val_queries.take(np.sort(chosen))
        self.map = _thin_map(frames.val_map, self.queries, settings.validation.max_map_frames, rng)
        log.info(
            "Validating %d of %d queries against %d of %d map frames",
            *map(len, (self.queries, frames.val_queries, self.map, frames.val_map)),
        )

    def __call__(self, encoder: Encoder, scratch: Path) -> dict[str, float]:
        """Metrics for the log, on every rank. `score` is the mean share within the thresholds."""
        settings = EvalSettings(
            data=DataSource.of(as_benchmark(self.map, self.queries)),
            checkpoint=(encoder,),
            loader=self.settings.loader,
            search=self.search,
            metrics=self.settings.metrics.model_copy(update={"gps_radii_m": ()}),
            protocol="map",
        )
        with TemporaryMaps(scratch) as maps:
            result = evaluate(settings, maps)
        summary = ranks.from_first_rank(result.metrics if result else {})
        figures = {"score": float(np.mean(list(summary["all"]["method"]["within_pct"].values())))}
        for subset in ("all", "covered"):
            row = summary[subset]["method"]
            figures |= {f"{subset}/within_{m}m": share for m, share in row["within_pct"].items()}
            figures |= {f"{subset}/recall_at_{n}": share for n, share in row["recall_pct"].items()}
            figures |= {f"{subset}/{name}": row[name] for name in ("mean_m", "median_m")}
        return figures


def _thin_map(
    frames: FrameTable, queries: FrameTable, limit: int, rng: np.random.Generator
) -> FrameTable:
    """Half of the limit goes to the frames nearest the queries, and the rest to distractors."""
    if len(frames) <= limit:
        return frames
    each = max(limit // (2 * len(queries)), 1)
    _, nearest = KDTree(frames.xy, balanced_tree=False).query(queries.xy, k=each)
    priority = rng.random(len(frames))
    priority[np.unique(nearest)] -= 1
    return frames.take(np.sort(np.argpartition(priority, limit)[:limit]))
