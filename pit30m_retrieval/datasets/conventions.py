"""Bringing any reader's table from its own conventions to ours."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa
from pydantic import PositiveFloat
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.table import CLOUD_TRANSFORM, QUATERNION, FrameTable
from pit30m_retrieval.geometry import poses
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_POSITION = ("x", "y", "z")
_HALF_ROLL = np.diag([1.0, -1.0, -1.0])
_R_LIDAR_AXES = {
    "vehicle": np.eye(3),
    "camera": poses.R_LIDAR_CAMERA,
    "opengl": poses.R_LIDAR_CAMERA @ _HALF_ROLL,
}
_APPLIED = b"conventions"  # in the columns' metadata, which follows the rows that are taken


class Conventions(Settings, conf="data/_common"):
    """They are applied in this order."""

    quaternion_order: Literal["xyzw", "wxyz"] = FROM_CONF
    pose_direction: Literal["sensor_to_world", "world_to_sensor", "inverse_rotation"] = FROM_CONF
    sensor_axes: Literal["vehicle", "camera", "opengl"] | None = FROM_CONF
    mount: tuple[float, float, float, float, float, float] | None = FROM_CONF
    cloud_frame: Literal["sensor", "world", "upside_down"] = FROM_CONF
    focal_scale: PositiveFloat = FROM_CONF
    intrinsics_scale: PositiveFloat = FROM_CONF

    @property
    def overrides(self) -> list[str]:
        """Those that differ from our own conventions, as they are typed on the command line."""
        return [
            f"data.{name}={_typed(getattr(self, name))}"
            for name, field in Conventions.model_fields.items()
            if getattr(self, name) != field.default
        ]

    def apply(self, frames: FrameTable) -> FrameTable:
        """A table that has been through these very settings is returned as it is."""
        if not self.overrides or self.overrides == applied_overrides(frames):
            return frames
        values = [getattr(self, name) for name in Conventions.model_fields]
        return frames.kept_table(("conventions", values), lambda _: self._applied(frames))

    def _applied(self, frames: FrameTable) -> FrameTable:
        if frames.has(*QUATERNION):
            frames = self._with_our_poses(frames)
        if self.mount:
            frames = _mounted(frames, self.mount)
        if self.cloud_frame != "sensor" and frames.has("lidar"):
            frames = _with_cloud_poses(frames, self.cloud_frame)
        if frames.has("fx") and (self.focal_scale, self.intrinsics_scale) != (1, 1):
            focal = frames.numbers("fx", "fy") * self.focal_scale * self.intrinsics_scale
            centre = (frames.numbers("cx", "cy") + 0.5) * self.intrinsics_scale - 0.5
            frames = _with(frames, ("fx", "fy", "cx", "cy"), np.hstack([focal, centre]))
        marked = frames.columns.replace_schema_metadata({_APPLIED: " ".join(self.overrides)})
        return replace(frames, columns=marked)

    def _with_our_poses(self, frames: FrameTable) -> FrameTable:
        quaternions = frames.numbers(*QUATERNION)
        if self.quaternion_order == "wxyz":
            quaternions = np.roll(quaternions, -1, axis=1)
        if self.pose_direction != "sensor_to_world":
            quaternions = quaternions * [-1, -1, -1, 1]
        if self.pose_direction == "world_to_sensor":
            rotations = poses.rotations_from_quaternions(quaternions)
            given = np.nan_to_num(frames.numbers(*_POSITION))
            frames = _moved(frames, -np.einsum("nij,nj->ni", rotations, given) - given)
        if self.sensor_axes is None:
            return _with(frames, QUATERNION, quaternions)
        rotations = poses.rotations_from_quaternions(quaternions)
        return _with_rotations(frames, rotations @ _R_LIDAR_AXES[self.sensor_axes].T)


def applied_overrides(frames: FrameTable) -> list[str]:
    """The settings that the table was last brought to our conventions with."""
    return list((frames.columns.schema.metadata or {}).get(_APPLIED, b"").decode().split())


def _typed(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_typed, value))}]"
    return f"{value + 0.0:.12g}" if isinstance(value, float) else str(value)


def _mounted(frames: FrameTable, mount: Sequence[float]) -> FrameTable:
    if not (frames.has(*QUATERNION) or frames.has("yaw_deg")):
        if frames.has("x"):
            log.warning("%s has no orientations, so data.mount changes nothing", frames.source)
        return frames
    R_world_body = frames.rotations("lidar")
    frames = _moved(frames, R_world_body @ mount[:3])
    if frames.has("yaw_deg"):
        frames = _with(frames, ["yaw_deg"], frames.numbers("yaw_deg") + mount[5])
    if not (frames.has(*QUATERNION) or mount[3] or mount[4]):
        return frames
    R_body_sensor = Rotation.from_euler("xyz", mount[3:], degrees=True).as_matrix()
    return _with_rotations(frames, R_world_body @ R_body_sensor)


def _with_cloud_poses(frames: FrameTable, cloud_frame: str) -> FrameTable:
    """A cloud whose frame has no position cannot be in the world's coordinates, and stays."""
    if cloud_frame == "world":
        T_world_sensor = frames.sensor_poses("lidar")
        T_world_sensor[np.isnan(T_world_sensor[:, 0, 0]), :3, :3] = np.eye(3)
        T_world_sensor[~frames.filled("x")] = np.eye(4)
        change = poses.invert_pose(T_world_sensor)
    else:
        change = np.broadcast_to(poses.make_pose(_HALF_ROLL, 0), (len(frames), 4, 4))
    if any(map(frames.has, CLOUD_TRANSFORM)):
        given = frames.numbers(*CLOUD_TRANSFORM)
        given = np.where(np.isnan(given), [0, 0, 0, 0, 0, 0, 1], given)
        rotations = poses.rotations_from_quaternions(given[:, 3:])
        change = change @ poses.make_pose(rotations, given[:, :3])
    quaternions = poses.quaternions_from_rotations(change[:, :3, :3])
    return _with(frames, CLOUD_TRANSFORM, np.hstack([change[:, :3, 3], quaternions]))


def _moved(frames: FrameTable, shifts: np.ndarray) -> FrameTable:
    """A missing coordinate stays missing, and a frame with an unknown shift stays where it is."""
    return _with(frames, _POSITION, frames.numbers(*_POSITION) + np.nan_to_num(shifts))


def _with_rotations(frames: FrameTable, R_world_lidar: np.ndarray) -> FrameTable:
    rotations = R_world_lidar if frames.has("lidar") else R_world_lidar @ poses.R_LIDAR_CAMERA
    return _with(frames, QUATERNION, poses.quaternions_from_rotations(rotations))


def _with(frames: FrameTable, names: Sequence[str], values: np.ndarray) -> FrameTable:
    columns = dict(zip(frames.columns.column_names, frames.columns.columns, strict=True))
    for name, column in zip(names, values.T, strict=True):
        if not np.isnan(column).all():
            columns[name] = pa.array(column, from_pandas=True)
    return replace(frames, columns=pa.table(columns))
