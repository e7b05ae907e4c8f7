"""From a localizer's answers and the true poses to metrics and predictions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pit30m_retrieval.evaluation.confidence import summarise_confidence
from pit30m_retrieval.evaluation.metrics import (
    Errors,
    MetricSettings,
    distance_m,
    error_row,
    measure_errors,
    summarise,
)
from pit30m_retrieval.evaluation.pose_metrics import pose_errors, pose_recall, summarise_poses
from pit30m_retrieval.evaluation.printout import format_metrics, format_run_pairs
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import Answers
from pit30m_retrieval.localization.predictions import (
    frames_of_maps,
    matched_frames,
    prediction_columns,
)
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import Encoder

METRICS_FORMAT_VERSION = 1

_MAX_ROUTE_POINTS = 50_000


@dataclass(frozen=True)
class Scores:
    metrics: dict[str, Any]

    def save(self, folder: Path) -> None:
        write_json(folder / "metrics.json", self.metrics)

    def __repr__(self) -> str:
        """The table that `eval` prints, which is what a notebook should show."""
        if "run_pairs" in self.metrics:
            return format_run_pairs(self.metrics["run_pairs"])
        return format_metrics(self.metrics)


@dataclass(frozen=True, repr=False)
class Evaluation(Scores):
    """All that a report needs, without the database. Tables and arrays have one row a query."""

    predictions: pa.Table
    queries: FrameTable
    matches: FrameTable  # the map frames that answered; empty cells where none did
    nearest: FrameTable  # the map frames that are truly nearest
    candidates_m: np.ndarray  # (Q, K) from the truth; infinite for none, NaN without a truth
    route_xy: np.ndarray  # (M, 2): the map's positions, thinned
    T_world_sensor: np.ndarray | None = None  # (Q, 4, 4): the answers

    def save(self, folder: Path) -> None:
        write_csv(self.predictions, folder / "predictions.csv")
        super().save(folder)


def encoder_record(encoder: Encoder) -> dict[str, Any]:
    return {"settings": encoder.spec, "fingerprint": fingerprint(encoder)}


def score(answers: Answers, queries: FrameTable, settings: MetricSettings) -> Evaluation:
    """Queries without a true position are localized and counted, but not scored."""
    estimates, database = answers.estimates, answers.localizers[0].database
    scored = np.isfinite(queries.xy).all(axis=1)
    errors = _measure(answers, queries, scored)
    covered = errors.ceiling_m <= settings.match_radius_m
    metrics = {
        "format_version": METRICS_FORMAT_VERSION,
        "run": _run_record(answers, queries),
        "protocol": settings.model_dump(mode="json"),
        "counts": {
            "map_frames": len(database),
            "queries": len(queries),
            "without_position": int((~scored).sum()),
            **estimates.counts(),
        },
        **summarise(errors, settings),
        "confidence": summarise_confidence(
            estimates.confidence[scored],
            estimates.accepted[scored],
            errors.method_m,
            covered,
            settings.match_radius_m,
        ),
    }

    def for_all(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        spread = np.full((len(queries), *values.shape[1:]), fill)
        spread[scored] = values
        return spread

    translation_m, rotation_deg = pose_errors(estimates.T_world_sensor, answers.sensor, queries)
    oriented, candidates_m = ~np.isnan(rotation_deg), for_all(errors.candidates_m)
    limits = settings.pose_thresholds.get("place_recognition", ())
    # Reading a candidate's pose costs time, so those that are too far off anyway are left out.
    near = oriented[:, None] & (candidates_m <= max((m for m, _ in limits), default=-1))
    ranked = _candidate_errors(answers, queries, near[:, : max(settings.recall_at, default=0)])
    alone_m = _errors_alone(answers, queries)
    for subset, rows in (
        ("all", np.flatnonzero(scored)),
        ("covered", np.flatnonzero(scored)[covered]),
    ):
        if pose := summarise_poses(
            translation_m[rows], rotation_deg[rows], settings.pose_thresholds
        ):
            metres, degrees = ranked[:, rows[oriented[rows]]]
            recall = pose_recall(metres, degrees, limits, settings.recall_at)
            metrics[subset]["pose"] = pose | {"recall_pct": recall}
        if alone_m:
            metrics[subset]["alone"] = {n: error_row(m[rows], settings) for n, m in alone_m.items()}
            oracle_m = np.min([*alone_m.values()], axis=0)
            metrics[subset]["oracle"] = error_row(oracle_m[rows], settings)

    truth = {
        "true_x": queries.xy[:, 0],
        "true_y": queries.xy[:, 1],
        "error_m": for_all(errors.method_m),
        "rotation_error_deg": rotation_deg,
        "nearest_map_m": for_all(errors.ceiling_m),
        "gps_error_m": for_all(errors.gps_m),
    }
    predictions = prediction_columns(answers, queries)
    for name, values in truth.items():
        finite = np.where(np.isfinite(values), values, np.nan)
        predictions = predictions.append_column(name, pa.array(finite))
    nearest = for_all(errors.nearest_row, -1)  # counted through all the maps
    first_rows = np.cumsum([0, *(len(one.database) for one in answers.localizers)])
    source = np.searchsorted(first_rows[1:], nearest, side="right")
    return Evaluation(
        metrics,
        predictions,
        queries,
        matched_frames(answers),
        frames_of_maps(answers, source, nearest - first_rows[source]),
        candidates_m,
        database.xy[:: 1 + len(database) // _MAX_ROUTE_POINTS],
        estimates.T_world_sensor,
    )


def _measure(answers: Answers, queries: FrameTable, scored: np.ndarray) -> Errors:
    estimates = answers.estimates
    maps_xy = [localizer.database.xy for localizer in answers.localizers]
    candidate_xy = np.full((*estimates.candidates.shape, 2), np.nan)
    for source, map_xy in enumerate(maps_xy):
        own = (estimates.source == source)[:, None] & (estimates.candidates >= 0)
        candidate_xy[own] = map_xy[estimates.candidates[own]]
    return measure_errors(
        queries.xy[scored],
        estimates.xy[scored],
        candidate_xy[scored],
        maps_xy[0] if len(maps_xy) == 1 else np.concatenate(maps_xy),
        queries.gps_xy[scored],
    )


def _candidate_errors(answers: Answers, queries: FrameTable, wanted: np.ndarray) -> np.ndarray:
    """(2, Q, K) metres and degrees to the poses of the wanted candidates; infinite for the rest."""
    estimates, errors = answers.estimates, np.full((2, *wanted.shape), np.inf)
    for source, localizer in enumerate(answers.localizers):
        for rank in range(wanted.shape[1]):
            if len(own := np.flatnonzero(wanted[:, rank] & (estimates.source == source))):
                frames = localizer.database.frames_at(estimates.candidates[own, rank])
                poses = frames.sensor_poses("lidar")
                errors[:, own, rank] = pose_errors(poses, "lidar", queries.take(own))
    return errors


def _errors_alone(answers: Answers, queries: FrameTable) -> dict[str, np.ndarray]:
    names = [localizer.name for localizer in answers.localizers]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, start=1)]
    return {
        name: distance_m(estimates.xy, queries.xy)
        for name, estimates in zip(names, answers.alone, strict=False)
    }


def _run_record(answers: Answers, queries: FrameTable) -> dict[str, Any]:
    localizers = answers.localizers
    methods = {"lidar": "lidar", "image": "camera"}
    refined = {methods[one.refiner.sensor] for one in localizers if one.refiner}
    fell_back = answers.estimates.counts()["global_fallback"] > 0
    searched_globally = localizers[0].search.mode == "global" or fell_back
    return {
        "model": " + ".join(localizer.name for localizer in localizers),
        "sensor": answers.sensor,
        "data": queries.source,
        "search": localizers[0].search.model_dump(mode="json"),
        "refine": {"method": "both" if len(refined) > 1 else next(iter(refined), "none")},
        "tracked": answers.tracked,
        "encoders": [encoder_record(one.encoder) for one in localizers if one.encoder],
        "exact_search": not (searched_globally and any(one.database.indexes for one in localizers)),
    }
