"""Folders of point clouds, each with a pose file such as a SLAM system writes."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble
from pit30m_retrieval.datasets.common.calibration import kitti_lidar_to_camera
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    holds_files,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.scan_names import times_in_names, with_rows
from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.sensors.clouds import CloudFormat
from pit30m_retrieval.frames.sensors.record_layouts import LAYOUTS, fitting_layout, makes_sense
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import read_bytes
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, invert_pose, make_pose
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_KINDS = ("pcd", "ply", "bin", "npy", "las", "laz")
_SUFFIXES = [f".{kind}{packed}" for kind in _KINDS for packed in ("", ".gz")]
_SCAN_FOLDERS = ("scans", "velodyne", "lidar", "pcd", "points", "clouds", "pointclouds")
_POSE_FILE = re.compile(
    r".*(pose|traj|ground_?truth|odom).*\.(txt|csv)|gt\.(txt|csv)|.*\.(tum|kitti)"
)
_MIN_TRAVEL_M = 20.0


class ReaderSettings(CloudSettings, conf="data/scans"):
    poses: str | None = FROM_CONF
    pose_axes: Literal["lidar", "camera"] | None = FROM_CONF
    max_gap_s: PositiveFloat = FROM_CONF
    lidar_format: CloudFormat | None = FROM_CONF


def recognises(path: str) -> bool:
    return path.lower().endswith(tuple(_SUFFIXES)) or any(walk(Path(path), _scan_folder_exists))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    if root.is_file():
        layout = settings.lidar_format or _evident_layout(root.as_posix())
        one = make_trip(root.parent.name, {"lidar": [root.as_posix()], "lidar_format": layout})
        return assemble(root, {one.name: root}, lambda *_: one, settings, crs)
    folders = find_folders(root, _scan_folder_exists, f"{', '.join(_KINDS)} files")
    places = {trip_name(folder, root): folder for folder in folders}
    return assemble(
        root, places, lambda name, at: _read_trip(name, at, root, settings), settings, crs
    )


def _scan_folders(trip: Path) -> list[Path]:
    """A cloud beside a folder of scans is mostly the merged map."""
    inner = [trip / name for name in list_files(trip, _SCAN_FOLDERS) if (trip / name).is_dir()]
    named = [f for f in inner if f.name.lower() in _SCAN_FOLDERS and holds_files(f, _SUFFIXES)]
    return named or [trip]


def _scan_folder_exists(trip: Path) -> bool:
    return holds_files(_scan_folders(trip)[0], _SUFFIXES)


def _read_trip(name: str, trip: Path, root: Path, settings: ReaderSettings) -> Trip:
    folder, *others = _scan_folders(trip)
    if others:
        log.warning(
            f"{folder} is read, and {others[0].name} beside it is not; give it as data.path"
        )
    home = folder.parent if folder.name.lower() in _SCAN_FOLDERS else folder
    files = list_files(folder, _SUFFIXES)
    times_ns = times_in_names(files)
    if times_ns is not None:
        files, times_ns = [files[i] for i in np.argsort(times_ns, kind="stable")], np.sort(times_ns)
    elif (listed := home / "times.txt").exists():
        times_ns = read_number_rows(listed).timestamps_ns(0)
        files, rows = with_rows(files, len(times_ns), listed)
        times_ns = times_ns[rows]
    poses = None
    if path := _find_poses([folder, home], trip == root, settings.poses):
        trajectory = _in_lidar_axes(read_trajectory(path), path, home, settings.pose_axes)
        if times_ns is not None and trajectory.timestamp_ns is not None:
            poses = poses_at(trajectory, times_ns, settings.max_gap_s)
            if np.isnan(poses[:, 0, 3]).all():
                raise UserError(
                    f"no scan in {folder} lies between poses of {path}; check that both use one "
                    "clock, or raise data.max_gap_s"
                )
        else:
            files, rows = with_rows(files, len(trajectory), path)
            poses = trajectory.T_world_sensor[rows]
            if trajectory.timestamp_ns is not None:
                times_ns = trajectory.timestamp_ns[rows]
            elif times_ns is not None:
                times_ns = times_ns[: len(files)]
    else:
        log.warning(f"{home} has no pose file, so its scans have no poses; data.poses names one")
    paths = paths_in(folder, files)
    layout = settings.lidar_format or _evident_layout(paths[len(paths) // 2])
    columns = {"lidar": paths, "timestamp_ns": times_ns, "lidar_format": layout}
    return make_trip(name, columns | pose_columns(poses))


def _evident_layout(scan: str) -> str | None:
    """The layout of a `.bin` file, if that is clearly not KITTI's."""
    if not scan.lower().endswith((".bin", ".bin.gz")):
        return None
    try:
        content = read_bytes(scan, limits.MAX_FRAME_BYTES)
    except UserError:
        return None  # named when the frame is loaded
    if makes_sense(content, "kitti") or not (layout := fitting_layout(content)):
        return None
    log.warning(
        f"{scan} is not in KITTI's layout, so its folder is read as `{layout}` "
        f"({LAYOUTS.get(layout, 'all float32')}); data.lidar_format states the layout"
    )
    return layout


def _find_poses(folders: list[Path], only_trip: bool, given: str | None) -> Path | None:
    if given:
        own = [folder / given for folder in folders if (folder / given).is_file()]
        if not own and not only_trip:
            raise UserError(f"data.poses: {folders[-1]} has no {given}; each trip needs its own")
        return own[0] if own else local_path(given, "data.poses")
    found = [
        folder / name
        for folder in dict.fromkeys(folders)
        for name in list_files(folder, (".txt", ".csv", ".tum", ".kitti"))
        if _POSE_FILE.fullmatch(name.lower())
    ]
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise UserError(f"{folders[-1]} has several pose files ({names}); choose with data.poses")
    return found[0] if found else None


def _in_lidar_axes(trajectory: Trajectory, path: Path, home: Path, axes: str | None) -> Trajectory:
    """KITTI's convention gives the poses of a camera, in a world whose y points down."""
    poses = trajectory.T_world_sensor
    T_camera_lidar = kitti_lidar_to_camera(home / "calib.txt")
    if axes == "lidar":
        return trajectory
    if T_camera_lidar is None and axes is None:
        steps = (invert_pose(poses[:-1]) @ poses[1:])[:, :3, 3]
        along_x, along_y, along_z = np.nansum(np.abs(steps), axis=0)
        if along_z > max(_MIN_TRAVEL_M, along_x + along_y):
            raise UserError(
                f"{path}: the sensor travels along its z axis, as a camera does; set "
                "data.pose_axes=camera if so, or data.pose_axes=lidar"
            )
        return trajectory
    if T_camera_lidar is None:
        T_camera_lidar = make_pose(R_LIDAR_CAMERA.T, np.zeros(3))
    return replace(trajectory, T_world_sensor=invert_pose(T_camera_lidar) @ poses @ T_camera_lidar)
