"""One pass over a recording: its frames to files, and the rest to memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.prepared import save_frame
from pit30m_retrieval.datasets.readers.rosbag.bags import messages, opened
from pit30m_retrieval.datasets.readers.rosbag.clocks import Stamps
from pit30m_retrieval.datasets.readers.rosbag.clouds import cloud_centre, cloud_records
from pit30m_retrieval.datasets.readers.rosbag.messages import (
    camera_of,
    fix_values,
    frame_name,
    image_file,
    pose_values,
)
from pit30m_retrieval.datasets.readers.rosbag.topics import choose_topics, is_rectified
from pit30m_retrieval.datasets.readers.rosbag.transforms import TransformHistory, TransformTree
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import size_and_orientation
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.progress import progress


@dataclass
class TopicFrames:
    frame: str = ""
    stamps: Stamps = field(default_factory=Stamps)
    files: list[str] = field(default_factory=list)
    centres: list[np.ndarray] = field(default_factory=list)  # of clouds, in their own frame


@dataclass
class BagContent:
    tree: TransformTree
    sensors: dict[str, TopicFrames] = field(default_factory=dict)
    camera: dict[str, Any] = field(default_factory=dict)
    poses: TransformHistory | None = None
    posed_frame: str = ""  # empty where the message type does not name it
    fixes: list[tuple[float, float]] = field(default_factory=list)
    fix_stamps: Stamps = field(default_factory=Stamps)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def unpack(
    pieces: Sequence[Path],
    earlier: Sequence[Path],
    folder: Path,
    given: Mapping[str, str | None],
    max_gap_s: float,
) -> BagContent:
    """Of the recording's `earlier` pieces, only what is published once is read."""
    types: dict[str, str] = {}
    for bag in (*earlier, *pieces):
        with opened(bag) as reader:
            types |= {each.topic: each.msgtype for each in reader.connections if each.msgcount}
    try:
        uses, notes = choose_topics(types, given)
    except UserError as error:
        raise UserError(f"cannot read the bag {pieces[0]}: {error}") from error
    content, info = BagContent(TransformTree(max_gap_s), notes=notes), None
    for bag in (*earlier, *pieces):
        topics = [t for t, use in uses.items() if bag in pieces or use in ("tf_static", "camera")]
        with opened(bag) as reader:
            total = sum(each.msgcount for each in reader.connections if each.topic in topics)
            stream = progress(
                messages(bag, reader, topics), f"Unpacking {bag.name}", total, "message"
            )
            for topic, received_ns, message in stream:
                if (use := uses[topic]) == "camera":
                    info = message
                elif use in ("lidar", "image"):
                    try:
                        _add_reading(content, use, message, received_ns, folder)
                    except ValueError as error:
                        where = f"{topic} at {received_ns / 1e9:.3f} s"
                        raise UserError(f"{where}: {error_reason(error)}") from error
                else:
                    _add_motion(content, use, message, received_ns)
    if info is not None and "image" in content.sensors:
        topic = next(topic for topic, use in uses.items() if use == "image")
        size = (size_and_orientation(content.sensors["image"].files[0]) or [None])[0]
        content.camera = camera_of(info, is_rectified(topic), size, content.note)
    return content


def _add_reading(
    content: BagContent, sensor: str, message: Any, received_ns: int, folder: Path
) -> None:
    frame = frame_name(message.header.frame_id)
    readings = content.sensors.setdefault(sensor, TopicFrames(frame))
    if frame != readings.frame:
        content.note(f"the {sensor} topic also has the frame {frame}, which counts as the first")
    stem = f"{sensor}_{len(readings.files):07d}"
    if sensor == "lidar":
        file = save_frame(folder / f"{stem}.npy", records := cloud_records(message))
        readings.centres.append(cloud_centre(records))
    else:
        encoded, suffix = image_file(message)
        file = save_frame(folder / f"{stem}{suffix}", encoded)
    readings.files.append(file)
    readings.stamps.add(message.header, received_ns)


def _add_motion(content: BagContent, use: str, message: Any, received_ns: int) -> None:
    if use == "gps":
        if fix := fix_values(message):
            content.fixes.append(fix)
            content.fix_stamps.add(message.header, received_ns)
    elif use == "pose":
        pose = getattr(message.pose, "pose", message.pose)
        content.poses = content.poses or TransformHistory(frame_name(message.header.frame_id))
        content.posed_frame = frame_name(getattr(message, "child_frame_id", ""))
        content.poses.add(message.header, received_ns, pose_values(pose.position, pose.orientation))
    else:
        for each in message.transforms:
            parent, child = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
            new_link = TransformHistory(parent, static=use == "tf_static")
            link = content.tree.links.setdefault(child, new_link)
            if link.parent == parent:
                values = pose_values(each.transform.translation, each.transform.rotation)
                link.add(each.header, received_ns, values)
            else:
                content.note(
                    f"/tf puts {child} below {link.parent} and {parent}; the first is used"
                )
