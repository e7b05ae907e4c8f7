"""KITTI-360's LiDAR or a front camera (Liao et al. 2022). All drives share one world."""

import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble
from pit30m_retrieval.datasets.common.calibration import (
    camera_columns,
    kitti_matrix,
    parse_numbers,
    pinhole_of,
    read_small_text,
    rigid_pose,
)
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    paths_in,
    walk,
)
from pit30m_retrieval.datasets.common.sequences import listed_times
from pit30m_retrieval.datasets.common.timing import rows_or_nan
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, numbered_files, pose_columns
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

# Camera 0 in the dataset's calib_cam_to_pose.txt and calib_cam_to_velo.txt, a download of its own.
_PUBLISHED_T_IMU_CAM0 = rigid_pose(
    [
        [0.0371783278, -0.0986182135, 0.9944306009, 1.5752681039],
        [0.9992675562, -0.0053553387, -0.0378902567, 0.0043914093],
        [0.0090621821, 0.9951109327, 0.0983468786, -0.65],
    ]
)
_PUBLISHED_T_LIDAR_CAM0 = rigid_pose(
    [
        [0.04307104361, -0.08829286498, 0.995162929, 0.8043914418],
        [-0.999004371, 0.007784614041, 0.04392796942, 0.2993489574],
        [-0.01162548558, -0.9960641394, -0.08786966659, -0.1770225824],
    ]
)


class ReaderSettings(CloudSettings, conf="data/kitti_360"):
    camera: Literal["image_00", "image_01"] | None = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), lambda at: at.parent.name in ("data_3d_raw", "data_2d_raw")))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root, camera = local_path(path), settings.camera
    part = f"{camera}/data_rect" if camera else "velodyne_points/data"
    drives = find_folders(root, lambda folder: (folder / part).is_dir(), f"drive with {part}")
    places = {drive.name: drive for drive in drives}
    if len(places) < len(drives):
        raise UserError(f"{root} holds a drive twice; unpack all archives into one folder")
    return assemble(root, places, lambda _, at: _read_trip(at, at / part, camera), settings, crs)


def _read_trip(drive: Path, folder: Path, camera: str | None) -> Trip:
    files, frames = numbered_files(folder, ".png" if camera else ".bin")
    columns: dict[str, Any] = {
        "image" if camera else "lidar": paths_in(folder, files),
        "timestamp": listed_times(folder.parent / "timestamps.txt", frames),
    }
    mounts = find_near(drive, "calib_cam_to_pose.txt")
    if camera:
        if not mounts:
            raise UserError(f"there is no calibration/calib_cam_to_pose.txt near {drive}; add it")
        lenses = mounts.with_name("perspective.txt")
        columns |= camera_columns(pinhole_of(kitti_matrix(lenses, f"P_rect_{camera[-2:]}")))
        unrectify = make_pose(kitti_matrix(lenses, f"R_rect_{camera[-2:]}", 3).T, np.zeros(3))
        T_imu_sensor = rigid_pose(kitti_matrix(mounts, camera)) @ unrectify
    elif mounts:
        path = mounts.with_name("calib_cam_to_velo.txt")
        T_lidar_cam0 = rigid_pose(
            parse_numbers(read_small_text(path), 12, "it", path).reshape(3, 4)
        )
        T_imu_sensor = rigid_pose(kitti_matrix(mounts, "image_00")) @ invert_pose(T_lidar_cam0)
    else:
        log.warning(f"there is no calibration folder near {drive}; KITTI-360's own mount is used")
        T_imu_sensor = _PUBLISHED_T_IMU_CAM0 @ invert_pose(_PUBLISHED_T_LIDAR_CAM0)
    if poses := find_near(drive, f"{drive.name}/poses.txt"):
        columns |= pose_columns(_imu_poses(poses, frames) @ T_imu_sensor)
    else:
        log.warning(f"there is no data_poses/{drive.name}/poses.txt near {drive}, so no poses")
    return make_trip(drive.name, columns)


def _imu_poses(path: Path, frames: np.ndarray) -> np.ndarray:
    """The file leaves out the frames in which the car has hardly moved."""
    rows = read_number_rows(path)
    rows.require_width(range(13, 14), "the frame, and a 3 x 4 matrix")
    values = rows.numbers(*range(13))
    poses = rigid_pose(values[:, 1:].reshape(-1, 3, 4))
    return rows_or_nan(poses, nearest_time(values[:, 0], frames, 0))
