"""Fusion and tracking for estimates that arrive one at a time."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from numpy.typing import ArrayLike

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.localization.arguments import as_odometry, as_seconds
from pit30m_retrieval.localization.drives import split_source
from pit30m_retrieval.localization.estimates import Estimate, Outcome
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.evidence.view import View
from pit30m_retrieval.localization.fusion import common_axes, fuse_verdicts
from pit30m_retrieval.localization.map.map_scale import SMALLEST_PLACE_M
from pit30m_retrieval.localization.tracking.filter import TrackFilter, TrackSettings


def fuse(*estimates: Estimate | Sequence[Estimate | None] | None) -> Estimate:
    """One estimate from those of several sensors at one moment; None for one that dropped out.

    They may come in a list. The pose is in the LiDAR's axes if any estimate is.
    """
    groups = (one if isinstance(one, list | tuple) else [one] for one in estimates)
    given = [_checked(one, "fuse") for group in groups for one in group if one is not None]
    if not given:
        raise UserError("fuse needs at least one estimate")
    sensor = common_axes([estimate.sensor for estimate in given])
    verdicts = [_in_axes(one, sensor) for one in given]
    routes = [one.routes for one in given if one.routes]
    place_m = max((one.place_m for one in routes), default=SMALLEST_PLACE_M)
    source, verdict = split_source(fuse_verdicts(verdicts, place_m))
    view = View.joined([one.view for one in given])
    return Estimate.of(verdict, sensor, given[source].outcome, view, next(iter(routes), None))


class Tracker:
    """Follows one drive, from the past and the present alone."""

    def __init__(self, **settings: object) -> None:
        self._filter = TrackFilter(TrackSettings.parse(settings))
        self._sensor: Sensor | None = None

    def update(
        self,
        estimate: Estimate | None,
        timestamp_s: float | datetime | None = None,
        odometry: ArrayLike | None = None,
    ) -> Estimate:
        """`odometry` is the sensor's 4 x 4 pose in any drifting frame, in the estimate's axes.

        For a moment without an estimate, pass None and get a prediction. Once an estimate has
        had a LiDAR's axes, the results and the odometry keep them, even if the LiDAR drops out.
        """
        if estimate is None:
            nothing = Verdict(Hypotheses.none(), 0.0, False)
            estimate = Estimate.of(nothing, self._sensor or "lidar", Outcome.UNREADABLE)
        else:
            sensor = _checked(estimate, "Tracker.update").sensor
            self._sensor = common_axes([self._sensor or sensor, sensor])
        view, routes = estimate.view, estimate.routes
        time_s, pose = as_seconds(timestamp_s), as_odometry(odometry)
        sensor = self._sensor or estimate.sensor
        verdict = self._filter.update(_in_axes(estimate, sensor), time_s, pose, view, routes)
        return Estimate.of(verdict, sensor, estimate.outcome, view, routes)


def _in_axes(estimate: Estimate, sensor: Sensor) -> Verdict:
    return replace(
        estimate.verdict, hypotheses=estimate.hypotheses.in_axes(estimate.sensor, sensor)
    )


def _checked(estimate: object, taker: str) -> Estimate:
    if not isinstance(estimate, Estimate):
        kind = type(estimate).__name__
        raise UserError(f"{taker} takes what Localizer.localize returns, or None, not a {kind}")
    return estimate
