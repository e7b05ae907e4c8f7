"""The node's topics, and the frames in which it answers."""

from pydantic import PositiveFloat

from pit30m_retrieval.localization.tracking.filter import TrackSettings
from pit30m_retrieval.settings import FROM_CONF, Settings


class NodeSettings(Settings, conf="ros"):
    lidar_topic: str = FROM_CONF
    image_topic: str = FROM_CONF
    odometry_topic: str | None = FROM_CONF
    gps_topic: str | None = FROM_CONF
    initialpose_topic: str = FROM_CONF
    ros_args: tuple[str, ...] = FROM_CONF
    world_frame: str = FROM_CONF
    origin: tuple[float, float, float] = FROM_CONF
    mount: tuple[float, float, float, float, float, float] = FROM_CONF
    lost_after_s: PositiveFloat = FROM_CONF
    track: TrackSettings = TrackSettings(enabled=True)
