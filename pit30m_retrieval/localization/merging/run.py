"""A SLAM run in pieces: each frame has a pose in its own submap's coordinates."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial.transform import Rotation

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.geometry.alignment import distance_along
from pit30m_retrieval.geometry.poses import make_pose, quaternions_from_rotations, yaw_of
from pit30m_retrieval.localization.evidence.hypotheses import change_axes

log = logging.getLogger(__name__)

MAX_SUBMAPS = 1000
_UPRIGHT = np.cos(np.radians(45))


@dataclass(frozen=True, eq=False)
class BrokenRun:
    frames: FrameTable
    names: list[str]  # of the submaps, in order of first appearance
    rows: list[np.ndarray]  # each submap's; a frame without a submap or a position is in none
    T_submap_sensor: np.ndarray  # (N, 4, 4) in LiDAR axes, whatever the sensor

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([len(rows) for rows in self.rows])

    @property
    def timestamp_ns(self) -> np.ndarray | None:
        """(N,), if every frame of a submap has one."""
        if not self.frames.filled("timestamp_ns")[np.concatenate(self.rows)].all():
            return None
        return np.array(self.frames.columns["timestamp_ns"].fill_null(0))

    def placed_frames(self) -> FrameTable:
        """The frames of the first submap, then those of the second, and so on."""
        return self.frames.take(np.concatenate(self.rows))

    def positions(self, submap: int) -> np.ndarray:
        return np.asarray(self.T_submap_sensor[self.rows[submap], :3, 3])

    def with_mean_step(self, step_m: float) -> "BrokenRun":
        """Each submap scaled about its origin, so that tolerances in metres mean something."""
        poses = self.T_submap_sensor.copy()
        for submap, rows in enumerate(self.rows):
            if length := distance_along(self.positions(submap))[-1]:
                poses[rows, :3, 3] *= step_m * (len(rows) - 1) / length
        return replace(self, T_submap_sensor=poses)

    def posed(self, rows: np.ndarray, poses: np.ndarray) -> FrameTable:
        """These frames at these poses (in LiDAR axes), in the columns that the table came with."""
        frames, values = self.frames.take(rows), dict(zip("xyz", poses[:, :3, 3].T, strict=True))
        values["yaw_deg"] = np.degrees(yaw_of(poses))
        if self.frames.has(*QUATERNION):
            rotations = change_axes(poses, "lidar", self.frames.quaternion_axes)[:, :3, :3]
            values |= zip(QUATERNION, quaternions_from_rotations(rotations).T, strict=True)
        if not self.frames.has("z") and not self.frames.has(*QUATERNION):
            del values["z"]
        columns = dict(zip(frames.columns.column_names, frames.columns.columns, strict=True))
        columns |= {name: pa.array(cells, from_pandas=True) for name, cells in values.items()}
        return replace(frames, columns=pa.table(columns))


def split_into_submaps(frames: FrameTable) -> BrokenRun:
    if not frames.has("submap"):
        raise UserError(
            f"{frames.source} has no `submap` column; add one that names each frame's submap, "
            "and give the frame's pose in that submap's own coordinates"
        )
    placed = frames.filled("submap") & np.isfinite(frames.xy).all(axis=1)
    if not placed.any():
        raise UserError(f"{frames.source} has no poses; give x and y within each frame's submap")
    if not placed.all():
        log.warning("%d frames have no submap or no position, and are left out", (~placed).sum())
    labels = pc.cast(frames.columns["submap"].filter(placed), pa.string())
    encoded = labels.combine_chunks().dictionary_encode()
    if (count := len(encoded.dictionary)) > MAX_SUBMAPS:
        raise UserError(
            f"{frames.source} has {count} submaps, and the limit is {MAX_SUBMAPS}; "
            "check its `submap` column, or remove the smallest"
        )
    ids = encoded.indices.to_numpy()
    by_submap = np.flatnonzero(placed)[np.argsort(ids, kind="stable")]
    rows = np.split(by_submap, np.bincount(ids).cumsum()[:-1])
    poses = frames.sensor_poses("lidar")
    if frames.quaternion_axes == "image":
        for own in rows:
            poses[own] = _upright(poses[own])
    return BrokenRun(frames, encoded.dictionary.to_pylist(), rows, poses)


def require_orientations(run: BrokenRun) -> None:
    placed = np.concatenate(run.rows)
    if missing := int(np.isnan(run.T_submap_sensor[placed, 0, 0]).sum()):
        raise UserError(
            f"{run.frames.source}: {missing} frames have no orientation, which merging needs; "
            "add qx, qy, qz and qw or yaw_deg, or use refine=none to compare the submaps only"
        )


def _upright(poses: np.ndarray) -> np.ndarray:
    """Visual SLAM takes its first camera for the world, with y down. Search needs z up."""
    up = np.nansum(poses[:, :3, 2], axis=0)
    if up[2] >= _UPRIGHT * np.linalg.norm(up) or np.isnan(poses).any():
        return poses
    turn = Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix()
    return np.asarray(make_pose(turn, 0) @ poses)
