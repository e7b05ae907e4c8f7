"""Localize a benchmark's queries against its map, and score the answers."""

import tempfile
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pit30m_retrieval.datamodules.encoding import encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.metrics import MetricSettings, measure_errors, summarise
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.csv_output import write_csv
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.export import export_map
from pit30m_retrieval.localization.localizer import Localizer, require_gps
from pit30m_retrieval.localization.predictions import prediction_columns
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.models.encoder import Encoder

METRICS_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Evaluation:
    metrics: dict[str, Any]
    predictions: pa.Table

    def save(self, folder: Path) -> None:
        write_csv(self.predictions, folder / "predictions.csv")
        write_json(folder / "metrics.json", self.metrics)


def evaluate(
    encoder: Encoder,
    map_frames: FrameTable,
    queries: FrameTable,
    scratch: Path,
    loader: LoaderSettings,
    search: SearchSettings,
    settings: MetricSettings,
) -> Evaluation | None:
    """Export the map under `scratch`, localize and score. The first rank gets the result."""
    results = evaluate_each(encoder, map_frames, queries, scratch, loader, [search], settings)
    return results[0] if results else None


def evaluate_each(
    encoder: Encoder,
    map_frames: FrameTable,
    queries: FrameTable,
    scratch: Path,
    loader: LoaderSettings,
    searches: Sequence[SearchSettings],
    settings: MetricSettings,
) -> list[Evaluation]:
    """One evaluation a search, from one export. Ranks other than the first get none."""
    for search in searches:
        check_benchmark(queries, search, settings)
    results = []
    queries.require_sensor(encoder.sensor)
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".map-", dir=scratch) as folder:
        database = export_map(encoder, map_frames, Path(folder), loader)
        for search in searches:
            if database is None:
                deque(encode_batches(encoder, queries, loader, "Localizing"), maxlen=0)
                continue
            localizer = Localizer(database, encoder, search)
            estimates = localizer.localize_frames(queries, loader)
            results.append(score(localizer, queries, estimates, settings))
            results[-1].metrics["counts"]["unreadable_map_frames"] = len(map_frames) - len(database)
    return results


def check_benchmark(queries: FrameTable, search: SearchSettings, settings: MetricSettings) -> None:
    """Refuse now what would otherwise fail after the whole map is described."""
    require_gps(queries, search)
    if not np.isfinite(queries.xy).all(axis=1).any():
        raise UserError(
            f"the queries of {queries.source} have no positions to be scored against; "
            "add x and y, or use `export` and `localize`"
        )
    if (deepest := max(settings.recall_at, default=1)) > search.candidates:
        raise UserError(f"recall@{deepest} needs search.candidates={deepest} or more")


def score(
    localizer: Localizer, queries: FrameTable, estimates: Estimates, settings: MetricSettings
) -> Evaluation:
    """Queries without a true position are localized and counted, but not scored."""
    database, encoder = localizer.database, localizer.encoder
    scored = np.isfinite(queries.xy).all(axis=1)
    candidates = estimates.candidates[scored]
    errors = measure_errors(
        queries.xy[scored],
        estimates.xy[scored],
        np.where(candidates[..., None] >= 0, database.xy[candidates.clip(0)], np.nan),
        database.xy,
        queries.gps_xy[scored],
    )
    metrics = {
        "format_version": METRICS_FORMAT_VERSION,
        "run": {
            "model": encoder.name,
            "sensor": encoder.sensor,
            "data": queries.source,
            "search": localizer.search.model_dump(mode="json"),
        },
        "protocol": settings.model_dump(mode="json"),
        "counts": {
            "map_frames": len(database),
            "queries": len(queries),
            "without_position": int((~scored).sum()),
            **estimates.counts(),
        },
        **summarise(errors, settings),
    }
    predictions = prediction_columns(estimates, queries, database, encoder.sensor)
    truth = {"true_x": queries.xy[:, 0], "true_y": queries.xy[:, 1]}
    for name, errors_m in (
        ("error_m", errors.method_m),
        ("nearest_map_m", errors.ceiling_m),
        ("gps_error_m", errors.gps_m),
    ):
        truth[name] = np.full(len(queries), np.nan)
        truth[name][scored] = np.where(np.isfinite(errors_m), errors_m, np.nan)
    for name, values in truth.items():
        predictions = predictions.append_column(name, pa.array(values))
    return Evaluation(metrics, predictions)
