"""Absolute and relative pose error, with the drifts of 4Seasons and UMA-VI beside them."""

import logging
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.trajectory import drift, start_end
from pit30m_retrieval.evaluation.trajectory.pairing import Pairs, pair_poses
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.alignment import (
    Similarity,
    align_poses,
    angle_between_deg,
    distance_along,
    spanned_dimensions,
)
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
STATISTICS = {
    "rmse": lambda errors: np.sqrt(np.square(errors).mean()),
    "mean": np.mean,
    "median": np.median,
    "std": np.std,
    "min": np.min,
    "max": np.max,
}
_MIN_PAIRS_TO_ALIGN = 3


class TrajectorySettings(Settings, conf="trajectory"):
    align: Literal["none", "se3", "sim3"] = FROM_CONF
    max_time_gap_s: NonNegativeFloat = FROM_CONF
    rpe_step: PositiveInt = FROM_CONF
    end_segments_s: PositiveFloat | None = FROM_CONF


@dataclass(frozen=True, eq=False)
class TrajectoryScore:
    metrics: dict[str, Any]
    pairs: Pairs
    alignment: Similarity
    errors_m: np.ndarray  # (P,) the absolute error of each pair
    segments: drift.Segments | None
    ends: start_end.EndFits | None


def score_trajectory(
    reference: Trajectory, estimate: Trajectory, settings: TrajectorySettings
) -> TrajectoryScore:
    pairs = pair_poses(reference, estimate, settings.max_time_gap_s)
    true, estimated = pairs.true, pairs.estimated
    spanned = min(spanned_dimensions(poses[:, :3, 3]) for poses in (true, estimated))
    alignment = _align(pairs, settings.align, spanned)
    aligned = alignment.move_poses(estimated)
    absolute = _differences(true, aligned)
    stops = np.arange(0, len(pairs), settings.rpe_step)
    steps = (drift.relative_poses(poses, stops[:-1], stops[1:]) for poses in (true, aligned))
    relative = _differences(*steps)
    segments = None
    if spanned:
        segments = drift.segment_errors(pairs, align_poses(estimated, true, with_scale=True).scale)
    ends = start_end.fit_ends(pairs, settings.end_segments_s)
    along_m = distance_along(pairs.reference.positions)
    metrics = {
        "format_version": FORMAT_VERSION,
        **_statistics("ate", *absolute),
        **_statistics("rpe", *relative),
        "counts": {
            "reference_poses": len(pairs.reference.rows),
            "estimated_poses": len(pairs.estimate.rows),
            "unanswered": len(estimate) - len(pairs.estimate.rows),
            "pairs": len(pairs),
        },
        "paired_by": pairs.paired_by,
        "reference_length_m": float(along_m[-1]),
        "paired_length_m": float(np.ptp(along_m[pairs.in_reference])),
        "alignment": {
            "scale": alignment.scale,
            "rotation": alignment.rotation.tolist(),
            "translation_m": alignment.translation.tolist(),
        },
        "drift": drift.summarise_drift(segments) if segments else None,
        "kitti_drift": drift.kitti_drift(pairs, alignment.scale),
        "start_end": start_end.summarise_ends(ends, pairs) if ends else None,
    }
    return TrajectoryScore(metrics, pairs, alignment, absolute[0], segments, ends)


def _align(pairs: Pairs, align: str, spanned: int) -> Similarity:
    if align == "none":
        return Similarity()
    if len(pairs) < _MIN_PAIRS_TO_ALIGN:
        raise UserError(
            f"align={align} needs {_MIN_PAIRS_TO_ALIGN} paired poses, and there are {len(pairs)}; "
            "raise max_time_gap_s, or use align=none"
        )
    if align == "sim3" and not spanned:
        raise UserError(
            "the reference or the estimate never moves, so there is no scale to fit; use align=se3"
        )
    if spanned < 2:
        log.warning(
            "the positions lie %s, which leaves a turn of the alignment free; it is taken from "
            "the orientations, and does not change the position errors",
            "on a line" if spanned else "at one point",
        )
    return align_poses(pairs.estimated, pairs.true, with_scale=align == "sim3")


def _differences(true: np.ndarray, estimated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres and degrees; NaN where they need an orientation that is not known."""
    metres = np.linalg.norm(true[:, :3, 3] - estimated[:, :3, 3], axis=1)
    return metres, angle_between_deg(true[:, :3, :3], estimated[:, :3, :3])


def _statistics(kind: str, metres: np.ndarray, degrees: np.ndarray) -> dict[str, float | None]:
    known = {"m": metres[np.isfinite(metres)], "deg": degrees[np.isfinite(degrees)]}
    return {
        f"{kind}_{name}_{unit}": float(statistic(errors)) if len(errors) else None  # type: ignore[operator]
        for unit, errors in known.items()
        for name, statistic in STATISTICS.items()
    }
