"""From the messages of one moment to the robot's pose, through localizers, fusion and tracking."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.readers.rosbag.topics import is_rectified
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.localization.estimates import Estimate, Estimates, Outcome
from pit30m_retrieval.localization.evidence.hypotheses import change_axes
from pit30m_retrieval.localization.live import Tracker, fuse
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.ros import readings
from pit30m_retrieval.ros.inbox import Moment
from pit30m_retrieval.ros.settings import NodeSettings

_UNKNOWN_VARIANCE = 1e6  # ROS has no mark for it, and a NaN would spoil a filter for good


@dataclass
class Answer:
    estimate: Estimate | None = None  # None if no frame of the moment could be used
    problems: list[str] = field(default_factory=list)

    def attempt(self, what: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """None if it fails. Whatever a message holds, the robot needs the next one localized."""
        try:
            return work(*arguments)
        except Exception as error:
            reason = str(error) if isinstance(error, UserError) else repr(error)
            self.problems.append(f"{what}: {reason}")
            return None


class Follower:
    def __init__(self, localizers: Sequence[Localizer], settings: NodeSettings) -> None:
        self.localizers, self.settings = localizers, settings
        self.sensors = set().union(*map(_needs, localizers))
        self._crs, *others = {localizer.database.crs for localizer in localizers}
        if others:
            raise UserError("the maps to be fused have different projections; give them one `crs`")
        if settings.gps_topic and not self._crs:
            raise UserError(
                "gps_topic gives latitude and longitude, but the map does not name its projection; "
                "export it with a `crs` column, or leave gps_topic out"
            )
        self._tracker = Tracker(**settings.track.model_dump())
        turn = Rotation.from_euler("xyz", settings.mount[3:], degrees=True)
        self._T_robot_sensor = make_pose(turn.as_matrix(), settings.mount[:3])  # in LiDAR axes

    def follow(self, moment: Moment) -> Answer:
        answer = Answer()
        given = self._decoded(moment, answer)
        odometry = given.pop("odometry", None)
        found = [self._localized(localizer, given, answer) for localizer in self.localizers]
        if not any(found):
            return answer
        # A sensor that has dropped out still takes part, so that the fusion keeps its axes.
        estimates = [
            one
            or Estimates.unanswered(1, 1, Outcome.UNREADABLE).one(0, source.sensor, source.routes)
            for one, source in zip(found, self.localizers, strict=True)
        ]
        answer.estimate = estimate = fuse(estimates) if len(estimates) > 1 else estimates[0]
        if self.settings.track.enabled:
            tracked = answer.attempt("tracking", self._track, estimate, moment.stamp_ns, odometry)
            answer.estimate = tracked or estimate
        answer.problems += filter(None, [estimate.problem])
        return answer

    def robot_pose(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """`T_world_robot` and its covariance, all finite. What the map lacks is 0, and vague."""
        pose = change_axes(estimate.T_world_sensor, estimate.sensor, "lidar").copy()
        pose[:3, 3] -= self.settings.origin
        has_turn = np.isfinite(pose[:3, :3]).all()
        known = np.append(np.isfinite(pose[:3, 3]), [has_turn] * 3)
        known &= np.isfinite(estimate.covariance.diagonal())
        covariance = np.where(np.outer(known, known), estimate.covariance, 0.0)
        pose = make_pose(pose[:3, :3] if has_turn else np.eye(3), np.nan_to_num(pose[:3, 3]))
        T_world_robot = pose @ invert_pose(self._T_robot_sensor)
        # An error in the sensor's orientation swings the robot's origin around it.
        swing = np.eye(6)
        swing[:3, 3:] = np.cross(np.eye(3), T_world_robot[:3, 3] - pose[:3, 3]).T
        return T_world_robot, swing @ covariance @ swing.T + np.diag(~known * _UNKNOWN_VARIANCE)

    def _track(self, estimate: Estimate, stamp_ns: int, odometry: np.ndarray | None) -> Estimate:
        if odometry is not None:
            odometry = change_axes(odometry @ self._T_robot_sensor, "lidar", estimate.sensor)
        try:
            return self._tracker.update(estimate, stamp_ns / 1e9, odometry)
        except Exception:
            self._tracker = Tracker(**self.settings.track.model_dump())  # its state may be spoilt
            raise

    def _decoded(self, moment: Moment, answer: Answer) -> dict[str, Any]:
        """By use. A message that is missing or bad is left out."""
        lens = moment.messages.get("camera"), is_rectified(self.settings.image_topic)
        decoders: dict[str, Callable[[Any], Any]] = {
            "lidar": readings.points_of,
            "image": lambda message: readings.image_of(message, *lens),
            "odometry": readings.odometry_of,
            "gps": lambda message: readings.fix_of(message, self._crs or ""),
        }
        given = {}
        for use, decode in decoders.items():
            topic = getattr(self.settings, f"{use}_topic")
            if use in moment.messages:
                given[use] = answer.attempt(topic, decode, moment.messages[use])
            elif use in self.sensors or (topic and use in ("odometry", "gps")):
                answer.problems.append(f"{topic}: no message has a stamp near the frame's")
        return {use: value for use, value in given.items() if value is not None}

    def _localized(self, source: Localizer, given: dict[str, Any], answer: Answer) -> Any:
        if not _needs(source) <= given.keys():
            return None
        image, intrinsics = given.get("image", (None, None))
        topic = getattr(self.settings, f"{source.sensor}_topic")
        arguments = image, given.get("lidar"), given.get("gps"), intrinsics
        estimate = answer.attempt(topic, source.localize, *arguments)
        if estimate and estimate.outcome == Outcome.UNREADABLE:
            answer.problems.append(f"{topic}: the frame holds too little to describe")
        return estimate


def _needs(localizer: Localizer) -> set[Sensor]:
    return {localizer.sensor, (localizer.refiner or localizer).sensor}
