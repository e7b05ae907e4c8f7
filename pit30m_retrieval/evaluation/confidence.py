"""How well confidence tells right answers from wrong ones."""

from typing import Any

import numpy as np

from pit30m_retrieval.evaluation.metrics import percent
from pit30m_retrieval.localization.evidence.probability import calibration_error, reliability_bins

_CURVE_POINTS = 200


def precision_recall(
    confidence: np.ndarray, right: np.ndarray, answerable: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct confidence, highest first, with the precision and recall of accepting it."""
    order = np.argsort(-confidence, kind="stable")
    ends = np.flatnonzero(np.diff(confidence[order], append=-np.inf))
    hits = np.cumsum(right[order])[ends]
    return confidence[order][ends], hits / (ends + 1), hits / max(answerable, 1)


def summarise_confidence(
    confidence: np.ndarray,
    accepted: np.ndarray,
    error_m: np.ndarray,
    covered: np.ndarray,
    radius_m: float,
) -> dict[str, Any]:
    """An answer within `radius_m` is right. Registration can be right just off the map, so recall
    is over the queries that are covered or right."""
    right, answered = error_m <= radius_m, np.isfinite(error_m)
    answerable = covered | right
    levels, precision, recall = precision_recall(
        confidence[answered], right[answered], int(answerable.sum())
    )
    shown = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), _CURVE_POINTS)).astype(int))
    stated, observed = confidence[answered], right[answered]
    counts, mean_stated, share_right = reliability_bins(stated, observed)
    return {
        "accepted": int(accepted.sum()),
        "precision_pct": percent(right[accepted]),
        "recall_pct": percent((accepted & right)[answerable]),
        "covered_accepted_pct": percent(accepted[covered]),
        "average_precision_pct": 100 * float(np.diff(recall, prepend=0) @ precision),
        "right_accepted_pct": percent(accepted[right]),
        "calibration_error_pct": 100 * calibration_error(stated, observed) if len(counts) else None,
        "reliability": {
            "answers": counts.tolist(),
            "confidence_pct": (100 * mean_stated).tolist(),
            "right_pct": (100 * share_right).tolist(),
        },
        "curve": {
            "confidence": levels[shown].tolist(),
            "precision_pct": (100 * precision[shown]).tolist(),
            "recall_pct": (100 * recall[shown]).tolist(),
        },
    }
