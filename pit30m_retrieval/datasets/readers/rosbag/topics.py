"""Which of a bag's topics are read, and what the user is told about the others."""

import re
from collections.abc import Mapping

from pit30m_retrieval.errors import UserError

NO_TOPIC = "none"

# For each use, groups of message types. A later group serves where the earlier ones are absent.
_TYPES: dict[str, list[tuple[str, ...]]] = {
    "image": [("Image", "CompressedImage")],
    "lidar": [("PointCloud2",), ("CustomMsg",), ("LaserScan",)],
    "pose": [("Odometry", "PoseStamped", "PoseWithCovarianceStamped")],
    "gps": [("NavSatFix",)],
}
# Sensors' messages that we cannot decode, by a pattern for their type.
_UNDECODED = {
    r"velodyne.*Scan": "decode it to PointCloud2 with velodyne_pointcloud or nebula",
    r"ouster.*PacketMsg": "decode it to PointCloud2 with ouster_ros's replay and its metadata",
    r"(pandar|hesai|rslidar|robosense|nebula).*(Scan|Packets?|Frame)": (
        "decode it to PointCloud2 with the sensor's driver"
    ),
    r"/(PointCloud|CompressedPointCloud2|MultiEchoLaserScan)$": "republish it as PointCloud2",
    r"theora.*Packet|FFMPEGPacket|CompressedVideo": "decode it with image_transport's republish",
}
_MAX_LISTED = 12


def choose_topics(
    types: Mapping[str, str], given: Mapping[str, str | None]
) -> tuple[dict[str, str], list[str]]:
    """What each topic that is to be read is for, and notes on sensors that are not read.

    `given` names the topic of each of lidar, image, pose and gps; None takes the only one.
    """
    chosen: dict[str, str] = {}
    notes = []
    for use, groups in _TYPES.items():
        if (wanted := given[use]) == NO_TOPIC:
            continue
        by_group = [[t for t, kind in types.items() if _short(kind) in group] for group in groups]
        fitting = [topic for group in by_group for topic in group]
        listed = f"choose data.{use}_topic from {', '.join([*fitting, NO_TOPIC])}"
        best = next(filter(None, by_group), [])
        if wanted and not (best := [t for t in fitting if t.lstrip("/") == wanted.lstrip("/")]):
            raise UserError(f"it has no {use} messages on {wanted}; {listed}")
        # A planar laser, or a choice of Livoxes, does not stand in the way of a camera's map.
        optional = use == "lidar" and "image" in chosen and not (wanted or by_group[0])
        if optional and len(by_group[1]) != 1:
            best = []
        if len(best) > 1:
            raise UserError(f"it has several {use} topics; {listed}")
        if best:
            chosen[use] = best[0]
        if not wanted:
            notes += [
                f"{t} is not read; data.{use}_topic={t} reads it" for t in fitting if t not in best
            ]
    undecoded = [
        f"{topic} holds {_short(kind)}, which cannot be read; {remedy}, and record that"
        for topic, kind in types.items()
        for pattern, remedy in _UNDECODED.items()
        if re.search(pattern, kind)
    ]
    if not chosen.keys() & {"lidar", "image"}:
        raise UserError("; ".join([_nothing_to_read(types), *undecoded[:1]]))
    uses = {topic: use for use, topic in chosen.items()}
    camera = chosen.get("image", "").removesuffix("/compressed").rpartition("/")[0]
    for topic, kind in types.items():
        if _short(kind) in ("TFMessage", "tfMessage"):
            uses[topic] = "tf_static" if topic.endswith("static") else "tf"
        elif _short(kind) == "CameraInfo" and "image" in chosen:
            if topic.rpartition("/")[0] == camera:
                uses[topic] = "camera"
            elif given["image"] is None:
                notes.append(f"{topic} is not beside {chosen['image']}, so it is not used")
    return uses, notes + undecoded


def is_rectified(image_topic: str) -> bool:
    return bool({"rect", "rectified"} & set(re.split(r"[^a-z]", image_topic.lower())))


def _short(message_type: str) -> str:
    """Only Livox's own `CustomMsg` is known by that name."""
    name = message_type.rpartition("/")[2]
    return message_type if name == "CustomMsg" and "livox" not in message_type else name


def _nothing_to_read(types: Mapping[str, str]) -> str:
    listed = [f"{topic} ({_short(kind)})" for topic, kind in types.items()]
    rest = f" and {len(listed) - _MAX_LISTED} more" * (len(listed) > _MAX_LISTED)
    return (
        "it has no PointCloud2, Livox, LaserScan, Image or CompressedImage topic to read; "
        f"its topics are {', '.join(listed[:_MAX_LISTED]) or 'all empty'}{rest}"
    )
