"""KITTI's synced raw drives (Geiger et al. 2013), placed in UTM by their OXTS records."""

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
    rectified_offset,
    rigid_pose,
)
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.sequences import listed_times
from pit30m_retrieval.datasets.common.trips import (
    Trip,
    make_trip,
    numbered_files,
    pose_columns,
    poses_from_euler,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry import geodesy
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotation_from_yaw
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_OXTS_VALUES = 30  # the first are latitude, longitude, altitude, roll, pitch and yaw from east
# The dataset's calib_imu_to_velo.txt, which is a download of its own.
_PUBLISHED_T_LIDAR_IMU = rigid_pose(
    [
        [0.9999976, 0.0007553071, -0.002035826, -0.8086759],
        [-0.0007854027, 0.9998898, -0.01482298, 0.3195559],
        [0.002024406, 0.01482454, 0.9998881, -0.7997231],
    ]
)


class ReaderSettings(CloudSettings, conf="data/kitti_raw"):
    camera: Literal["image_00", "image_01", "image_02", "image_03"] | None = FROM_CONF


def recognises(path: str) -> bool:
    parts = ("velodyne_points", "image_00", "image_02")
    return any((drive / part).is_dir() for drive in walk(Path(path), _is_drive) for part in parts)


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    drives = find_folders(root, _is_drive, "drive with oxts/data")
    if unsynced := [drive for drive in drives if drive.name.endswith("_extract")]:
        problem = f"{unsynced[0]} is an unsynced drive, which cannot be read; download its `_sync`"
        if not (drives := [drive for drive in drives if drive not in unsynced]):
            raise UserError(problem)
        log.warning(problem)
    first = _oxts(drives[0], numbered_files(drives[0] / "oxts/data", ".txt")[1][:1])
    grid = geodesy.utm_crs(first[:, 0], first[:, 1])
    places = {trip_name(drive, root): drive for drive in drives}
    return assemble(
        root, places, lambda name, at: _read_trip(name, at, settings.camera, grid), settings, crs
    )


def _is_drive(folder: Path) -> bool:
    return (folder / "oxts/data").is_dir()


def _read_trip(name: str, drive: Path, camera: str | None, crs: str) -> Trip:
    folder = drive / (camera or "velodyne_points")
    files, frames = numbered_files(folder / "data", ".png" if camera else ".bin")
    columns: dict[str, Any] = {
        "image" if camera else "lidar": paths_in(folder / "data", files),
        "timestamp": listed_times(folder / "timestamps.txt", frames),
        "crs": crs,
    }
    if path := find_near(drive, "calib_imu_to_velo.txt"):
        T_imu_sensor = invert_pose(_transform(path))
    else:
        log.warning(f"there is no calib_imu_to_velo.txt near {drive}; KITTI's own mount is used")
        T_imu_sensor = invert_pose(_PUBLISHED_T_LIDAR_IMU)
    if camera:
        if not (cameras := find_near(drive, "calib_cam_to_cam.txt")):
            raise UserError(f"there is no calib_cam_to_cam.txt near {drive}; download it")
        projection = kitti_matrix(cameras, f"P_rect_{camera[-2:]}")
        rectify = make_pose(kitti_matrix(cameras, "R_rect_00", 3), np.zeros(3))
        T_cam0_lidar = rectify @ _transform(cameras.with_name("calib_velo_to_cam.txt"))
        T_imu_sensor = T_imu_sensor @ invert_pose(T_cam0_lidar) @ rectified_offset(projection)
        columns |= camera_columns(pinhole_of(projection))
    return make_trip(name, columns | pose_columns(_imu_poses(drive, frames, crs) @ T_imu_sensor))


def _transform(path: Path) -> np.ndarray:
    return make_pose(kitti_matrix(path, "R", 3), kitti_matrix(path, "T", 1)[:, 0])


def _oxts(drive: Path, frames: np.ndarray) -> np.ndarray:
    """(N, 6), NaN for a frame without a record."""
    records = np.full((len(frames), 6), np.nan)
    for row, frame in enumerate(frames):
        if (path := drive / f"oxts/data/{frame:010d}.txt").exists():
            records[row] = parse_numbers(read_small_text(path), _OXTS_VALUES, "it", path)[:6]
    return records


def _imu_poses(drive: Path, frames: np.ndarray, crs: str) -> np.ndarray:
    records = _oxts(drive, frames)
    lat, lon = records[:, 0], records[:, 1]
    poses = poses_from_euler(np.hstack([geodesy.project(lat, lon, crs), records[:, 2:]]))
    # The yaw counts from true east, which is not quite the grid's x.
    R_grid_enu = rotation_from_yaw(np.radians(geodesy.north_yaw_deg(lat, lon, crs) - 90))
    return make_pose(R_grid_enu @ poses[:, :3, :3], poses[:, :3, 3])
