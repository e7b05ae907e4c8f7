"""A frame's image or point cloud, from its row of the frame table."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.clouds import (
    CLOUD_PARSERS,
    as_points,
    cloud_parser,
    points_from_bev,
)
from pit30m_retrieval.frames.sensors.distortion import undistort
from pit30m_retrieval.frames.sensors.images import (
    as_image,
    decode_image,
    decode_reduced,
    upright_intrinsics,
)
from pit30m_retrieval.frames.sensors.record_layouts import LAYOUTS, layout_advice, makes_sense
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason, read_bytes, without_query
from pit30m_retrieval.frames.table import CLOUD_TRANSFORM, INTRINSICS, RECORDING_SCALE, Sensor
from pit30m_retrieval.geometry.poses import make_pose, rotations_from_quaternions

log = logging.getLogger(__name__)

__all__ = [
    "CLOUD_PARSERS",
    "UnreadableFrameError",
    "as_image",
    "as_points",
    "load_image_with_intrinsics",
    "load_reading",
]


class UnreadableFrameError(UserError):
    """A frame's file is missing, damaged, empty or too large."""


def load_reading(
    frame: Mapping[str, Any], sensor: Sensor, at_least: tuple[int, int] | None = None
) -> np.ndarray:
    """(H, W, 3) uint8 RGB, or (N, 4) float32 x, y, z and intensity in 0-1 with N > 0.

    `frame` is a `FrameTable.row`. `at_least` (height, width of the upright image) lets a JPEG
    be decoded at a half, a quarter or an eighth of its size, as long as that much remains.
    """
    if sensor == "lidar":
        return _load_points(frame)
    return load_image_with_intrinsics(frame, at_least)[0]


def load_image_with_intrinsics(
    frame: Mapping[str, Any], at_least: tuple[int, int] | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The image, upright and without lens distortion, and its (3, 3) camera matrix if known.

    The table's intrinsics describe the pixels as they are stored, and turn with them.
    """
    with _reading(frame, "image") as location:
        content = read_bytes(location, limits.MAX_FRAME_BYTES)
        pixels, orientation, reduction = decode_reduced(content, at_least)
        if any(frame.get(name) is None for name in INTRINSICS):
            return as_image(pixels), None
        fx, fy, cx, cy = (frame[name] / reduction for name in INTRINSICS)
        shift = (1 / reduction - 1) / 2  # the image's corner stays, not its first pixel's centre
        camera = upright_intrinsics(fx, fy, cx + shift, cy + shift, orientation, pixels.shape)
        return as_image(undistort(pixels, camera, frame, orientation)), camera


def load_stored_cloud(frame: Mapping[str, Any]) -> np.ndarray:
    """The cloud as its file holds it, before `as_points` moves and scales it."""
    with _reading(frame, "lidar") as location:
        content = read_bytes(location, limits.MAX_FRAME_BYTES)
        if m_per_px := frame.get("bev_m_per_px"):
            return points_from_bev(decode_image(content)[0], m_per_px)
        file = PurePosixPath(without_query(location).lower().removesuffix(".gz"))
        name = (frame.get("lidar_format") or file.suffix).lower().removeprefix(".")
        cloud = cloud_parser(name)(content)
        if name == "bin" and not makes_sense(content, "kitti"):
            raise UserError(
                f"its points make no sense as float32 x, y, z, intensity; {layout_advice(content)}"
            )
        if (name in LAYOUTS or name not in CLOUD_PARSERS) and not makes_sense(content, name):
            _doubt_layout(name, location.rpartition("/")[0], layout_advice(content))
        return cloud


def _load_points(frame: Mapping[str, Any]) -> np.ndarray:
    cloud, scale = (
        load_stored_cloud(frame),
        frame.get("intensity_max") or frame.get(RECORDING_SCALE),
    )
    with _reading(frame, "lidar"):
        points = as_points(
            cloud, 1 if frame.get("bev_m_per_px") else scale, _cloud_transform(frame)
        )
        if not len(points):
            raise UserError("it holds no valid points")
    return points


@lru_cache(maxsize=256)
def _doubt_layout(layout: str, folder: str, advice: str) -> None:
    """Warn once for a folder. A layout that was stated is used, as the doubt may be mistaken."""
    log.warning(f"the points in {folder} make no sense as `{layout}`; {advice}")


def _cloud_transform(frame: Mapping[str, Any]) -> np.ndarray | None:
    """`T_sensor_file`. Empty cells stand for no shift and no turn."""
    values = np.array([frame.get(name) for name in CLOUD_TRANSFORM], dtype=float)
    if np.isnan(values).all():
        return None
    shift, quaternion = np.nan_to_num(values[:3]), values[3:]
    if np.isnan(quaternion).all():
        return make_pose(np.eye(3), shift)
    if not abs(np.linalg.norm(quaternion) - 1) < 0.01:
        raise UserError("its `cloud_qx` to `cloud_qw` are not a quaternion of unit length")
    return make_pose(rotations_from_quaternions(quaternion[None])[0], shift)


@contextmanager
def _reading(frame: Mapping[str, Any], sensor: Sensor) -> Iterator[str]:
    """Yield the frame's file, and put its name on whatever goes wrong with it."""
    if not (location := frame.get(sensor)):
        other = frame.get("lidar" if sensor == "image" else "image")
        which = f"the frame of {other}" if other else "a frame"
        raise UnreadableFrameError(f"{which} has an empty `{sensor}` cell; fill or remove its row")
    try:
        yield str(location)
    except ValueError as error:
        if isinstance(error.__cause__, ModuleNotFoundError):
            raise  # no fault of this frame, so it must not be skipped as one
        raise UnreadableFrameError(f"cannot read {location}: {error_reason(error)}") from error
