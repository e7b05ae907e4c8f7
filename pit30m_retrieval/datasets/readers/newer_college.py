"""The Newer College dataset's LiDAR, in its 2020 release as files (Ramezani et al. 2020)."""

import logging
import re
from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw

log = logging.getLogger(__name__)

_SCANS = "raw_format/ouster_scan"
_T_BASE_LIDAR = make_pose(rotation_from_yaw(np.radians(135)), [-0.084, -0.025, 0.050])


class ReaderSettings(CloudSettings):
    pass


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_sequence))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    sequences = find_folders(root, _is_sequence, f"sequence with {_SCANS}")
    return assemble(root, {trip_name(s, root): s for s in sequences}, _read_trip, settings, crs)


def _is_sequence(folder: Path) -> bool:
    return (folder / _SCANS).is_dir()


def _read_trip(name: str, sequence: Path) -> Trip:
    names = list_files(sequence / _SCANS, [".pcd"])
    scans = [scan for n in names if (scan := re.fullmatch(r"cloud_(\d{1,10})_(\d{1,9})\.pcd", n))]
    if not scans:
        raise UserError(f"{sequence / _SCANS} holds no files named cloud_SECONDS_NANOSECONDS.pcd")
    times_ns = np.array([int(scan[1]) * 10**9 + int(scan[2]) for scan in scans])
    columns = {
        "lidar": paths_in(sequence / _SCANS, [s[0] for s in scans]),
        "timestamp_ns": times_ns,
    }
    if not (path := sequence / "ground_truth" / "registered_poses.csv").exists():
        log.warning(f"there is no {path}, so the frames of {name} have no poses")
        return make_trip(name, columns)
    truth = read_trajectory(path)
    if truth.timestamp_ns is None:
        raise UserError(f"{path} has no times; its columns are sec,nsec,x,y,z,qx,qy,qz,qw")
    return make_trip(name, columns | pose_columns(poses_at(truth, times_ns) @ _T_BASE_LIDAR))
