"""The paper's Table II and recall@N, from positions alone."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy.spatial import KDTree

from pit30m_retrieval.settings import FROM_CONF, Settings

_ROWS_PER_TREE = 2**20  # a tree takes up to 70 bytes a row


class MetricSettings(Settings, conf="_metrics.metrics"):
    thresholds_m: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = FROM_CONF
    match_radius_m: PositiveFloat = FROM_CONF  # for recall@N, and for calling a query covered
    recall_at: tuple[PositiveInt, ...] = FROM_CONF
    pose_thresholds: dict[str, tuple[tuple[PositiveFloat, PositiveFloat], ...]] = FROM_CONF
    gps_radii_m: tuple[PositiveFloat, ...] = FROM_CONF


@dataclass(frozen=True)
class Errors:
    """Horizontal distances from each query's true position; infinite where there is no answer."""

    method_m: np.ndarray  # (Q,)
    candidates_m: np.ndarray  # (Q, K)
    ceiling_m: np.ndarray  # (Q,) to the nearest map frame
    gps_m: np.ndarray  # (Q,)
    nearest_row: np.ndarray  # (Q,) that frame


def measure_errors(
    true_xy: np.ndarray,
    estimated_xy: np.ndarray,
    candidate_xy: np.ndarray,
    map_xy: np.ndarray,
    gps_xy: np.ndarray,
) -> Errors:
    ceiling_m, nearest = _nearest(map_xy, true_xy)
    return Errors(
        method_m=distance_m(estimated_xy, true_xy),
        candidates_m=distance_m(candidate_xy, true_xy[:, None]),
        ceiling_m=ceiling_m,
        gps_m=distance_m(gps_xy, true_xy),
        nearest_row=nearest,
    )


def _nearest(map_xy: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearest_m, rows = np.full(len(xy), np.inf), np.zeros(len(xy), dtype=np.int64)
    for start in range(0, len(map_xy), _ROWS_PER_TREE):
        block = map_xy[start : start + _ROWS_PER_TREE]
        # Balancing the tree would take longer than the few queries that it serves.
        apart_m, found = KDTree(block, balanced_tree=False, compact_nodes=False).query(xy)
        nearer = apart_m < nearest_m
        nearest_m[nearer], rows[nearer] = apart_m[nearer], start + found[nearer]
    return nearest_m, rows


def summarise(errors: Errors, settings: MetricSettings) -> dict[str, Any]:
    """Rows for the method, GPS alone and the ceiling: over all queries, and over covered ones."""
    covered = errors.ceiling_m <= settings.match_radius_m
    summary = {}
    for subset, rows in (("all", np.ones_like(covered)), ("covered", covered)):
        hits = errors.candidates_m[rows] <= settings.match_radius_m
        recall = {str(n): percent(hits[:, :n].any(axis=1)) for n in settings.recall_at}
        summary[subset] = {
            "queries": int(rows.sum()),
            "method": {**error_row(errors.method_m[rows], settings), "recall_pct": recall},
            "ceiling": error_row(errors.ceiling_m[rows], settings),
        }
        if np.isfinite(errors.gps_m).any():
            summary[subset]["gps"] = error_row(errors.gps_m[rows], settings)
    return summary


def error_row(errors_m: np.ndarray, settings: MetricSettings) -> dict[str, Any]:
    """A query without an answer misses every threshold and counts in the median, not the mean."""
    answered_m = errors_m[np.isfinite(errors_m)]
    return {
        "within_pct": {f"{m:g}": percent(errors_m <= m) for m in settings.thresholds_m},
        "mean_m": float(answered_m.mean()) if len(answered_m) else np.nan,
        "median_m": float(np.median(errors_m)) if len(errors_m) else np.nan,
        "unanswered": len(errors_m) - len(answered_m),
    }


def distance_m(xy: np.ndarray, true_xy: np.ndarray) -> np.ndarray:
    """Infinite where there is no position."""
    apart_m = np.linalg.norm(xy - true_xy, axis=-1)
    return np.where(np.isnan(apart_m), np.inf, apart_m)


def percent(hits: np.ndarray | np.bool_) -> float:
    return 100 * float(hits.mean()) if hits.size else np.nan
