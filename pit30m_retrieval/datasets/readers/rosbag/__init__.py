"""ROS 1 and 2 bags. Each is a trip, whose frames are unpacked once."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import list_files, local_path, trip_name, walk
from pit30m_retrieval.datasets.common.prepared import prepared_folder, prepared_trip
from pit30m_retrieval.datasets.common.timing import poses_at, rows_or_nan
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.datasets.readers.rosbag.bags import NO_TOPIC, BagContent, unpack
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, make_pose
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_SUFFIXES = (".bag", ".mcap", ".db3")
_MAX_PAIR_GAP_S = 0.1
_BODY_FRAME = "base_link"
_T_BODY_CAMERA = make_pose(R_LIDAR_CAMERA, np.zeros(3))


class ReaderSettings(TripSettings, conf="data/rosbag"):
    lidar_topic: str | None = FROM_CONF
    image_topic: str | None = FROM_CONF
    pose_topic: str | None = FROM_CONF
    gps_topic: str | None = FROM_CONF
    poses: str | None = FROM_CONF
    pose_of: Sensor | None = FROM_CONF
    gps_as_prior: bool = FROM_CONF
    max_gap_s: PositiveFloat = FROM_CONF


def recognises(path: str) -> bool:
    return bool(_find_bags(Path(path)))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, bag: Path) -> Trip:
        inputs = [bag, *(sorted(bag.iterdir()) if bag.is_dir() else [])]
        poses = local_path(settings.poses, "data.poses") if settings.poses else None
        own = settings.model_dump(exclude={*TripSettings.model_fields, "poses"})
        folder = prepared_folder([*inputs, *filter(None, [poses])], own)
        trip = prepared_trip(folder, name, lambda: _prepare(bag, folder, poses, settings))
        # Odometry starts anew with each recording.
        return replace(trip, world=name if "odom" in trip.world else "")

    root = local_path(path)
    if not (bags := _find_bags(root)):
        raise UserError(f"{root} is or holds no ROS bag (.bag, .mcap or .db3); check data.path")
    places = {trip_name(bag, root).removesuffix(".bag"): bag for bag in bags}
    return assemble(root, places, read_trip, settings, crs)


def _find_bags(root: Path) -> list[Path]:
    if root.is_file():
        return [root] if root.suffix in _SUFFIXES else []
    bags = []
    for folder in walk(root, lambda _: True, nested=True):
        files = list_files(folder, (*_SUFFIXES, ".db3.zstd", ".mcap.zstd"))
        if files and (folder / "metadata.yaml").exists():
            bags.append(folder)
        else:
            bags += [folder / name for name in files if (folder / name).is_file()]
    return bags


def _prepare(bag: Path, folder: Path, poses_file: Path | None, settings: ReaderSettings) -> Trip:
    topics = {use: getattr(settings, f"{use}_topic") for use in ("lidar", "image", "pose", "gps")}
    content = unpack(
        bag, folder, topics | {"pose": NO_TOPIC} if poses_file else topics, settings.max_gap_s
    )
    sensor = settings.pose_of or ("lidar" if "lidar" in content.sensors else "image")
    if sensor not in content.sensors:
        raise UserError(f"data.pose_of={sensor}, but no {sensor} topic of {bag} is read")
    times_ns = np.array(content.sensors[sensor].times_ns, dtype=np.int64)
    order = np.argsort(times_ns, kind="stable")
    times_ns = times_ns[order]
    columns: dict[str, Any] = {"timestamp_ns": times_ns, **content.camera}
    paired = np.ones(len(times_ns), dtype=bool)
    for name, readings in content.sensors.items():
        known_ns = np.array(readings.times_ns, dtype=np.int64)
        rows = order if name == sensor else nearest_time(known_ns, times_ns, _MAX_PAIR_GAP_S * 1e9)
        columns[name] = [readings.files[row] for row in rows]
        paired &= rows >= 0
    if not paired.any():
        raise UserError(
            f"{bag}: no image lies within {_MAX_PAIR_GAP_S} s of a cloud; "
            f"set data.image_topic={NO_TOPIC} or data.lidar_topic={NO_TOPIC}"
        )
    if not paired.all():
        log.warning(f"{bag}: {(~paired).sum():,} frames lack the other sensor, and are left out")

    poses, world = _sensor_poses(content, sensor, times_ns, poses_file)
    if content.fixes:
        closest = nearest_time(np.array(list(content.fixes)), times_ns, settings.max_gap_s * 1e9)
        lat_deg, lon_deg = rows_or_nan(np.array(list(content.fixes.values())), closest).T
        # Odometry beside the fixes has no known place on the earth.
        if settings.gps_as_prior or settings.gps_topic or poses is None:
            poses, world = None, ""
            columns |= {"lat": lat_deg, "lon": lon_deg}
        if settings.gps_as_prior:
            columns |= {"gps_lat": lat_deg, "gps_lon": lon_deg}
    return make_trip(bag.name, columns | pose_columns(poses), world).keep(paired)


def _sensor_poses(
    content: BagContent, sensor: str, times_ns: np.ndarray, poses_file: Path | None
) -> tuple[np.ndarray | None, str]:
    """`T_world_sensor` and the world's name: from a file, a pose topic, or else `/tf`."""
    tree, frame = content.tree, content.sensors[sensor].frame
    if poses_file:
        trajectory = read_trajectory(poses_file)
        if trajectory.timestamp_ns is None:
            raise UserError(f"{poses_file} has no times to match a bag's frames by; give TUM poses")
        return poses_at(trajectory, times_ns, tree.max_gap_s), ""
    if content.poses:
        world, body = content.poses.parent, content.posed_frame or _BODY_FRAME
        T_body_sensor = tree.between(body, frame, times_ns)
        if T_body_sensor is None:
            log.warning(f"/tf does not link {frame} to {body}; both are taken to be at one place")
            T_body_sensor = _T_BODY_CAMERA if sensor == "image" else np.eye(4)
        poses = content.poses.at(times_ns, tree.max_gap_s, may_hold=False) @ T_body_sensor
    else:
        *below, world = tree.ancestry(frame)
        if not any(tree.links[child].moves for child in below):
            return None, ""
        poses = tree.between(world, frame, times_ns)
    if frame == world:
        raise UserError(
            f"the {sensor} topic is in the world frame {world}; choose the sensor's own"
        )
    return poses, world
