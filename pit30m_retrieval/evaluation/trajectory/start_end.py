"""Drift from a reference of the start and the end alone, as in UMA-VI (Zuñiga-Noël et al. 2020)."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.trajectory.pairing import Pairs
from pit30m_retrieval.geometry.alignment import (
    Similarity,
    align_poses,
    angle_between_deg,
    spanned_dimensions,
)

log = logging.getLogger(__name__)

_MIN_HOLE_SHARE = 0.2  # of the reference's duration
_MIN_PAIRS = 3


@dataclass(frozen=True, eq=False)
class EndFits:
    """The estimate's alignment to each end of the reference."""

    start: Similarity
    end: Similarity
    counts: tuple[int, int]


def fit_ends(pairs: Pairs, end_segments_s: float | None) -> EndFits | None:
    """None if the reference has no start and end segments, or the estimate misses one."""
    segments = _split(pairs, end_segments_s)
    if segments is None:
        return None
    fits = []
    for name, chosen in zip(("start", "end"), segments, strict=True):
        true, estimated = pairs.true[chosen], pairs.estimated[chosen]
        spanned = min(spanned_dimensions(poses[:, :3, 3]) for poses in (true, estimated))
        oriented = np.isfinite(true + estimated).all(axis=(1, 2)).any()
        if len(true) < _MIN_PAIRS or spanned < (1 if oriented else 2):
            log.warning(
                "no start-to-end drift: the %s segment's %d paired poses do not fix an alignment",
                *(name, len(true)),
            )
            return None
        fits.append(align_poses(estimated, true, with_scale=True))
    return EndFits(fits[0], fits[1], (int(segments[0].sum()), int(segments[1].sum())))


def summarise_ends(fits: EndFits, pairs: Pairs) -> dict[str, Any]:
    positions = pairs.estimate.positions  # all of them, also those that have no reference
    apart = fits.start.move_points(positions) - fits.end.move_points(positions)
    drift = fits.end @ fits.start.inverse()
    return {
        "start_poses": fits.counts[0],
        "end_poses": fits.counts[1],
        "alignment_error_m": float(np.sqrt(np.square(apart).sum(axis=1).mean())),
        "translation_drift_m": float(np.linalg.norm(drift.translation)),
        "rotation_drift_deg": float(angle_between_deg(drift.rotation, np.eye(3))),
        "scale_drift": drift.scale,
    }


def _split(pairs: Pairs, end_segments_s: float | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Masks over the pairs."""
    clock = pairs.reference.clock - pairs.reference.clock[0]
    if end_segments_s is not None:
        if not pairs.timed:
            raise UserError("end_segments_s needs poses with times; add times=FILE")
        if 2e9 * end_segments_s >= clock[-1]:
            raise UserError(
                f"end_segments_s={end_segments_s:g} makes the segments meet, as the reference "
                f"lasts {clock[-1] / 1e9:.1f} s; choose less than half of that"
            )
        paired = clock[pairs.in_reference]
        return paired <= end_segments_s * 1e9, paired >= clock[-1] - end_segments_s * 1e9
    holes = pairs.reference_holes()
    durations = np.diff(clock)[holes]
    if not len(holes) or durations.max() < _MIN_HOLE_SHARE * clock[-1]:
        return None
    before = pairs.in_reference <= holes[durations.argmax()]
    return before, ~before
