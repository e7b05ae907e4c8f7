"""A made-up copy of Pit30M in the real layout, with each of its known faults.

Every log drives north along one street, a metre a frame. Frame `i` of any log shows place `i`.
"""

import io
import uuid

import lz4.frame
import numpy as np
import pyproj
from PIL import Image

FRONT, SIDE = "hdcam_12_middle_front_roof_wide", "hdcam_04_starboard_rear_roof_wide"
LIDAR = "hdl64e_12_middle_front_roof"
LOGS = [f"{n:08x}-aaaa-4bbb-8ccc-0123456789ab" for n in range(1, 8)]
CLEAN, FAULTY, NO_GPS, NO_CAMERA_INDEX, WITHHELD, NO_PARTITIONS, EMPTY = LOGS
SUBMAP = uuid.UUID("12345678-1234-1234-1234-123456780000")
EAST, NORTH, UP = 585_000.125, 4_477_000.375, 230.0
NOON_GPS_S = 1_182_100_938.0  # 2017-06-21 17:22:00 UTC, when the sun is due south there
FRAMES = 12
IMAGE_DELAY_S = 0.02
INVALID, NO_ORIGIN, STALE, NO_POSE, WHITE, PURPLE, UNPAIRED = range(1, 8)  # frames of FAULTY
THINNED, OUTSIDE = 10, 11  # frames of every log

_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_POSE_FIELDS = [
    *[("cp_present", "?"), ("cp_valid", "?"), ("cp_time_s", "f8")],
    *[(f"cp_{axis}", "f8") for axis in _AXES],
    *[("mrp_present", "?"), ("mrp_valid", "?"), ("mrp_time", "f8"), ("mrp_submap_id", "S16")],
    *[(f"mrp_{axis}", "f8") for axis in _AXES],
    *[("utm_present", "?"), ("utm_valid", "?"), ("utm_x", "f8"), ("utm_y", "f8"), ("utm_z", "f8")],
]
CAMERA_INDEX = np.dtype(
    [
        *[("rel_path", "U22"), ("img_time", "f8"), ("shutter_s", "f8")],
        *[("seq_counter", "i8"), ("gain_db", "f8"), *_POSE_FIELDS],
    ]
)
LIDAR_INDEX = np.dtype(
    [
        ("rel_path", "U15"),
        *[(f"lidar_{kind}time", "f8") for kind in ("", "min_", "max_", "mean_", "median_")],
        *[("num_points", "i8"), *_POSE_FIELDS],
    ]
)
# The camera axes (right, down, forward) as columns. The side camera looks 120 degrees clockwise.
_COS, _SIN = -0.5, -(3**0.5) / 2
MOUNTINGS = {
    FRONT: [[0, 0, 1, 1.5], [-1, 0, 0, 0.1], [0, -1, 0, 1.7], [0, 0, 0, 1]],
    SIDE: [[_SIN, 0, _COS, 1.0], [-_COS, 0, _SIN, -0.5], [0, -1, 0, 1.7], [0, 0, 0, 1]],
}
CAMERA_MATRIX = np.array([[30.0, 0, 16], [0, 31, 10], [0, 0, 1]])


def start_s(log):
    return NOON_GPS_S + 43_200 * LOGS.index(log)


def npz(**arrays):
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()


def sweep(place):
    rng = np.random.default_rng(place)
    posts = np.repeat(rng.uniform(-20, 20, (30, 2)), 10, axis=0)
    xyz = np.column_stack([posts, rng.uniform(-2, 2, 300)]).astype("f4")
    return xyz, rng.integers(0, 256, 300).astype("u1")


def sweep_file(xyz, intensity):
    arrays = {"points_H_sensor": xyz, "points": xyz + 500, "intensity": intensity}
    return lz4.frame.compress(npz(**arrays, seconds=np.zeros(len(xyz))))


def image_file(place, colour=None):
    pixels = np.random.default_rng(place).integers(0, 200, (20, 32, 3)).astype("u1")
    if colour:
        pixels[:] = colour
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "webp", lossless=True)
    return content.getvalue()


def calibration_file(mountings=MOUNTINGS):
    cameras = {
        name: {"camera_matrix": CAMERA_MATRIX, "sensor_to_vehicle": np.array(mounting)}
        for name, mounting in mountings.items()
    }
    kinds = ("MONOCULAR_RECTIFIED", "MONOCULAR_UNRECTIFIED", "ALIGNED_WITH_VEHICLE_Z")
    content = io.BytesIO()
    np.save(content, {"data": dict.fromkeys(kinds, cameras)})
    return content.getvalue()


def raw_calibration_file(xyz_rpy=(1.40, 0, 1.92, 0, 0, 0)):
    """The keys that the devkit's example reads, with the tag that it has to pass over."""
    entries = "".join(f'        - "{i}": {value}\n' for i, value in enumerate(xyz_rpy))
    return (
        f"lidar:\n  {LIDAR}:\n    lidar_task_config::occlusion: !binary AAEC\n"
        f"    sensor_config::extrinsics:\n      extrinsics_object::pose_offset:\n{entries}"
    ).encode()


def make_copy(root):
    for log in LOGS:
        files = {"notes.txt": b"lost"} if log == EMPTY else log_files(log)
        for name, content in files.items():
            path = (root / log / name).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    return root


def log_files(log):
    files = {"mono_camera_calibration.npy": calibration_file()}
    files["raw_calibration.yml"] = raw_calibration_file()
    for camera in (FRONT, SIDE):
        index = _index(log, CAMERA_INDEX, "img_time", IMAGE_DELAY_S)
        index["shutter_s"], index["gain_db"] = 0.004, 3.0
        for place in range(FRAMES):
            name = f"{place // 10:04}/{place:06}.{'night' if LOGS.index(log) % 2 else 'day'}.webp"
            colour = {WHITE: 254, PURPLE: (200, 40, 220)}.get(place) if log == FAULTY else None
            files[f"cameras/{camera}/{name}"] = image_file(place, colour)
            index["rel_path"][place] = name.ljust(22)
        if log == FAULTY:
            index = np.delete(index, UNPAIRED)
        if log != NO_CAMERA_INDEX:
            files[f"cameras/{camera}/index/index_v02.npz"] = npz(index=index[::-1])
    index = _index(log, LIDAR_INDEX, "lidar_time", 0)
    index["num_points"] = 300
    for place in range(FRAMES):
        index["rel_path"][place] = name = f"{place // 10:04}/{place:06}.npz"
        files[f"lidars/{LIDAR}/{name}.lz4"] = sweep_file(*sweep(place))
    files[f"lidars/{LIDAR}/index/index_v02.npz"] = npz(index=np.roll(index, 5))
    if log != NO_GPS:
        files["wgs84.npz"] = npz(data=_fixes(log))
    return files | _partitions(log)


def _index(log, dtype, time, delay_s):
    index = np.zeros(FRAMES, dtype)
    elapsed_s = np.arange(FRAMES) / 10 + delay_s
    index[time] = index["mrp_time"] = start_s(log) + elapsed_s
    for flag in ("mrp_present", "mrp_valid", "utm_present", "utm_valid"):
        index[flag] = True
    index["mrp_submap_id"], index["mrp_yaw"] = SUBMAP.bytes, np.pi / 2
    index["utm_x"], index["utm_y"], index["utm_z"] = EAST, NORTH + 10 * elapsed_s, UP
    if log == FAULTY:
        index["mrp_valid"][INVALID] = False
        index["mrp_time"][STALE] -= 120
        for name in ("utm_present", "utm_valid", "utm_x", "utm_y", "utm_z"):
            index[name][[NO_ORIGIN, NO_POSE]] = 0
        index["mrp_present"][NO_POSE] = index["mrp_valid"][NO_POSE] = False
        index[time][0] -= 180  # minutes from any pose or fix
    if log == WITHHELD:  # the first three are queries, blanked in each of the known ways
        index["utm_x"][0] = index["utm_y"][0] = 0
        index["utm_x"][1] = index["mrp_yaw"][1] = np.nan
        index["mrp_submap_id"][2] = bytes(16)
    return index


def _fixes(log):
    """Three metres east of the vehicle, halfway in time between the sweeps."""
    names = ("timestamp", "latitude", "longitude", "altitude", "roll", "pitch", "heading")
    fixes = np.zeros(FRAMES + 2, [(name, "f8") for name in names])
    elapsed_s = np.arange(len(fixes)) / 10 - 0.05
    fixes["timestamp"] = start_s(log) + elapsed_s
    to_degrees = pyproj.Transformer.from_crs(32617, 4326).transform
    east = np.full(len(fixes), EAST + 3)
    fixes["latitude"], fixes["longitude"] = to_degrees(east, NORTH + 10 * elapsed_s)
    fixes["latitude"][4] = fixes["longitude"][4] = 0  # no fix
    return fixes[::-1]


def _partitions(log):
    poses = np.zeros(10 * FRAMES + 10, [("transmission_time", "f8"), ("capture_time", "f8")])
    steps = np.arange(len(poses)) - 5
    poses["capture_time"] = start_s(log) + steps / 100
    place = (steps + 5) // 10
    area = {CLEAN: 0, FAULTY: 0, NO_GPS: 1, NO_CAMERA_INDEX: 1}.get(log, 2)
    values = {
        "preprocessed_500": place != THINNED,
        "train_val_test": np.where(place == OUTSIDE, np.nan, area),
        "query_base_0.7": np.where(place < 3, 0.0, 1.0),
        "size_10": place % 3,
    }
    files = {f"../partitions/{kind}/{log}.npz": npz(partition=v) for kind, v in values.items()}
    return {"all_poses.npz": npz(data=poses)} | ({} if log == NO_PARTITIONS else files)
