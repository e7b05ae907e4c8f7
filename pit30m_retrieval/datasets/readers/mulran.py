"""MulRan's LiDAR (Kim et al. 2020)."""

from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.common.assembly import CloudSettings
from pit30m_retrieval.datasets.common.folders import walk
from pit30m_retrieval.datasets.common.sequences import TimedFiles, read_sequences
from pit30m_retrieval.datasets.common.trips import Trip, poses_from_euler
from pit30m_retrieval.frames.table import FrameTable

_SCANS = ("Ouster", "sensor_data/Ouster")
_POSES = "global_pose.csv"  # of the vehicle
_CRS = "EPSG:32652"
# The dataset's calib_base2ouster.txt.
_T_VEHICLE_LIDAR = poses_from_euler(
    np.array([[1.7042, -0.021, 1.8047, 0.0001, 0.0003, 179.6654]]), degrees=True
)[0]


class ReaderSettings(CloudSettings):
    pass


def recognises(path: str) -> bool:
    return any(walk(Path(path), lambda at: (at / _POSES).exists() and bool(_scan_folders(at))))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    return read_sequences(path, _SCANS, _read_trip, settings, crs)


def _scan_folders(sequence: Path) -> list[Path]:
    return [sequence / part for part in _SCANS if (sequence / part).is_dir()]


def _read_trip(name: str, sequence: Path) -> Trip:
    scans = TimedFiles.of(_scan_folders(sequence)[0])
    return scans.trip(name, sequence / _POSES, {"crs": _CRS}, T_body_sensor=_T_VEHICLE_LIDAR)
