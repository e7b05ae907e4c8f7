"""How each recording of docs/results.md becomes rows of a frame table.

Each function takes a clone of the public source and the folder of its table. It copies the frames
there, and yields a row for each.
"""

import csv
import gzip
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from PIL import Image
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, make_pose, yaw_of

Rows = Iterator[dict]
MAP, QUERY = ({"split": "test", "role": role} for role in ("map", "query"))

# BEVPlace's ranges: where the map ends, and where the queries start.
_KITTI_CUTS = {"00": (3000, 3200), "05": (1000, 1200), "06": (600, 800)}
# The return passes the first stretch backwards. The frames next to it in time are left out.
_NCLT_TRIPS = {"out": range(430), "return": range(457, 624), "onward": range(700, 1141)}
# Eastings, with gaps so that no street lies in two splits.
_LONDON_SPLITS = {"train": (0, 697_974), "val": (698_049, 698_998), "test": (699_126, 700_023)}
# Turns the cameras' mean up direction to z.
_KITCHEN_UPRIGHT = make_pose(Rotation.from_rotvec([-92.37561, 6.93333, 0], True).as_matrix(), 0)
# Lays the second walk on the first. GICP found it, and it leaves a median gap of 0.05 m.
_COURTYARD_ALIGNMENT = make_pose(
    Rotation.from_rotvec([0.25583, -4.1642, 1.72885], True).as_matrix(),
    np.array([0.010952, -0.098171, 0.086557]),
)
_LASER_RANGE_M = 50  # a beam without an echo reads more


def kitti_bev(sequence: str, clone: Path, out: Path) -> Rows:
    folder, (map_end, query_start) = clone / "data/KITTI" / sequence, _KITTI_CUTS[sequence]
    early, late = ({"split": "train"}, {"split": "val"}) if sequence == "00" else (MAP, QUERY)
    for n, pose in enumerate(_read_poses(folder / "pose.txt")):
        if n < map_end or n >= query_start:
            name = _copy(folder / f"imgs/{n:06}.png", out, f"{sequence}/{n:06}.png")
            trip, part = ("early", early) if n < map_end else ("late", late)
            row = {"lidar": name, "bev_m_per_px": 0.4, "trip": f"{sequence}-{trip}"}
            place = {"x": pose[0, 3], "y": pose[1, 3], "yaw_deg": np.degrees(yaw_of(pose))}
            yield row | {"timestamp": n / 10} | place | part


def kitti_camera(clone: Path, out: Path) -> Rows:
    folder = clone / "VisualOdometry/KITTI_sequence_1"
    lens = dict(zip(INTRINSICS, np.loadtxt(folder / "calib.txt")[0, [0, 5, 2, 6]], strict=True))
    poses = make_pose(R_LIDAR_CAMERA, 0) @ _read_poses(folder / "poses.txt")
    for n in range(0, 41, 2):
        name = _copy(folder / f"image_l/{n:06}.png", out, f"images/{n:06}.png")
        part = QUERY if n % 4 else MAP
        yield {"image": name, "trip": part["role"], **_timed(n / 10, poses[n]), **lens, **part}


def kitchen(clone: Path, out: Path) -> Rows:
    lens = dict(zip(INTRINSICS, (525, 525, 320, 240), strict=True))  # the nominal colour camera
    for trip, numbers, part in (
        ("early", range(0, 500, 5), MAP),
        ("late", range(550, 1000, 10), QUERY),
    ):
        for n in numbers:
            name = _copy(clone / f"data/frame-{n:06}.color.jpg", out, f"images/{n:06}.jpg")
            pose = _KITCHEN_UPRIGHT @ np.loadtxt(clone / f"data/frame-{n:06}.pose.txt")
            yield {"image": name, "trip": trip, **_timed(n / 30, pose), **lens, **part}


def nclt(clone: Path, out: Path) -> Rows:
    """A keyframe has a number, a time, three flags, and poses from odometry, RTK and two fits."""
    origin = np.array(yaml.safe_load((clone / "config/mapping.yaml").read_bytes())["origin"])
    keyframes = {int(row[0]): row for row in np.loadtxt(clone / "data/ch9/keyframes.txt")}
    for trip, numbers in _NCLT_TRIPS.items():
        for n in numbers:
            name = _copy(clone / f"data/ch9/{n}.pcd", out, f"scans/{n}.pcd")
            _, rtk, _, final = keyframes[n][5:].reshape(4, 7)
            pose = make_pose(Rotation.from_quat(final[3:]).as_matrix(), origin + final[:3])
            row = {"lidar": name, "trip": trip, **_timed(keyframes[n][1], pose)}
            fix = dict(zip(("gps_x", "gps_y"), origin[:2] + rtk[:2], strict=True))
            yield row | fix | (QUERY if trip == "return" else MAP)


def livox_courtyard(clone: Path, out: Path) -> Rows:
    yield from _livox(clone / "output/HKU_1_bag", slice(None), np.eye(4), "first", MAP, out)
    second = clone / "output/HKU_2_bag"
    yield from _livox(second, slice(0, None, 2), _COURTYARD_ALIGNMENT, "second", QUERY, out)


def livox_room(clone: Path, out: Path) -> Rows:
    folder = clone / "output/2020-09-16-quick-shack_bag"
    yield from _livox(folder, slice(120), np.eye(4), "early", MAP, out)
    yield from _livox(folder, slice(120, None), np.eye(4), "late", QUERY, out)


def laser(log: str, place: str, clone: Path, out: Path) -> Rows:
    """The first half is the map, and every third scan of the rest a query."""
    with gzip.open(clone / f"data/carmen/{log}-corrected.log.gz", "rt") as file:
        lines = [line.split() for line in file if line.startswith("FLASER")]
    for n, (_, count, *values) in enumerate(lines):
        if (part := MAP if n < len(lines) // 2 else QUERY) is MAP or n % 3 == 0:
            *ranges_m, x, y, yaw_rad = map(float, values[: int(count) + 3])
            ends = ranges_m * np.exp(1j * np.radians(np.arange(int(count)) * 180 / int(count) - 90))
            ends = ends[(np.array(ranges_m) > 0) & (np.array(ranges_m) < _LASER_RANGE_M)]
            name = f"{place}/{n:04}.npy"
            np.save(_file(out, name), np.float32([ends.real, ends.imag, 0 * ends.real]).T.copy())
            pose = {"x_m": x, "y_m": y, "yaw_deg": np.degrees(yaw_rad)}
            yield {"lidar": name, "trip": part["role"], **pose, **part}


def london(clone: Path, out: Path) -> Rows:
    for role, side in ("map", "database"), ("query", "query"):
        index = json.loads((clone / f"data02/{side}/{side}.json").read_bytes())
        xy, headings = np.array(index["loc"])[:, :2], _compass(clone / f"data02/{side}/raw.csv")
        trips = np.cumsum(np.linalg.norm(np.diff(xy, axis=0, prepend=xy[:1]), axis=1) > 50)
        for path, (x, y), trip in zip(map(Path, index["im_paths"]), xy, trips, strict=True):
            for split, (west, east) in _LONDON_SPLITS.items():
                if west < x < east:
                    name = _copy(clone / "data02" / path, out, f"{role}/{path.name}")
                    place = {"x": x, "y": y, "heading_deg": headings.get(path.stem)}
                    row = {"image": name, "trip": f"{role}-{trip:03}", **place}
                    yield row | {"split": split, "role": role}


def gardens_point(clone: Path, out: Path) -> Rows:
    """There are no positions, so frames are taken to be 2 m apart."""
    for trip, part in ("day_right", MAP), ("day_left", QUERY), ("night_right", QUERY):
        copies = (sorted(folder.glob("*.jpg")) for folder in sorted(clone.rglob(trip)))
        if not (files := next((files for files in copies if len(files) == 200), None)):
            raise FileNotFoundError(f"{clone} has no folder {trip} with 200 images")
        for n, path in enumerate(files):
            image = Image.open(path).resize((384, 216), Image.Resampling.LANCZOS)
            image.save(_file(out, name := f"{trip}/{n:03}.jpg"), quality=85)
            yield {"image": name, "trip": trip, "x_m": 2 * n, "y_m": 0, **part}


def nordland(clone: Path, out: Path) -> Rows:
    """There are no positions, so frames, one every 10 s, are taken to be 200 m apart."""
    for trip, part in ("summer", MAP), ("winter", QUERY):
        for n in range(200, 1000):
            image = Image.open(clone / f"datasets/nordland_trimmed/{trip}/images-{10 * n:05}.png")
            image.resize((64, 32)).save(_file(out, name := f"{trip}/{n:04}.png"))
            yield {"image": name, "trip": trip, "timestamp": 10 * n, "x": 200 * n, "y": 0, **part}


def _livox(folder: Path, kept: slice, move: np.ndarray, trip: str, part: dict, out: Path) -> Rows:
    poses, times_s = _read_poses(folder / "optimized_poses.txt"), np.loadtxt(folder / "times.txt")
    for n in range(len(poses))[kept]:
        xyz = load_reading({"lidar": str(folder / f"Scans/{n:06}.pcd")}, "lidar")[:, :3]
        # The figures were measured on points that are rounded to 4 mm.
        np.save(_file(out, name := f"scans/{trip}_{n:03}.npy"), np.round(xyz * 256) / 256)
        yield {"lidar": name, "trip": trip, **_timed(times_s[n], move @ poses[n]), **part}


def _compass(path: Path) -> dict[str, float]:
    """Headings by image, from the file that Mapillary keeps beside them."""
    if not path.exists():
        logging.warning("%s is missing, so these frames get no heading", path)
        return {}
    with path.open(newline="") as file:
        return {row["key"]: float(row["ca"]) for row in csv.DictReader(file)}


def _read_poses(path: Path) -> np.ndarray:
    rows = np.loadtxt(path).reshape(-1, 3, 4)
    return make_pose(rows[..., :3], rows[..., 3])


def _timed(time_s: float, pose: np.ndarray) -> dict:
    values = [*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()]
    return {"timestamp": round(time_s, 3), **dict(zip((*"xyz", *QUATERNION), values, strict=True))}


def _copy(source: Path, out: Path, name: str) -> str:
    shutil.copyfile(source, _file(out, name))
    return name


def _file(out: Path, name: str) -> Path:
    (out / name).parent.mkdir(parents=True, exist_ok=True)
    return out / name
