"""The node: one thread receives and reports, while the main one localizes the newest frame."""

import signal
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.time import Time
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, LaserScan, NavSatFix, PointCloud2
from std_msgs.msg import Bool

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.geometry.poses import quaternions_from_rotations
from pit30m_retrieval.ros.follower import Answer, Follower
from pit30m_retrieval.ros.inbox import Inbox, Moment
from pit30m_retrieval.ros.settings import NodeSettings

_SENSOR_TYPES = {"lidar": (PointCloud2, LaserScan), "image": (Image, CompressedImage)}
# A best-effort subscriber hears reliable publishers too, but not the other way round.
_NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_REPORT_EVERY_S = 0.5
_REPEAT_WARNING_S = 10.0


def serve(follower: Follower, settings: NodeSettings) -> None:
    """Until Ctrl-C or SIGTERM, which are a node's usual end."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a script's background job ignores SIGINT
        signal.signal(number, signal.default_int_handler)
    try:
        arguments = ["--ros-args", *settings.ros_args]
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        node = LocalizerNode(follower, settings)
    except InvalidTopicNameException as error:
        raise UserError(" ".join(str(error).replace("^", "").split())) from None
    except (rclpy_implementation.RCLError, rclpy_implementation.UnknownROSArgsError) as error:
        raise UserError(f"ROS did not start; check the topics and --ros-args: {error}") from None
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    receiver = threading.Thread(target=executor.spin, daemon=True)
    receiver.start()
    with suppress(KeyboardInterrupt):
        while receiver.is_alive():
            if moment := node.inbox.take(_REPORT_EVERY_S):
                node.localize(moment)
        raise RuntimeError("the node receives no more messages")
    executor.shutdown()
    receiver.join()
    rclpy.shutdown()


class LocalizerNode(Node):
    def __init__(self, follower: Follower, settings: NodeSettings) -> None:
        super().__init__("pit30m_retrieval")
        self.inbox = Inbox()
        self._follower, self._settings = follower, settings
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)
        self._first_poses = self.create_publisher(
            PoseWithCovarianceStamped, settings.initialpose_topic, 1
        )
        self._lost = self.create_publisher(Bool, "~/lost", _LATCHED)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 1)
        self._awaited = {
            use: self.resolve_topic_name(getattr(settings, f"{use}_topic"))
            for use in follower.sensors
        }
        if image_topic := self._awaited.get("image"):
            camera = image_topic.removesuffix("/compressed").rpartition("/")[0]
            self._listen("camera", CameraInfo, f"{camera}/camera_info")
        if settings.odometry_topic:
            self._listen("odometry", Odometry, settings.odometry_topic)
        if settings.gps_topic:
            self._listen("gps", NavSatFix, settings.gps_topic)
        self._accepted_s, self._owes_first_pose, self._said = float("-inf"), True, ""
        self._latest, self._frames, self._latency_s = Answer(), 0, float("nan")
        self.create_timer(_REPORT_EVERY_S, self._report)

    def localize(self, moment: Moment) -> None:
        answer = self._follower.follow(moment)
        if answer.estimate and answer.estimate.accepted:
            message = self._pose_message(answer, moment)
            self._poses.publish(message)
            self._owes_first_pose |= self._is_lost()
            # An old one would mislead, so it is not latched, and not the slow first frame's.
            is_fresh = time.monotonic() - moment.arrived_s < self._settings.lost_after_s
            if self._owes_first_pose and is_fresh and self._first_poses.get_subscription_count():
                self._first_poses.publish(message)
                self._owes_first_pose = False
            self._accepted_s = time.monotonic()
        self._latest, self._latency_s = answer, time.monotonic() - moment.arrived_s
        self._frames += 1
        if answer.problems:
            problems = "; ".join(answer.problems)
            self.get_logger().warning(problems, throttle_duration_sec=_REPEAT_WARNING_S)

    def _pose_message(self, answer: Answer, moment: Moment) -> PoseWithCovarianceStamped:
        assert answer.estimate is not None
        pose, covariance = self._follower.robot_pose(answer.estimate)
        quaternion = quaternions_from_rotations(pose[None, :3, :3])[0].tolist()
        message = PoseWithCovarianceStamped()
        message.header.stamp = Time(nanoseconds=moment.stamp_ns).to_msg()
        message.header.frame_id = self._settings.world_frame
        message.pose.pose.position = Point(**dict(zip("xyz", pose[:3, 3].tolist(), strict=True)))
        message.pose.pose.orientation = Quaternion(**dict(zip("xyzw", quaternion, strict=True)))
        message.pose.covariance = covariance.ravel().tolist()
        return message

    def _listen(self, use: str, kind: type, topic: str) -> None:
        self.create_subscription(kind, topic, partial(self._receive, use), _NEWEST)

    def _receive(self, use: str, message: Any) -> None:
        """Some drivers leave the stamp at zero."""
        stamp_ns = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
        is_time = 0 < stamp_ns < 2**31 * 10**9
        self.inbox.put(use, stamp_ns if is_time else self.get_clock().now().nanoseconds, message)

    def _find_sensors(self) -> list[str]:
        """Subscribe with the type that a topic turns out to have. Returns what is still awaited."""
        published = dict(self.get_topic_names_and_types()) if self._awaited else {}
        notes = []
        for use, topic in list(self._awaited.items()):
            kinds = {f"sensor_msgs/msg/{kind.__name__}": kind for kind in _SENSOR_TYPES[use]}
            fitting = {t: kinds[k] for t, names in published.items() for k in names if k in kinds}
            if topic in fitting:
                self._listen(use, fitting[topic], self._awaited.pop(use))
            else:
                others = f" (or set {use}_topic to {' or '.join(fitting)})" if fitting else ""
                wanted = " or ".join(kind.__name__ for kind in kinds.values())
                notes.append(f"waiting for {wanted} on {topic}{others}")
        return notes

    def _is_lost(self) -> bool:
        return time.monotonic() - self._accepted_s > self._settings.lost_after_s

    def _report(self) -> None:
        is_lost, latest = self._is_lost(), self._latest
        state = "; ".join(["lost" if is_lost else "localized", *self._find_sensors()])
        if state != self._said:
            self.get_logger().info(state)
            self._said = state
        values = {
            "confidence": f"{latest.estimate.confidence if latest.estimate else 0:.3f}",
            "latency_s": f"{self._latency_s:.3f}",
            "frames": str(self._frames),
            "dropped": str(self.inbox.dropped),
        }
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if is_lost or latest.problems else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name(),
            message="; ".join([state, *latest.problems]),
            values=[KeyValue(key=key, value=value) for key, value in values.items()],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
        self._lost.publish(Bool(data=is_lost))
