"""ROS 1 and 2 bags. Each recording is a trip, whose frames are unpacked once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble, matches
from pit30m_retrieval.datasets.common.folders import local_path, trip_name
from pit30m_retrieval.datasets.common.prepared import prepared_folder, prepared_trip
from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.datasets.readers.rosbag import bags, placing
from pit30m_retrieval.datasets.readers.rosbag.topics import NO_TOPIC
from pit30m_retrieval.datasets.readers.rosbag.unpacking import BagContent, unpack
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.table import CLOUD_TRANSFORM, FrameTable, Sensor
from pit30m_retrieval.settings import FROM_CONF

_MAX_PAIR_GAP_S = 0.1
_OWN_WORLD = "own"


class ReaderSettings(CloudSettings, conf="data/rosbag"):
    lidar_topic: str | None = FROM_CONF
    image_topic: str | None = FROM_CONF
    pose_topic: str | None = FROM_CONF
    gps_topic: str | None = FROM_CONF
    poses: str | None = FROM_CONF
    pose_of: Sensor | None = FROM_CONF
    world_frame: str | None = FROM_CONF
    shared_world: bool | None = FROM_CONF
    gps_as_prior: bool = FROM_CONF
    max_gap_s: PositiveFloat = FROM_CONF


@dataclass(frozen=True)
class _Recording:
    pieces: list[Path]
    earlier: list[Path]  # pieces of the same recording that are not part of this trip


def recognises(path: str) -> bool:
    return bool(bags.find_bags(Path(path)))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, _: Path) -> Trip:
        recording = recordings[name]
        files = [*recording.pieces, *recording.earlier]
        inputs = [
            *files,
            *(inner for bag in files if bag.is_dir() for inner in sorted(bag.iterdir())),
        ]
        poses = local_path(settings.poses, "data.poses") if settings.poses else None
        own = settings.model_dump(exclude={*CloudSettings.model_fields, "poses", "shared_world"})
        folder = prepared_folder([*inputs, *filter(None, [poses])], own, len(recording.pieces))
        trip = prepared_trip(folder, name, lambda: _prepare(recording, folder, poses, settings))
        shared = (
            trip.world != _OWN_WORLD if settings.shared_world is None else settings.shared_world
        )
        return replace(trip, world="" if shared else str((recording.earlier or files)[0]))

    root = local_path(path)
    if not (recordings := _find_recordings(root, settings)):
        raise UserError(f"{root} is or holds no ROS bag (.bag, .mcap or .db3); check data.path")
    places = {name: recording.pieces[0] for name, recording in recordings.items()}
    return assemble(root, places, read_trip, settings, crs)


def _find_recordings(root: Path, settings: ReaderSettings) -> dict[str, _Recording]:
    """By trip name. The pieces of a recording are one trip, unless a setting names one of them."""
    patterns = [*(settings.trips or ()), *(settings.map_trips or ()), *(settings.train_trips or ())]
    found = bags.find_bags(root)
    names = {bag: trip_name(bag, root).removesuffix(".bag") for bag in found}
    recordings = {}
    for pieces in bags.recordings_of(found):
        if len(pieces) > 1:
            joined = trip_name(pieces[0].with_name(bags.joined_name(pieces[0]) or "bag"), root)
            unclear = joined in names.values() or joined in recordings
            meant = [p for p in patterns if any(matches(names[bag], p) for bag in pieces)]
            if not unclear and all(matches(joined, pattern) for pattern in meant):
                recordings[joined] = _Recording(pieces, [])
                continue
        beside = bags.earlier_pieces(root) if root.is_file() else []
        for at, bag in enumerate(pieces):
            recordings[names[bag]] = _Recording([bag], [*beside, *pieces[:at]])
    return recordings


def _prepare(
    recording: _Recording, folder: Path, poses_file: Path | None, settings: ReaderSettings
) -> Trip:
    topics = {use: getattr(settings, f"{use}_topic") for use in ("lidar", "image", "pose", "gps")}
    topics |= {"pose": NO_TOPIC} if poses_file and not settings.pose_topic else {}
    from_file = placing.read_timed_poses(poses_file) if poses_file else None
    content = unpack(recording.pieces, recording.earlier, folder, topics, settings.max_gap_s)
    bag, sensor = (
        recording.pieces[0],
        settings.pose_of or ("lidar" if "lidar" in content.sensors else "image"),
    )
    if sensor not in content.sensors:
        raise UserError(f"data.pose_of={sensor}, but no {sensor} topic of {bag} is read")
    placing.settle_clocks(content, sensor, from_file)
    times_ns, rows = _paired_rows(content, sensor, bag)
    columns: dict[str, Any] = {"timestamp_ns": times_ns, **content.camera}
    for name, readings in content.sensors.items():
        columns[name] = [readings.files[row] for row in rows[name]]
    if "lidar" in rows:
        moves = pose_columns(placing.cloud_transforms(content, rows["lidar"]))
        columns |= dict(zip(CLOUD_TRANSFORM, moves.values(), strict=False))

    if from_file is None:
        placement = placing.place(content, sensor, times_ns, settings.world_frame)
    else:
        placement = placing.Placement(poses_at(from_file, times_ns, settings.max_gap_s))
    if content.fixes:
        # Odometry beside the fixes has no known place on the earth.
        if settings.gps_as_prior or settings.gps_topic or placement.T_world_sensor is None:
            placement, (lat_deg, lon_deg) = placing.Placement(), placing.fixes_at(content, times_ns)
            columns |= {"lat": lat_deg, "lon": lon_deg}
            columns |= {"gps_lat": lat_deg, "gps_lon": lon_deg} if settings.gps_as_prior else {}
        else:
            content.note(
                "its poses are used and its GNSS fixes are not; data.gps_topic takes these"
            )
    columns |= pose_columns(placement.T_world_sensor)
    trip = make_trip(bag.name, columns, "" if placement.shared else _OWN_WORLD)
    return replace(trip, notes=tuple(content.notes))


def _paired_rows(
    content: BagContent, sensor: str, bag: Path
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The frames' times in order, and which message of each sensor belongs to them."""
    order = np.argsort(content.sensors[sensor].stamps.times_ns, kind="stable")
    times_ns = content.sensors[sensor].stamps.times_ns[order]
    rows = {
        name: nearest_time(readings.stamps.times_ns, times_ns, _MAX_PAIR_GAP_S * 1e9)
        for name, readings in content.sensors.items()
    } | {sensor: order}
    paired = np.all([each >= 0 for each in rows.values()], axis=0)
    if not paired.any():
        raise UserError(
            f"{bag}: no image lies within {_MAX_PAIR_GAP_S} s of a cloud; "
            f"set data.image_topic={NO_TOPIC} or data.lidar_topic={NO_TOPIC}"
        )
    if not paired.all():
        content.note(f"{(~paired).sum():,} frames lack the other sensor, and are left out")
    return times_ns[paired], {name: each[paired] for name, each in rows.items()}
