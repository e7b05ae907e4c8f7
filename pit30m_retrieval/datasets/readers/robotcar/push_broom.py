"""Submaps in metres, with intensity, from RobotCar's sweeping 2D scanner and its INS."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import T_ENU_NED, numbered_files, poses_from_euler
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import to_numbers
from pit30m_retrieval.frames.parsing.csv_input import parse_csv
from pit30m_retrieval.frames.parsing.number_rows import read_content
from pit30m_retrieval.frames.parsing.timestamps import to_timestamps_ns
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotation_from_yaw, yaw_of

log = logging.getLogger(__name__)

SUBMAP_LENGTH_M = 20.0

# x, y, z, roll, pitch and yaw in the stereo camera's body frame, as the dataset gives them.
_T_BODY_INS, _T_BODY_SCANNER = poses_from_euler(
    np.array(
        [
            [-1.7132, 0.1181, 1.1948, -0.0125, 0.0400, 0.0050],
            [1.7589, 0.2268, 1.0411, -0.0437, -1.4572, 0.0356],
        ]
    )
)
_INS_COLUMNS = ("northing", "easting", "down", "roll", "pitch", "yaw")
_SCAN_SPACING_M = 0.05  # a waiting car scans one line over and over
_MAX_STEP_M = 2.0  # a longer one is a jump of the INS, or a gap in the scans
_MIN_RANGE_M, _MAX_RANGE_M = 0.1, 60.0
_VOXEL_M = 0.1
_SEARCH_NS = 120 * 10**9
_MAX_OFFSET_M = 50.0


@dataclass(frozen=True)
class ScanLines:
    folder: Path
    names: np.ndarray
    timestamp_ns: np.ndarray
    T_world_ins: np.ndarray  # the world is east, north, up; the INS forward, right, down
    travelled_m: np.ndarray  # each break in the drive adds a submap's length

    @classmethod
    def read(cls, run: Path) -> "ScanLines":
        names, times_us = numbered_files(run / "lms_front", ".bin")
        T_world_ins = poses_at(_read_ins(run / "gps" / "ins.csv"), times_us * 1000)
        rows = np.flatnonzero(np.isfinite(T_world_ins[:, 0, 3]))
        if not len(rows):
            raise UserError(f"{run}: no scan in lms_front lies within the times of gps/ins.csv")
        steps_m = np.linalg.norm(np.diff(T_world_ins[rows, :2, 3], axis=0), axis=1)
        steps_m[steps_m > _MAX_STEP_M] = SUBMAP_LENGTH_M
        travelled_m = np.concatenate([[0.0], steps_m.cumsum()])
        moved = np.unique(travelled_m // _SCAN_SPACING_M, return_index=True)[1]
        rows = rows[moved]
        return cls(
            run / "lms_front",
            np.array(names)[rows],
            times_us[rows] * 1000,
            T_world_ins[rows],
            travelled_m[moved],
        )

    def every(self, spacing_m: float) -> np.ndarray:
        """The scans at the centres of submaps that far apart."""
        half_m = SUBMAP_LENGTH_M / 2
        marks_m = np.arange(half_m, self.travelled_m[-1] - half_m + 1e-6, spacing_m)
        centres = np.searchsorted(self.travelled_m, marks_m)
        return np.unique(centres[self.travelled_m[centres] - marks_m <= _MAX_STEP_M])

    def passing(self, xy: np.ndarray, time_ns: int) -> int:
        """The scan nearest to a place at about that time, or -1."""
        start, stop = np.searchsorted(self.timestamp_ns, time_ns + np.array([-1, 1]) * _SEARCH_NS)
        apart_m = np.linalg.norm(self.T_world_ins[start:stop, :2, 3] - xy, axis=1)
        near = stop > start and apart_m.min() <= _MAX_OFFSET_M
        return int(start + apart_m.argmin()) if near else -1

    def level_poses(self, scans: np.ndarray) -> np.ndarray:
        """At the INS, with x forward and z straight up."""
        poses = self.T_world_ins[scans]
        return make_pose(rotation_from_yaw(yaw_of(poses[:, :3, :3])), poses[:, :3, 3])

    def submap(self, centre: int, T_world_submap: np.ndarray) -> np.ndarray:
        """(N, 4) x, y, z and the scanner's raw reflectance, one point a voxel."""
        ends_m = self.travelled_m[centre] + np.array([-0.5, 0.5]) * SUBMAP_LENGTH_M
        scans = slice(*np.searchsorted(self.travelled_m, ends_m))
        T_ins_scanner = invert_pose(_T_BODY_INS) @ _T_BODY_SCANNER
        poses = invert_pose(T_world_submap) @ self.T_world_ins[scans] @ T_ins_scanner
        parts = []
        for name, pose in zip(self.names[scans], poses, strict=True):
            line = _read_line(self.folder / name)
            parts.append(np.column_stack([line[:, :2] @ pose[:3, :2].T + pose[:3, 3], line[:, 2]]))
        points = np.concatenate(parts)
        voxels = np.floor(points[:, :3] / _VOXEL_M).astype(np.int64) @ [2**40, 2**20, 1]
        return points[np.sort(np.unique(voxels, return_index=True)[1])]


def _read_line(path: Path) -> np.ndarray:
    """(N, 3) x and y in the scanner's plane, and reflectance."""
    content = read_content(path, limits.MAX_FRAME_BYTES)
    if len(content) % 24:
        log.warning(f"{path} is cut short, and is left out of its submap")
        content = b""
    line = np.frombuffer(content, "<f8").reshape(-1, 3)
    range_m = np.hypot(line[:, 0], line[:, 1])
    return line[(range_m > _MIN_RANGE_M) & (range_m < _MAX_RANGE_M)]


def _read_ins(path: Path) -> Trajectory:
    cells, origin = parse_csv(read_content(path), str(path))
    cells = cells.rename_columns([name.lower() for name in cells.column_names])
    if missing := [name for name in ("timestamp", *_INS_COLUMNS) if name not in cells.column_names]:
        raise UserError(f"{path} has no `{missing[0]}` column; restore the dataset's file")
    times_ns = to_timestamps_ns(cells["timestamp"], "timestamp_us", origin)
    origin.refuse(times_ns.is_null(), "timestamp", times_ns, "but every row needs a time")
    values = np.column_stack([to_numbers(cells[name], name, origin) for name in _INS_COLUMNS])
    return Trajectory(np.array(times_ns), T_ENU_NED @ poses_from_euler(values))
