"""Boreas, one route in Toronto through the seasons (Burnett et al. 2023)."""

from pathlib import Path

from pit30m_retrieval.datasets.common.assembly import CloudSettings
from pit30m_retrieval.datasets.common.calibration import (
    camera_columns,
    parse_numbers,
    pinhole_of,
    read_small_text,
)
from pit30m_retrieval.datasets.common.folders import walk
from pit30m_retrieval.datasets.common.sequences import TimedFiles, read_sequences
from pit30m_retrieval.datasets.common.trips import Trip, poses_from_euler
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.settings import FROM_CONF

_CRS = "EPSG:32617"


class ReaderSettings(CloudSettings, conf="data/boreas"):
    camera: bool = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), lambda at: (at / "applanix").is_dir()))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    if settings.camera:
        return read_sequences(path, ("camera",), _read_images, settings, crs)
    return read_sequences(path, ("lidar",), _read_scans, settings, crs)


def _read_scans(name: str, sequence: Path) -> Trip:
    poses, columns = sequence / "applanix/lidar_poses.csv", {"lidar_format": "boreas", "crs": _CRS}
    return TimedFiles.of(sequence / "lidar").trip(name, poses, columns, _read_poses)


def _read_images(name: str, sequence: Path) -> Trip:
    """They are rectified."""
    poses, path = sequence / "applanix/camera_poses.csv", sequence / "calib/P_camera.txt"
    projection = parse_numbers(read_small_text(path), 16, "its matrix", path).reshape(4, 4)
    columns = camera_columns(pinhole_of(projection)) | {"crs": _CRS}
    return TimedFiles.of(sequence / "camera", "image").trip(name, poses, columns, _read_poses)


def _read_poses(path: Path) -> Trajectory:
    """The angles turn the world into the sensor's frame, so the heading is minus the yaw."""
    rows = read_number_rows(path)
    rows.require_width(range(13, 14), "time,east,north,up,3 speeds,roll,pitch,heading,3 rates")
    poses = poses_from_euler(rows.numbers(1, 2, 3, 7, 8, 9))
    R_world_sensor = poses[:, :3, :3].transpose(0, 2, 1)
    return Trajectory(rows.timestamps_ns(0), make_pose(R_world_sensor, poses[:, :3, 3]))
