"""One log's indexes, calibration and GPS fixes to columns of the frame table."""

import uuid
from collections import Counter

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.readers.pit30m import calibration, clock
from pit30m_retrieval.datasets.readers.pit30m.areas import partition_values
from pit30m_retrieval.datasets.readers.pit30m.layout import CRS, Log
from pit30m_retrieval.datasets.readers.pit30m.log_files import LogFiles
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import is_url, list_folders
from pit30m_retrieval.frames.storage.npy import read_npz
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, Sensor
from pit30m_retrieval.geometry import geodesy, poses
from pit30m_retrieval.geometry.sun import sun_altitude_deg

_TIME = {"image": "img_time", "lidar": "lidar_time"}
_METADATA = {"image": ("shutter_s", "gain_db"), "lidar": ("num_points",)}
_FLAGS = ("mrp_present", "mrp_valid", "utm_present", "utm_valid")
_POSE = ("utm_x", "utm_y", "utm_z", "mrp_roll", "mrp_pitch", "mrp_yaw")
_MAX_PAIR_GAP_S = 0.06  # both sensors run at 10 Hz
_PITTSBURGH_DEG = (40.44, -80.0)

Columns = dict[str, np.ndarray | pa.Array]


def read_log(log: Log, sensors: tuple[Sensor, ...], with_areas: bool, files: LogFiles) -> pa.Table:
    """Frames in capture order, with paths relative to each sensor's folder.

    With both sensors, a row is a sweep with its time and pose, and the image nearest to it.
    """
    faults = files.faults
    indexes: dict[Sensor, np.ndarray] = {}
    for sensor in sensors:
        if (index := _read_index(log, sensor, files)) is None:
            faults[f"logs left out for want of a readable {sensor} index"] = 1
            return pa.table({})
        indexes[sensor] = index
    columns: Columns = {}
    if len(sensors) == 2:
        indexes = _paired(indexes["image"], indexes["lidar"], faults)
        columns["image_delay_s"] = indexes["image"]["img_time"] - indexes["lidar"]["lidar_time"]
    leader: Sensor = "lidar" if "lidar" in sensors else "image"
    times_s = indexes[leader][_TIME[leader]]
    if not len(times_s):
        return pa.table({})
    if with_areas:
        if (values := partition_values(log, times_s, files)) is None:
            faults["logs left out for want of readable partitions or all_poses.npz"] = 1
            return pa.table({})
        columns |= values

    for sensor, index in indexes.items():
        columns[sensor] = _file_names(index, sensor)
        columns |= {name: index[name].astype(float) for name in _METADATA[sensor]}
    if leader == "lidar":
        T_vehicle_sensor = _read_lidar_mount(log, files)
    if "image" in sensors:
        camera = _read_calibration(log, files)
        if leader == "image":
            T_vehicle_sensor = camera.T_vehicle_camera
        # A paired row's camera is taken to look ahead. Geometry on any other would be wrong.
        if leader == "image" or calibration.nominal_yaw_rad(log.camera) == 0:
            for name, value in zip(INTRINSICS, camera.intrinsics, strict=True):
                columns[name] = np.full(len(times_s), value)
    columns |= _sensor_poses(indexes[leader], times_s, T_vehicle_sensor)
    gps_xy = _gps_xy(log, times_s, files)
    columns["gps_x"], columns["gps_y"] = gps_xy.T
    columns["timestamp_ns"] = clock.unix_ns(times_s)
    xy = np.column_stack([columns["x"], columns["y"]])
    place_deg = np.column_stack(geodesy.unproject(np.where(np.isnan(xy), gps_xy, xy), CRS))
    lat, lon = np.where(np.isnan(place_deg), _PITTSBURGH_DEG, place_deg).T
    columns["sun_altitude_deg"] = sun_altitude_deg(columns["timestamp_ns"], lat, lon)
    return pa.table({name: _to_arrow(values) for name, values in columns.items()})


def _read_records(content: bytes | None, key: str, fields: tuple[str, ...]) -> np.ndarray | None:
    try:
        (records,) = read_npz(content or b"", [key])
    except ValueError:
        return None
    return records.ravel() if set(fields) <= set(records.dtype.names or ()) else None


def _read_index(log: Log, sensor: Sensor, files: LogFiles) -> np.ndarray | None:
    time = _TIME[sensor]
    fields = ("rel_path", time, "mrp_time", "mrp_submap_id", *_FLAGS, *_POSE, *_METADATA[sensor])
    index = _read_records(files.read(log.index(sensor), limits.MAX_FRAME_BYTES), "index", fields)
    if index is None or not len(index):
        return None
    timed = np.isfinite(index[time]) & (index[time] > 0)
    files.faults["frames left out for want of a time"] += int((~timed).sum())
    index = index[timed]
    if not is_url(log.root) and (copied := set(list_folders(log.folder(sensor))) - {"index"}):
        there = np.isin(index["rel_path"].astype("U4"), list(copied))
        files.faults["files left out as their folder was not copied"] += int((~there).sum())
        index = index[there]
    return index[np.argsort(index[time], kind="stable")]


def _paired(
    images: np.ndarray, sweeps: np.ndarray, faults: Counter[str]
) -> dict[Sensor, np.ndarray]:
    """Images and sweeps that are each other's nearest."""
    image_of = clock.rows_at(images["img_time"], sweeps["lidar_time"], _MAX_PAIR_GAP_S)
    sweep_of = clock.rows_at(sweeps["lidar_time"], images["img_time"], _MAX_PAIR_GAP_S)
    rows = np.flatnonzero(image_of >= 0)
    rows = rows[sweep_of[image_of[rows]] == rows]
    alone = len(images) + len(sweeps) - 2 * len(rows)
    faults["images and sweeps left out for want of a partner in time"] += alone
    return {"image": images[image_of[rows]], "lidar": sweeps[rows]}


def _file_names(index: np.ndarray, sensor: Sensor) -> np.ndarray:
    names = np.strings.strip(index["rel_path"].astype(str))
    return np.strings.add(names, ".lz4") if sensor == "lidar" else names


def _read_lidar_mount(log: Log, files: LogFiles) -> np.ndarray:
    content = files.read(log.raw_calibration, limits.MAX_CALIBRATION_BYTES, optional=True)
    if (T_vehicle_lidar := calibration.parse_lidar_mount(content or b"")) is not None:
        return T_vehicle_lidar
    files.faults["logs without a usable raw_calibration.yml (a nominal LiDAR mount)"] = 1
    return calibration.NOMINAL_T_VEHICLE_LIDAR


def _read_calibration(log: Log, files: LogFiles) -> calibration.Calibration:
    content = files.read(log.calibration, limits.MAX_CALIBRATION_BYTES, optional=True)
    if camera := calibration.parse_calibration(content or b"", log.camera):
        return camera
    files.faults["logs without usable calibration (a nominal camera pose, no intrinsics)"] = 1
    return calibration.nominal_calibration(log.camera)


def _sensor_poses(index: np.ndarray, times_s: np.ndarray, T_vehicle_sensor: np.ndarray) -> Columns:
    """A pose that is withheld, invalid, stale or in a submap without an origin becomes NaN."""
    vehicle = np.column_stack([index[name] for name in _POSE])
    submaps, submap_of = np.unique(index["mrp_submap_id"], return_inverse=True)
    posed = (
        np.all([index[flag] for flag in _FLAGS], axis=0)
        & np.isfinite(vehicle).all(axis=1)
        & (vehicle[:, :2] != 0).all(axis=1)
        & (index["mrp_submap_id"] != b"")
        & (np.abs(index["mrp_time"] - times_s) <= clock.MAX_GAP_S)
    )
    pose = np.full((len(index), 7), np.nan)
    if posed.any():
        R_world_vehicle = Rotation.from_euler("xyz", vehicle[posed, 3:]).as_matrix()
        T_world_sensor = poses.make_pose(R_world_vehicle, vehicle[posed, :3]) @ T_vehicle_sensor
        pose[posed, :3] = T_world_sensor[:, :3, 3]
        pose[posed, 3:] = poses.quaternions_from_rotations(T_world_sensor[:, :3, :3])
    # NumPy drops an id's trailing zero bytes.
    names = pa.array([str(uuid.UUID(bytes=bytes(raw[:16]).ljust(16, b"\0"))) for raw in submaps])
    columns: Columns = dict(zip(("x", "y", "z", *QUATERNION), pose.T, strict=True))
    return columns | {"submap_id": names.take(pa.array(submap_of, mask=~posed))}


def _gps_xy(log: Log, times_s: np.ndarray, files: LogFiles) -> np.ndarray:
    """The online fixes at the frames' times: interpolated, but never across an outage."""
    xy = np.full((len(times_s), 2), np.nan)
    content = files.read(log.gps, limits.MAX_FRAME_BYTES, optional=True)
    fixes = _read_records(content, "data", ("timestamp", "latitude", "longitude"))
    if fixes is not None:
        fixes = fixes[np.argsort(fixes["timestamp"])]
        fix_xy = geodesy.project(fixes["latitude"], fixes["longitude"], CRS)
        real = np.isfinite(fix_xy[:, 0] + fixes["timestamp"]) & (fixes["latitude"] != 0)
        fix_s, fix_xy = fixes["timestamp"][real], fix_xy[real]
    if fixes is None or not len(fix_s):
        files.faults["logs without a readable wgs84.npz (no GPS prior)"] = 1
        return xy
    rows = clock.rows_at(fix_s, times_s)
    xy[rows >= 0] = fix_xy[rows[rows >= 0]]
    spans_s = np.diff(fix_s, prepend=-np.inf, append=np.inf)[np.searchsorted(fix_s, times_s)]
    between = spans_s <= 2 * clock.MAX_GAP_S
    for axis in range(2):
        xy[between, axis] = np.interp(times_s[between], fix_s, fix_xy[:, axis])
    return xy


def _to_arrow(values: np.ndarray | pa.Array) -> pa.Array:
    return values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
