"""The 4Seasons dataset's keyframes, placed in UTM (Wenzel et al. 2020)."""

import logging
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyproj

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.calibration import (
    camera_columns,
    parse_numbers,
    read_small_text,
)
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.timing import rows_or_nan
from pit30m_retrieval.datasets.common.trips import (
    Trip,
    make_trip,
    numbered_files,
    pose_columns,
    present,
)
from pit30m_retrieval.datasets.readers.four_seasons.nmea import read_fixes
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.parsing.pose_layouts import FOUR_SEASONS
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.trajectories import from_rows
from pit30m_retrieval.geometry import geodesy, poses
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_CRS = "EPSG:32632"  # all recordings are from in and around Munich
_IMAGE_FOLDERS = ("undistorted_images", "distorted_images")
_MAX_FIX_AGE_S = 0.5


class ReaderSettings(TripSettings, conf="data/four_seasons"):
    camera: Literal["cam0", "cam1"] = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_recording))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    recordings = find_folders(root, _is_recording, "recording with GNSSPoses.txt or images")
    places = {trip_name(folder, root): folder for folder in recordings}
    return assemble(
        root, places, lambda name, at: _read_trip(name, at, settings.camera), settings, crs
    )


def _is_recording(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("GNSSPoses.txt", *_IMAGE_FOLDERS))


def _read_trip(name: str, recording: Path, camera: str) -> Trip:
    kind = next((k for k in _IMAGE_FOLDERS if (recording / k).is_dir()), _IMAGE_FOLDERS[0])
    images, prefix = recording / kind / camera, "undistorted_" * (kind == _IMAGE_FOLDERS[0])
    columns = {"crs": _CRS, **_read_camera(recording, f"{prefix}calib_{camera[-1]}.txt")}
    if (recording / "GNSSPoses.txt").exists():
        times_ns, T_world_camera = _read_poses(recording)
        if camera == "cam1":
            T_world_camera = T_world_camera @ _read_stereo(recording, f"{prefix}calib_stereo.txt")
        columns |= pose_columns(T_world_camera)
        files = [f"{time_ns}.png" for time_ns in times_ns]
    else:  # the test recordings' poses are withheld
        files, times_ns = numbered_files(images, ".png")
    if (log_file := recording / "septentrio.nmea").exists():
        fix_ns, degrees = read_fixes(log_file, int(times_ns[0]))
        fixes = rows_or_nan(degrees, nearest_time(fix_ns, times_ns, _MAX_FIX_AGE_S * 1e9))
        columns |= {"gps_lat": fixes[:, 0], "gps_lon": fixes[:, 1]}
    columns |= {"image": paths_in(images, files), "timestamp_ns": times_ns}
    return make_trip(name, columns).keep(present(images, files))


def _read_poses(recording: Path) -> tuple[np.ndarray, np.ndarray]:
    rows = read_number_rows(recording / "GNSSPoses.txt")
    rows.require_width(range(9, 12), "timestamp_ns, x, y, z, qx, qy, qz, qw, scale, quality")
    # Each row's scale is applied here; `GNSS scale` in Transformations.txt is the same one.
    slam = from_rows(rows, FOUR_SEASONS)
    path = recording / "Transformations.txt"
    T_ecef_slam = (
        _read_transform(path, "transform_e_gpsw")
        @ poses.invert_pose(_read_transform(path, "transform_w_gpsw"))
        @ _read_transform(path, "transform_S_AS")
    )
    return rows.timestamps_ns(0, "timestamp_ns"), _ecef_to_grid(T_ecef_slam @ slam.T_world_sensor)


def _read_transform(path: Path, name: str) -> np.ndarray:
    block = re.search(rf"{name}\b.*\n\s*(.*)", read_small_text(path))
    values = parse_numbers(block[1] if block else "", 7, name, path)
    if not values[3:].any():
        raise UserError(f"{path}: the quaternion of {name} is zero; restore the file")
    return poses.make_pose(poses.rotations_from_quaternions(values[None, 3:])[0], values[:3])


def _ecef_to_grid(T_ecef_camera: np.ndarray) -> np.ndarray:
    to_degrees = pyproj.Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)
    lon_deg, lat_deg, height_m = map(np.asarray, to_degrees.transform(*T_ecef_camera[:, :3, 3].T))
    lon, lat = np.radians([lon_deg, lat_deg])
    east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    R_enu_ecef = np.stack([east, np.cross(up, east), up], axis=1)
    convergence_deg = geodesy.north_yaw_deg(lat_deg, lon_deg, _CRS) - 90
    R_grid_ecef = poses.rotation_from_yaw(np.radians(convergence_deg)) @ R_enu_ecef
    positions = np.column_stack([geodesy.project(lat_deg, lon_deg, _CRS), height_m])
    return poses.make_pose(R_grid_ecef @ T_ecef_camera[:, :3, :3], positions)


def _read_camera(recording: Path, name: str) -> dict[str, Any]:
    if not (path := find_near(recording, name)):
        log.warning(f"there is no calibration/{name} near {recording}, so it has no intrinsics")
        return {}
    model, _, numbers = read_small_text(path).strip().split("\n")[0].partition(" ")
    values = parse_numbers(numbers, 8, "the camera's line", path)
    return camera_columns(values[:4], model, values[4:])


def _read_stereo(recording: Path, name: str) -> np.ndarray:
    """`T_cam0_cam1`, of which the file holds the inverse."""
    if not (path := find_near(recording, name)):
        raise UserError(f"data.camera=cam1 needs calibration/{name} near {recording}")
    return poses.invert_pose(parse_numbers(read_small_text(path), 16, "it", path).reshape(4, 4))
