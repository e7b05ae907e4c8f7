"""One pass over a ROS 1 or 2 bag: its frames to files, and the rest to memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pit30m_retrieval.datasets.common.prepared import save_frame
from pit30m_retrieval.datasets.readers.rosbag.messages import (
    camera_of,
    cloud_records,
    frame_name,
    image_file,
    pose_values,
    stamp_ns,
)
from pit30m_retrieval.datasets.readers.rosbag.transforms import TransformHistory, TransformTree
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.progress import progress

NO_TOPIC = "none"

_TYPES = {
    "lidar": ("PointCloud2",),
    "image": ("Image", "CompressedImage"),
    "pose": ("Odometry", "PoseStamped", "PoseWithCovarianceStamped"),
    "gps": ("NavSatFix",),
}


@dataclass
class TopicFrames:
    frame: str = ""
    times_ns: list[int] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


@dataclass
class BagContent:
    tree: TransformTree
    sensors: dict[str, TopicFrames] = field(default_factory=dict)
    camera: dict[str, Any] = field(default_factory=dict)
    poses: TransformHistory | None = None
    posed_frame: str = ""  # empty where the message type does not name it
    fixes: dict[int, tuple[float, float]] = field(default_factory=dict)  # by time


def unpack(
    bag: Path, folder: Path, given: Mapping[str, str | None], max_gap_s: float
) -> BagContent:
    """`given` names the topic of each of lidar, image, pose and gps; None takes the only one."""
    content = BagContent(TransformTree(max_gap_s))
    with _opened(bag) as reader:
        types = {c.topic: c.msgtype.rpartition("/")[2] for c in reader.connections if c.msgcount}
        uses = _choose_topics(types, given)
        connections = [each for each in reader.connections if each.topic in uses]
        total = sum(connection.msgcount for connection in connections)
        messages = progress(reader.messages(connections), f"Unpacking {bag.name}", total, "message")
        image_topic = next((topic for topic, use in uses.items() if use == "image"), "")
        for connection, received_ns, raw in messages:
            message, use = reader.deserialize(raw, connection.msgtype), uses[connection.topic]
            if use in ("lidar", "image"):
                try:
                    _add_reading(content, use, message, received_ns, folder)
                except ValueError as error:
                    where = f"{connection.topic} at {received_ns / 1e9:.3f} s"
                    raise UserError(f"{where}: {error_reason(error)}") from error
            elif use == "camera":
                content.camera = camera_of(message, "rect" in image_topic)
            else:
                _add_motion(content, use, message, received_ns)
    return content


@contextmanager
def _opened(bag: Path) -> Iterator[Any]:
    highlevel, typesys = (import_extra(f"rosbags.{m}", "rosbags") for m in ("highlevel", "typesys"))
    # Before Iron, ROS 2 bags do not define their message types.
    usual_types = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    try:
        with highlevel.AnyReader([bag], default_typestore=usual_types) as reader:
            yield reader
    except Exception as error:  # each storage and compression format has error types of its own
        raise UserError(f"cannot read the bag {bag}: {error_reason(error)}") from error


def _choose_topics(types: dict[str, str], given: Mapping[str, str | None]) -> dict[str, str]:
    """What each topic that is to be read is for."""
    chosen = {}
    for use, wanted in given.items():
        fitting = [topic for topic, kind in types.items() if kind in _TYPES[use]]
        listed = f"choose data.{use}_topic from {', '.join([*fitting, NO_TOPIC])}"
        if wanted == NO_TOPIC:
            continue
        if wanted and not (fitting := [t for t in fitting if t.lstrip("/") == wanted.lstrip("/")]):
            raise UserError(f"it has no {use} messages on {wanted}; {listed}")
        if len(fitting) > 1:
            raise UserError(f"it has several {use} topics; {listed}")
        if fitting:
            chosen[use] = fitting[0]
    if not chosen.keys() & {"lidar", "image"}:
        raise UserError("it has no PointCloud2, Image or CompressedImage topic to read")
    uses = {topic: use for use, topic in chosen.items()}
    camera = chosen.get("image", "").removesuffix("/compressed").rpartition("/")[0]
    for topic, kind in types.items():
        if kind in ("TFMessage", "tfMessage"):
            uses[topic] = "tf_static" if topic.endswith("static") else "tf"
        elif kind == "CameraInfo" and "image" in chosen and topic.rpartition("/")[0] == camera:
            uses[topic] = "camera"
    return uses


def _add_reading(
    content: BagContent, sensor: str, message: Any, received_ns: int, folder: Path
) -> None:
    readings = content.sensors.setdefault(sensor, TopicFrames(frame_name(message.header.frame_id)))
    stem = f"{sensor}_{len(readings.files):07d}"
    if sensor == "lidar":
        file = save_frame(folder / f"{stem}.npy", cloud_records(message))
    else:
        encoded, suffix = image_file(message)
        file = save_frame(folder / f"{stem}{suffix}", encoded)
    readings.files.append(file)
    readings.times_ns.append(stamp_ns(message.header, received_ns))


def _add_motion(content: BagContent, use: str, message: Any, received_ns: int) -> None:
    if use == "gps":
        if message.status.status >= 0:
            time_ns = stamp_ns(message.header, received_ns)
            content.fixes[time_ns] = (message.latitude, message.longitude)
    elif use == "pose":
        pose = getattr(message.pose, "pose", message.pose)
        content.poses = content.poses or TransformHistory(frame_name(message.header.frame_id))
        content.posed_frame = frame_name(getattr(message, "child_frame_id", ""))
        values = pose_values(pose.position, pose.orientation)
        content.poses.add(stamp_ns(message.header, received_ns), values)
    else:
        for each in message.transforms:
            parent = frame_name(each.header.frame_id)
            new_link = TransformHistory(parent, static=use == "tf_static")
            link = content.tree.links.setdefault(frame_name(each.child_frame_id), new_link)
            if link.parent == parent:
                values = pose_values(each.transform.translation, each.transform.rotation)
                link.add(stamp_ns(each.header, received_ns), values)
