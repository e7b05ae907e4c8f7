"""Evaluations with chosen errors, made without a model."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
from PIL import Image

from pit30m_retrieval.evaluation.confidence import summarise_confidence
from pit30m_retrieval.evaluation.metrics import Errors, MetricSettings, summarise
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.report.analysis.benchmark import group_runs
from pit30m_retrieval.report.run import Run
from pit30m_retrieval.report.settings import ReportSettings

HOSTILE = [
    "</script><script>window.hacked=1</script>",
    "<img src=x onerror=window.hacked=1>",
    '" onmouseover="window.hacked=1',
    "=cmd|' /C calc'!A0",
    r"\input{secret} $\bad{x$ 5% a_b & #1",
    "{{ 7 * 7 }} <!-- [a](b) | c",
]


def make_evaluation(
    error_m,
    nearest_m=0.1,
    gps_m=None,
    candidates_m=None,
    columns=None,
    spacing_m=30.0,
    model="net",
    folder="/gone",
    sensor="image",
    search="global",
    data="frames.csv",
    **protocol,
):
    """Queries along +x. Each answer, nearest frame and fix lies that far to its query's left.

    An infinite error is no answer, and NaN a query without a position.
    """
    error_m, count = np.asarray(error_m, float), len(error_m)
    scored, answered = ~np.isnan(error_m), np.isfinite(error_m)
    x = np.where(scored, spacing_m * np.arange(count), np.nan)
    nearest_m = np.where(scored, nearest_m, np.nan)
    fix_m = np.where(scored, np.nan if gps_m is None else gps_m, np.nan)
    candidates_m = error_m[:, None] if candidates_m is None else np.asarray(candidates_m, float)
    answer_m = np.where(answered, error_m, np.nan)
    suffix = "jpg" if sensor == "image" else "npy"

    def frames(kind, y, filled, more):
        files = [f"{folder}/{kind}{n}.{suffix}" if on else None for n, on in enumerate(filled)]
        cells = {sensor: files, "x": x, "y": y, "yaw_deg": np.zeros(count), **more}
        return FrameTable(
            pa.table({k: pa.array(v, from_pandas=True) for k, v in cells.items()}), data
        )

    settings = MetricSettings(**protocol)
    errors = Errors(
        error_m[scored],
        candidates_m[scored],
        nearest_m[scored],
        np.nan_to_num(fix_m, nan=np.inf)[scored],
        np.arange(count)[scored],
    )
    confidence = np.nan_to_num(1 / (1 + error_m))
    covered = errors.ceiling_m <= settings.match_radius_m
    run = {"model": model, "sensor": sensor, "data": data, "tracked": False}
    metrics = {
        "run": run | {"search": {"mode": search, "radius_m": 20}, "refine": {"method": "none"}},
        "protocol": settings.model_dump(mode="json"),
        "counts": {"map_frames": count, "queries": count, "without_position": int((~scored).sum())},
        **summarise(errors, settings),
        "confidence": summarise_confidence(
            confidence[scored], confidence[scored] > 0.3, errors.method_m, covered, 5
        ),
    }
    predictions = {
        "x": np.where(answered, x, np.nan),
        "y": answer_m,
        "yaw_deg": 0 * answer_m,
        "confidence": confidence,
        "accepted": confidence > 0.3,
        "outcome": np.where(answered, "matched", "unreadable"),
        "true_x": x,
        "true_y": 0 * x,
        "error_m": answer_m,
        "nearest_map_m": nearest_m,
        "gps_error_m": fix_m,
    }
    return SimpleNamespace(
        metrics=metrics,
        predictions=pa.table(predictions),
        queries=frames(
            "query",
            0 * x,
            [True] * count,
            {"gps_x": x + 0 * fix_m, "gps_y": fix_m} | (columns or {}),
        ),
        matches=frames("match", answer_m, answered, {}),
        nearest=frames("nearest", nearest_m, scored, {}),
        candidates_m=candidates_m,
        route_xy=np.column_stack([x, nearest_m])[scored],
    )


def benchmark_of(*evaluations, **settings):
    runs = [Run(**vars(evaluation)) for evaluation in evaluations]
    names = [run.metrics["run"]["model"] for run in runs]
    (benchmark,) = group_runs(runs, names, ReportSettings(**settings))
    return benchmark


def write_images(folder, count):
    """Queries are red, matches green and nearest frames blue."""
    folder.mkdir(parents=True)
    for kind, colour in {"query": "red", "match": "lime", "nearest": "blue"}.items():
        for number in range(count):
            Image.new("RGB", (64, 48), colour).save(folder / f"{kind}{number}.jpg")
    return folder
