"""A table of queries through one localizer or several, fused and tracked."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.localization.estimates import Estimates, Outcome
from pit30m_retrieval.localization.evidence.hypotheses import Verdict, change_axes
from pit30m_retrieval.localization.evidence.view import View
from pit30m_retrieval.localization.fusion import ROWS_PER_SOURCE, common_axes, fuse_verdicts
from pit30m_retrieval.localization.localizer import Embedded, Localizer
from pit30m_retrieval.localization.tracking.filter import TrackFilter, TrackSettings

log = logging.getLogger(__name__)

ODOMETRY_COLUMNS = ("odom_x", "odom_y", "odom_yaw_deg")


@dataclass(frozen=True)
class Answers:
    localizers: Sequence[Localizer]
    estimates: Estimates
    alone: Sequence[Estimates] = ()  # in a fusion, each localizer's own
    tracked: bool = False

    @property
    def sensor(self) -> Sensor:
        """Whose axes the poses are in."""
        return common_axes([localizer.sensor for localizer in self.localizers])


def localize_drives(
    localizers: Sequence[Localizer],
    queries: FrameTable,
    loader: LoaderSettings,
    track: TrackSettings | None = None,
    embedded: Embedded | None = None,
) -> Answers:
    """`embedded` replaces the encoder of a single localizer."""
    if len({localizer.database.crs for localizer in localizers}) > 1:
        raise UserError("the maps to be fused have different projections; export them in one `crs`")
    track = track if track and track.enabled else None
    if len(localizers) > 1:
        alone = [_despite_dropouts(localizer, queries, loader) for localizer in localizers]
        return combine(localizers, alone, queries, track)
    estimates = localizers[0].localize_frames(queries, loader, embedded, track is not None)
    if track is None:
        return Answers(localizers, estimates)
    return replace(combine(localizers, [estimates], queries, track), alone=())


def combine(
    localizers: Sequence[Localizer],
    alone: Sequence[Estimates],
    queries: FrameTable,
    track: TrackSettings | None = None,
) -> Answers:
    """Fuse the estimates, which have their hypotheses, and track each trip in row order."""
    blank = Estimates.unanswered(len(queries), localizers[0].search.candidates, Outcome.UNREADABLE)
    answers = Answers(localizers, blank, alone, tracked=track is not None)
    odometry = _odometry(queries, answers.sensor)
    timestamps_s = queries.numbers("timestamp_ns")[:, 0] / 1e9
    place_m = max(localizer.routes.place_m for localizer in localizers)
    trackers: dict[int, TrackFilter] = {}
    last_rows = {trip: row for row, trip in enumerate(queries.trip_ids.tolist())}
    for row, trip in enumerate(queries.trip_ids.tolist()):
        verdicts = []
        for localizer, estimates in zip(localizers, alone, strict=True):
            found = estimates.hypotheses[row].in_axes(localizer.sensor, answers.sensor)
            verdicts.append(replace(estimates.verdict(row), hypotheses=found))
        verdict = fuse_verdicts(verdicts, place_m)
        if track is not None:
            tracker = trackers.pop(trip, None) or TrackFilter(track)
            if row < last_rows[trip]:
                trackers[trip] = tracker
            verdict = tracker.update(
                verdict,
                timestamps_s[row] if np.isfinite(timestamps_s[row]) else None,
                odometry[row] if np.isfinite(odometry[row]).all() else None,
                View.joined([estimates.view[row] for estimates in alone]),
                localizers[0].routes,
            )
        source, verdict = split_source(verdict)
        answers.estimates.put([row], alone[source].take(np.array([row])))
        answers.estimates.source[row] = source
        answers.estimates.adopt(row, verdict)
    return answers


def split_source(verdict: Verdict) -> tuple[int, Verdict]:
    """The localizer that gave a fused answer, and the verdict with only its map's rows named."""
    rows = verdict.hypotheses.rows
    sources, local = np.divmod(rows, ROWS_PER_SOURCE)
    source = int(sources[rows >= 0][0]) if (rows >= 0).any() else 0
    found = replace(verdict.hypotheses, rows=np.where(sources == source, local, -1))
    return source, replace(verdict, hypotheses=found)


def _despite_dropouts(
    localizer: Localizer, queries: FrameTable, loader: LoaderSettings
) -> Estimates:
    estimates = Estimates.unanswered(len(queries), localizer.search.candidates, Outcome.UNREADABLE)
    rows = np.flatnonzero(queries.filled(localizer.sensor))
    if len(rows) < len(queries):
        log.info("%d queries have no `%s` file", len(queries) - len(rows), localizer.sensor)
    if len(rows):
        present, lenient = queries.take(rows), loader.model_copy(update={"on_unreadable": "skip"})
        estimates.put(rows, localizer.localize_frames(present, lenient, with_hypotheses=True))
    return estimates


def _odometry(queries: FrameTable, sensor: Sensor) -> np.ndarray:
    """(Q, 4, 4) `T_odometry_sensor`, NaN where there is none."""
    x, y, yaw_deg = queries.numbers(*ODOMETRY_COLUMNS).T
    poses = make_pose(rotation_from_yaw(np.radians(yaw_deg)), np.column_stack([x, y, 0 * x]))
    return change_axes(poses, "lidar", sensor)
