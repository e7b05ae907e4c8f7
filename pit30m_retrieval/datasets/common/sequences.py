"""Datasets whose sequences are a folder of one sensor's files, a pose file and a mount."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.calibration import read_small_text
from pit30m_retrieval.datasets.common.folders import find_folders, local_path, paths_in, trip_name
from pit30m_retrieval.datasets.common.scan_names import times_in_names
from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, numbered_files, pose_columns
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory

log = logging.getLogger(__name__)


def read_sequences(
    path: str,
    parts: tuple[str, ...],
    read_trip: Callable[[str, Path], Trip],
    settings: TripSettings,
    crs: str | None,
) -> FrameTable:
    """A sequence is a folder at or below `path` that holds one of the folders `parts`."""
    root = local_path(path)
    sequences = find_folders(
        root, lambda at: any((at / part).is_dir() for part in parts), f"sequence with {parts[0]}"
    )
    return assemble(root, {trip_name(at, root): at for at in sequences}, read_trip, settings, crs)


@dataclass(frozen=True)
class TimedFiles:
    """One sensor's files, which are named by their Unix times."""

    sensor: Sensor
    paths: list[str]
    times_ns: np.ndarray

    @classmethod
    def of(cls, folder: Path, sensor: Sensor = "lidar") -> "TimedFiles":
        names = numbered_files(folder, ".bin" if sensor == "lidar" else ".png")[0]
        if (times_ns := times_in_names(names)) is None:
            raise UserError(f"{folder} holds files that are not named by their time; restore them")
        return cls(sensor, paths_in(folder, names), times_ns)

    def trip(
        self,
        name: str,
        pose_file: Path,
        columns: dict[str, Any],
        read_poses: Callable[[Path], Trajectory] = read_trajectory,
        T_body_sensor: np.ndarray | None = None,
    ) -> Trip:
        columns = {self.sensor: self.paths, "timestamp_ns": self.times_ns, **columns}
        if not pose_file.exists():
            log.warning(f"there is no {pose_file}, so the frames of {name} have no poses")
            return make_trip(name, columns | {"crs": None})
        if (trajectory := read_poses(pose_file)).timestamp_ns is None:
            raise UserError(f"{pose_file} has no times; restore the file")
        poses = poses_at(trajectory, self.times_ns)
        poses = poses if T_body_sensor is None else poses @ T_body_sensor
        return make_trip(name, columns | pose_columns(poses))


def listed_times(path: Path, frames: np.ndarray) -> list[str | None] | None:
    """The dates in the `timestamps.txt` of KITTI's raw recordings: a line a frame, from 0."""
    if not path.exists():
        return None
    lines = read_small_text(path).splitlines()
    return [lines[frame].strip() or None if frame < len(lines) else None for frame in frames]
