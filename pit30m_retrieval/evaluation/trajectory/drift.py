"""Drift over segments of road, as in the 4Seasons (Wenzel et al.) and KITTI benchmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pit30m_retrieval.evaluation.metrics import percent
from pit30m_retrieval.evaluation.trajectory.pairing import Pairs
from pit30m_retrieval.geometry.alignment import angle_between_deg, distance_along
from pit30m_retrieval.geometry.poses import invert_pose

LENGTHS_M = (100, 200, 400, 600, 800, 1000)
# The most translation in percent, rotation in degrees a metre, and scale as a multiplier.
PRECISIONS = {
    "high": (0.5, 0.005, 1.005),
    "medium": (1.0, 0.01, 1.01),
    "coarse": (2.0, 0.02, 1.02),
}
_OVERSHOOT = 0.1  # of a segment's length
_KITTI_LENGTHS_M = np.arange(100, 801, 100)
_KITTI_STEP = 10  # frames from one segment's start to the next


@dataclass(frozen=True, eq=False)
class Segments:
    lengths_m: np.ndarray  # (S,) one of LENGTHS_M, or infinity for a whole stretch without pairs
    errors: np.ndarray  # (S, 3) translation, rotation and scale, in the units of PRECISIONS


def relative_poses(poses: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.asarray(invert_pose(poses[starts]) @ poses[ends])


def segment_errors(pairs: Pairs, scale: float) -> Segments:
    """`scale` brings the estimate to the reference's. Poses without an orientation end none."""
    travelled_m = _travelled(pairs, scale)
    starts, ends, lengths_m = _segments(travelled_m)
    true = relative_poses(pairs.true, starts, ends)
    estimated = relative_poses(pairs.estimated, starts, ends)
    true_offset, offset = true[:, :3, 3], scale * estimated[:, :3, 3]
    path_m = travelled_m[ends] - travelled_m[starts]
    chords_m = np.linalg.norm([true_offset, offset], axis=2).clip(min=1e-9)
    errors = np.column_stack(
        [
            100 * np.linalg.norm(true_offset - offset, axis=1) / path_m,
            angle_between_deg(true[:, :3, :3], estimated[:, :3, :3]) / path_m,
            chords_m.max(axis=0) / chords_m.min(axis=0),
        ]
    )
    known = np.isfinite(errors).all(axis=1)
    return Segments(lengths_m[known], errors[known])


def summarise_drift(segments: Segments) -> dict[str, Any] | None:
    if not len(segments.errors):
        return None
    stretches = np.isinf(segments.lengths_m)
    return {
        **_summary(segments.errors),
        "by_length_m": {
            f"{length_m:g}": _summary(segments.errors[segments.lengths_m == length_m])
            for length_m in np.unique(segments.lengths_m[~stretches])
        },
        "long_gaps": _summary(segments.errors[stretches]) if stretches.any() else None,
    }


def kitti_drift(pairs: Pairs, scale: float) -> dict[str, Any] | None:
    """KITTI's odometry measure. A segment counts if the estimate has both of its ends."""
    along_m = distance_along(pairs.reference.positions)
    starts, lengths_m = np.meshgrid(np.arange(0, len(along_m), _KITTI_STEP), _KITTI_LENGTHS_M)
    ends = np.searchsorted(along_m, along_m[starts] + lengths_m, side="right")
    pair_of = np.full(len(along_m) + 1, -1)
    pair_of[pairs.in_reference] = np.arange(len(pairs))
    whole = (pair_of[starts] >= 0) & (pair_of[ends] >= 0)
    if not whole.any():
        return None
    true, estimated = (
        relative_poses(poses, pair_of[starts[whole]], pair_of[ends[whole]])
        for poses in (pairs.true, pairs.estimated)
    )
    metres = np.linalg.norm(true[:, :3, 3] - scale * estimated[:, :3, 3], axis=1)
    degrees = angle_between_deg(true[:, :3, :3], estimated[:, :3, :3])
    errors = np.column_stack([100 * metres, degrees]) / lengths_m[whole, None]
    if not len(errors := errors[np.isfinite(errors).all(axis=1)]):
        return None
    return {
        "segments": len(errors),
        "translation_mean_percent": float(errors[:, 0].mean()),
        "rotation_mean_deg_per_m": float(errors[:, 1].mean()),
    }


def _summary(errors: np.ndarray) -> dict[str, Any]:
    shares = {
        f"{name}_precision_percent": percent((errors <= bounds).all(axis=1))
        for name, bounds in PRECISIONS.items()
    }
    return {
        "segments": len(errors),
        "translation_mean_percent": float(errors[:, 0].mean()),
        "rotation_mean_deg_per_m": float(errors[:, 1].mean()),
        # A segment that ends where it began may have any ratio, and would swamp a mean.
        "scale_median": float(np.median(errors[:, 2])),
        **shares,
    }


def _travelled(pairs: Pairs, scale: float) -> np.ndarray:
    """(P,) metres along the reference. In its holes only the estimate knows how the road winds."""
    steps_m = np.diff(distance_along(pairs.reference.positions)[pairs.in_reference])
    estimated_m = scale * np.diff(distance_along(pairs.estimate.positions)[pairs.in_estimate])
    over_hole = np.diff(np.searchsorted(pairs.reference_holes(), pairs.in_reference)) > 0
    steps_m = np.where(over_hole, np.maximum(steps_m, estimated_m), steps_m)
    return np.concatenate([[0], steps_m.cumsum()])


def _segments(travelled_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """First pairs, last pairs and nominal lengths. Every pair starts one of each length."""
    steps_m = np.diff(travelled_m)
    stretches = np.flatnonzero(steps_m > LENGTHS_M[-1])
    found = [(stretches, stretches + 1, np.full(len(stretches), np.inf))]
    for length_m in LENGTHS_M:
        # The tolerance keeps rounding from adding a step where poses are evenly spaced.
        ends = np.searchsorted(travelled_m, travelled_m + length_m - 1e-6)
        starts = np.flatnonzero(ends < len(travelled_m))
        # One that would end inside a gap is left out, rather than stretched to the gap's end.
        slack_m = max(_OVERSHOOT * length_m, min(2 * np.median(steps_m), length_m))
        starts = starts[travelled_m[ends[starts]] - travelled_m[starts] <= length_m + slack_m]
        found.append((starts, ends[starts], np.full(len(starts), float(length_m))))
    starts, ends, lengths_m = map(np.concatenate, zip(*found, strict=True))
    return starts, ends, lengths_m
