"""A message of rclpy as what a localizer takes, by way of the bag reader's decoding."""

import logging
from array import array
from types import SimpleNamespace
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.readers.rosbag.clouds import cloud_records
from pit30m_retrieval.datasets.readers.rosbag.messages import (
    camera_of,
    fix_values,
    image_file,
    pose_values,
    raw_pixels,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.distortion import undistort
from pit30m_retrieval.frames.sensors.images import decode_image, upright_intrinsics
from pit30m_retrieval.frames.table import INTRINSICS
from pit30m_retrieval.geometry.geodesy import project
from pit30m_retrieval.geometry.poses import make_pose, rotations_from_quaternions

log = logging.getLogger(__name__)

_FARTHEST_M = 1e8  # a filter that has diverged gives numbers that overflow the tracker's


def points_of(message: Any) -> np.ndarray:
    return cloud_records(_with_arrays(message))


def image_of(message: Any, info: Any, rectified: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """RGB or grey pixels without lens distortion, and the camera matrix if `info` gives one."""
    if hasattr(message, "format"):
        pixels, orientation = decode_image(image_file(message)[0])
    else:
        pixels, orientation = raw_pixels(_with_arrays(message))[..., ::-1], 1
    camera = camera_of(info, rectified, pixels.shape[1::-1], log.debug) if info else {}
    if not camera:
        return pixels, None
    fx, fy, cx, cy = (camera[name] for name in INTRINSICS)
    matrix = upright_intrinsics(fx, fy, cx, cy, orientation, pixels.shape)
    if info.distortion_model == "equidistant" and not rectified:  # ROS's name for it
        camera["distortion_model"] = "fisheye"
    return undistort(pixels, matrix, camera, orientation), matrix


def odometry_of(message: Any) -> np.ndarray:
    """`T_odometry_robot`."""
    values = np.array(pose_values(message.pose.pose.position, message.pose.pose.orientation))
    if not (np.abs(values).max() < _FARTHEST_M and 0.9 < np.linalg.norm(values[3:]) < 1.1):
        raise UserError("its position is not on the earth, or its quaternion is not of unit length")
    return make_pose(rotations_from_quaternions(values[None, 3:])[0], values[:3])


def fix_of(message: Any, crs: str) -> np.ndarray | None:
    """In the map's coordinates."""
    if not (degrees := fix_values(message)):
        return None
    xy = project(np.array(degrees[:1]), np.array(degrees[1:]), crs)[0]
    return xy if np.isfinite(xy).all() else None


def _with_arrays(message: Any) -> SimpleNamespace:
    """rclpy holds in an `array.array` what `rosbags` holds in a NumPy array."""
    fields = {name: getattr(message, name) for name in message.get_fields_and_field_types()}
    return SimpleNamespace(
        **{name: np.asarray(one) if isinstance(one, array) else one for name, one in fields.items()}
    )
