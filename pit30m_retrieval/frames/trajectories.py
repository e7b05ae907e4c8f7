"""Pose files: TUM, KITTI, EuRoC, UMA-VI, 4Seasons, Newer College, and our own tables."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_text
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.parsing.number_rows import NumberRows, parse_number_rows, read_content
from pit30m_retrieval.frames.parsing.pose_layouts import (
    PoseLayout,
    find_layout,
    names_table_columns,
)
from pit30m_retrieval.frames.storage.access import is_url
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.geometry import poses

_BINARY_TABLE = re.compile(rb"PAR1|PK\x03\x04|\xd0\xcf\x11\xe0")
_ROTATION_TOLERANCE = 0.01
_MAX_FRAME_NUMBER = 10**8


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses in the order, axes and world frame of their file.

    A table's row without an answer has a position of NaN, and one without an orientation a
    rotation of NaN.
    """

    timestamp_ns: np.ndarray | None  # (N,) int64
    T_world_sensor: np.ndarray  # (N, 4, 4) float64
    # (N,) int64, where rows name their frames. A file that does not say whether its first column
    # is frames or whole seconds has both these and times.
    frame_numbers: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.T_world_sensor)


def read_trajectory(path: str | Path) -> Trajectory:
    """The format is told by the header, or else by the count of numbers in a row."""
    source = str(path)
    content = read_content(source if is_url(source) else Path(path).expanduser())
    if _BINARY_TABLE.match(content) or names_table_columns(content, source):
        return _from_table(source)
    rows = parse_number_rows(content, source)
    if rows is None:
        raise UserError(
            f"{source} holds no poses; give rows of `time x y z qx qy qz qw` (TUM), "
            "of 12 numbers (KITTI), or a frame table"
        )
    return from_rows(rows, find_layout(rows))


def from_rows(rows: NumberRows, layout: PoseLayout) -> Trajectory:
    positions = rows.numbers(*layout.position)
    if layout.scale is not None:
        positions = positions * rows.numbers(layout.scale)
    orientation = rows.numbers(*layout.orientation)
    missing = np.isnan(np.hstack([positions, orientation]))
    partly = missing.any(axis=1) & ~missing[:, :3].all(axis=1) & ~missing[:, 3:].all(axis=1)
    _refuse(partly, rows.origin, "a part of the pose is missing; fill or remove the row")
    to_rotations = _from_quaternions if len(layout.orientation) == 4 else _from_matrices
    T_world_sensor = poses.make_pose(to_rotations(orientation, rows.origin), positions)
    times_ns = [rows.timestamps_ns(position, unit) for position, unit in layout.time]
    frames = None if layout.frame is None else as_frame_numbers(rows.numbers(layout.frame)[:, 0])
    return Trajectory(np.sum(times_ns, axis=0) if times_ns else None, T_world_sensor, frames)


def as_frame_numbers(values: np.ndarray) -> np.ndarray | None:
    """None unless they are whole, distinct, and too small for Unix time."""
    whole = ((values >= 0) & (values < _MAX_FRAME_NUMBER) & (values == np.rint(values))).all()
    return values.astype(np.int64) if whole and len(np.unique(values)) == len(values) else None


def write_tum(path: str | Path, trajectory: Trajectory) -> None:
    """Poses without a position are left out. Without times, row numbers stand for seconds."""
    times_ns = trajectory.timestamp_ns
    if times_ns is None:
        times_ns = np.arange(len(trajectory), dtype=np.int64) * 10**9
    positions = trajectory.T_world_sensor[:, :3, 3]
    values = np.hstack([positions, poses.quaternions_from_rotations(_rotations(trajectory))])
    known = np.isfinite(positions).all(axis=1)
    lines = ["# timestamp tx ty tz qx qy qz qw"]
    for time_ns, row in zip(times_ns[known].tolist(), values[known].tolist(), strict=True):
        seconds, fraction = divmod(abs(time_ns), 10**9)
        lines.append(f"{'-' * (time_ns < 0)}{seconds}.{fraction:09d} {_spell(row)}")
    write_text(Path(path), "\n".join(lines) + "\n")


def write_kitti(path: str | Path, trajectory: Trajectory) -> None:
    """The format ties poses to frames by their line alone, so none may be missing."""
    positions = trajectory.T_world_sensor[:, :3, 3:]
    if (missing := np.flatnonzero(~np.isfinite(positions).all(axis=(1, 2)))).size:
        raise UserError(
            f"cannot write {path}: frame {missing[0] + 1} has no pose, and a KITTI file cannot "
            "leave one out; write TUM instead"
        )
    values = np.concatenate([_rotations(trajectory), positions], axis=2).reshape(-1, 12)
    write_text(Path(path), "".join(f"{_spell(row)}\n" for row in values.tolist()))


def _rotations(trajectory: Trajectory) -> np.ndarray:
    """Neither format can say that an orientation is unknown, so that becomes the identity."""
    rotations = trajectory.T_world_sensor[:, :3, :3]
    return np.where(np.isfinite(rotations).all(axis=(1, 2), keepdims=True), rotations, np.eye(3))


def _spell(values: list[float]) -> str:
    return " ".join(f"{value:.9f}" for value in values)


def _from_table(source: str) -> Trajectory:
    table = read_table(source)
    if "x" not in table.columns.column_names:
        raise UserError(f"{source} holds no poses; it needs `x` and `y`, or `lat` and `lon`")
    timed = table.filled("timestamp_ns").all()
    times_ns = np.array(table.columns["timestamp_ns"]) if timed else None
    return Trajectory(times_ns, table.sensor_poses(table.quaternion_axes))


def _from_quaternions(quaternions: np.ndarray, origin: Origin) -> np.ndarray:
    wrong = np.abs(np.linalg.norm(quaternions, axis=1) - 1) > _ROTATION_TOLERANCE
    _refuse(wrong, origin, "its quaternion is not of unit length; check the columns' order")
    return poses.rotations_from_quaternions(quaternions)


def _from_matrices(entries: np.ndarray, origin: Origin) -> np.ndarray:
    rotations = entries.reshape(-1, 3, 3)
    skew = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    wrong = (skew > 3 * _ROTATION_TOLERANCE) | (np.linalg.det(np.nan_to_num(rotations)) < 0)
    _refuse(wrong, origin, "its matrix is not a rotation; KITTI poses are 3 x 4, row after row")
    return poses.rotations_from_quaternions(poses.quaternions_from_rotations(rotations))


def _refuse(wrong: np.ndarray, origin: Origin, problem: str) -> None:
    if wrong.any():
        raise origin.error(int(wrong.argmax()), problem)
