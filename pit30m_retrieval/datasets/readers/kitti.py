"""The KITTI odometry benchmark (Geiger et al. 2012). The world is the first frame's LiDAR."""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble
from pit30m_retrieval.datasets.common.calibration import (
    camera_columns,
    kitti_lidar_to_camera,
    kitti_matrix,
    pinhole_of,
    rectified_offset,
)
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    paths_in,
    walk,
)
from pit30m_retrieval.datasets.common.trips import (
    Trip,
    make_trip,
    numbered_files,
    pose_columns,
    present,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, invert_pose, make_pose
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_CAMERAS = ("image_2", "image_0", "image_3", "image_1")  # colour and left first


class ReaderSettings(CloudSettings, conf="data/kitti"):
    camera: Literal["image_0", "image_1", "image_2", "image_3"] | None = FROM_CONF
    pose_of: Sensor | None = FROM_CONF


def recognises(path: str) -> bool:
    return any((folder / "calib.txt").exists() for folder in walk(Path(path), _is_sequence))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    sequences = find_folders(root, _is_sequence, "sequence with a velodyne or image_N folder")
    places = {folder.name: folder for folder in sequences}
    if len(places) < len(sequences):
        raise UserError(f"{root} holds a sequence twice; unpack all archives into one folder")
    return assemble(root, places, lambda name, at: _read_trip(name, at, settings), settings, crs)


def _is_sequence(folder: Path) -> bool:
    return any((folder / name).is_dir() for name in ("velodyne", *_CAMERAS))


def _read_trip(name: str, sequence: Path, settings: ReaderSettings) -> Trip:
    cameras = [camera for camera in _CAMERAS if (sequence / camera).is_dir()]
    camera = settings.camera or (cameras[0] if cameras else None)
    has_lidar = (sequence / "velodyne").is_dir()
    files = {"lidar": (sequence / "velodyne", ".bin")} if has_lidar else {}
    files |= {"image": (sequence / camera, ".png")} if camera else {}
    pose_of = settings.pose_of or ("lidar" if has_lidar else "image")
    if pose_of not in files:
        raise UserError(f"data.pose_of={pose_of}, but {sequence} has no {pose_of} files")
    frames = numbered_files(*files[pose_of])[1]
    columns: dict[str, Any] = {}
    complete = np.ones(len(frames), dtype=bool)
    for sensor, (folder, suffix) in files.items():
        names = [f"{frame:06d}{suffix}" for frame in frames]
        columns[sensor] = paths_in(folder, names)
        complete &= present(folder, names)
    if (times := sequence / "times.txt").exists():
        columns["timestamp_ns"] = _of_frames(
            read_number_rows(times).timestamps_ns(0), frames, times
        )

    calibration, T_cam0_camera = sequence / "calib.txt", np.eye(4)
    if camera and calibration.exists():
        projection = kitti_matrix(calibration, f"P{camera[-1]}")
        columns |= camera_columns(pinhole_of(projection))
        T_cam0_camera = rectified_offset(projection)
    if path := _find_poses(sequence):
        T_cam0_lidar = kitti_lidar_to_camera(calibration)
        if T_cam0_lidar is None and pose_of == "lidar":
            raise UserError(f"{calibration} has no `Tr` line; download the calibration files")
        if T_cam0_lidar is None:
            T_cam0_lidar = make_pose(R_LIDAR_CAMERA.T, np.zeros(3))
        T_first_cam0 = _of_frames(read_trajectory(path).T_world_sensor, frames, path)
        T_cam0_sensor = T_cam0_lidar if pose_of == "lidar" else T_cam0_camera
        columns |= pose_columns(invert_pose(T_cam0_lidar) @ T_first_cam0 @ T_cam0_sensor)
    else:
        log.warning(f"there is no poses/{name}.txt near {sequence}, so its frames have no poses")
    return make_trip(name, columns, world=name).keep(complete)


def _find_poses(sequence: Path) -> Path | None:
    """SemanticKITTI adds poses of its own, in the sequence's folder."""
    own = sequence / "poses.txt"
    return find_near(sequence, f"poses/{sequence.name}.txt") or (own if own.exists() else None)


def _of_frames(values: np.ndarray, frames: np.ndarray, path: Path) -> np.ndarray:
    if frames.max() >= len(values):
        raise UserError(f"{path} has {len(values):,} rows, too few for frame {frames.max():06d}")
    return values[frames]
