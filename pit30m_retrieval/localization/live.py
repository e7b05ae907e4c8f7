"""Fusion and tracking for estimates that arrive one at a time."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.localization.drives import split_source
from pit30m_retrieval.localization.estimates import Estimate
from pit30m_retrieval.localization.fusion import common_axes, fuse_verdicts
from pit30m_retrieval.localization.tracking.filter import TrackFilter, TrackSettings


def fuse(*estimates: Estimate | None) -> Estimate:
    """One estimate from those of several sensors at one moment; None for one that dropped out.

    The pose is in the LiDAR's axes if any estimate is.
    """
    given = [estimate for estimate in estimates if estimate is not None]
    if not given:
        raise UserError("fuse needs at least one estimate")
    sensor = common_axes([estimate.sensor for estimate in given])
    verdicts = [
        replace(one.verdict, hypotheses=one.hypotheses.in_axes(one.sensor, sensor)) for one in given
    ]
    source, verdict = split_source(fuse_verdicts(verdicts))
    return Estimate.of(verdict, sensor, given[source].outcome)


class Tracker:
    """Follows one drive, from the past and the present alone."""

    def __init__(self, **settings: object) -> None:
        self._filter = TrackFilter(TrackSettings.parse(settings))

    def update(
        self,
        estimate: Estimate,
        timestamp_s: float | None = None,
        odometry: ArrayLike | None = None,
    ) -> Estimate:
        """`odometry` is the sensor's 4 x 4 pose in any drifting frame, in the estimate's axes."""
        pose = None if odometry is None else np.asarray(odometry, dtype=np.float64)
        if pose is not None and (pose.shape != (4, 4) or not np.isfinite(pose).all()):
            raise UserError("odometry must be a finite 4 x 4 pose, or None")
        verdict = self._filter.update(estimate.hypotheses, timestamp_s, pose, estimate.accepted)
        return Estimate.of(verdict, estimate.sensor, estimate.outcome)
