"""Point clouds, from files or arrays, to (N, 4) float32: x, y, z, and intensity in 0-1."""

import io
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.sensors.cloud_records import parse_pcd, parse_ply
from pit30m_retrieval.frames.sensors.pit30m_clouds import parse_pit30m
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.frames.storage.npy import parse_npy

INTENSITY_FIELDS = ("intensity", "scalar_intensity", "i", "reflectance", "reflectivity")
_MAX_RANGE_M = 10_000.0
_KITTI_POINT_BYTES = 16
_NCLT_POINT = np.dtype([("xyz", "<u2", 3), ("intensity", "u1"), ("laser", "u1")])


def as_points(
    array: ArrayLike, intensity_max: float | None = None, T_sensor_file: np.ndarray | None = None
) -> np.ndarray:
    """(N, 3), (N, 4 or more) or records with x, y, z fields to (N, 4) float32.

    Points that are not finite are dropped. Intensity is divided by `intensity_max`: by default
    255 for uint8, 65535 for uint16, and otherwise the first of 1, 255 and 65535 that holds it.
    `T_sensor_file` is applied in float64, so that world coordinates keep their precision.
    """
    axes, intensity = _split_fields(np.asarray(array))
    limits.check_limit(len(axes[0]), limits.MAX_CLOUD_POINTS, "points")
    points = np.zeros((len(axes[0]), 4), dtype=np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        if T_sensor_file is not None:
            axes = _moved(axes, T_sensor_file)
        for position, values in enumerate(axes if intensity is None else [*axes, intensity]):
            points[:, position] = values
    if not np.isfinite(points).all():
        points = points[np.isfinite(points[:, :3]).all(axis=1)]
        points[~np.isfinite(points[:, 3]), 3] = 0
    if not len(points):
        return points
    if max(points.max(), -points.min()) > _MAX_RANGE_M:
        points = _within_range(points)
    if intensity is not None:
        full_scale = intensity_max or _full_scale(intensity.dtype, points[:, 3].max())
        points[:, 3] = np.clip(points[:, 3] / full_scale, 0, 1)
    return points


def points_from_bev(pixels: np.ndarray, m_per_px: float) -> np.ndarray:
    """A point at the centre of each lit uint8 pixel. Up is +x and left is +y from the middle."""
    grey = pixels if pixels.ndim == 2 else pixels.max(axis=2)
    height, width = grey.shape
    lit = np.flatnonzero(grey != 0)
    limits.check_limit(len(lit), limits.MAX_CLOUD_POINTS, "points")
    rows = lit // width
    points = np.zeros((len(lit), 4), dtype=np.float32)
    points[:, 0] = ((height - 1) / 2 - rows) * m_per_px
    points[:, 1] = ((width - 1) / 2 - (lit - rows * width)) * m_per_px
    points[:, 3] = grey.ravel()[lit] / np.float32(255)
    return points


def parse_kitti(content: bytes) -> np.ndarray:
    if len(content) % _KITTI_POINT_BYTES:
        raise UserError(
            "it is not whole KITTI points (float32 x, y, z, intensity): "
            "it is cut short, or needs another `lidar_format`"
        )
    return np.frombuffer(content, dtype="<f4").reshape(-1, 4)


def parse_nclt(content: bytes) -> np.ndarray:
    """The file's axes are x forward, y right and z down."""
    hits = _whole_records(content, _NCLT_POINT, "NCLT")
    xyz = (hits["xyz"] * 0.005 - 100) * [1, -1, -1]
    return np.column_stack([xyz, hits["intensity"] / 255])


def parse_pointnetvlad(content: bytes) -> np.ndarray:
    return _whole_records(content, np.dtype(("<f8", 3)), "PointNetVLAD")


def parse_las(content: bytes) -> np.ndarray:
    laspy = import_extra("laspy", "las")
    try:
        with laspy.open(io.BytesIO(content), read_evlrs=False) as reader:
            count, point_bytes = reader.header.point_count, reader.header.point_format.size
            limits.check_limit(count, limits.MAX_CLOUD_POINTS, "points")
            limits.check_limit(count * point_bytes, limits.MAX_FRAME_BYTES, "unpacked bytes")
            cloud = reader.read_points(count)
    except (laspy.LaspyException, RuntimeError) as error:
        raise UserError(error_reason(error)) from error
    if len(cloud) < count:
        raise UserError(f"it is cut short: {len(cloud):,} of {count:,} points are there")
    fields = [np.asarray(values) for values in (cloud.x, cloud.y, cloud.z, cloud.intensity)]
    return np.rec.fromarrays(fields, formats="f8,f8,f8,u2", names="x,y,z,intensity")


# By `lidar_format` or file extension. A parser returns anything that `as_points` takes, and
# raises `ValueError` for a bad file.
CLOUD_PARSERS: dict[str, Callable[[bytes], np.ndarray]] = {
    "bin": parse_kitti,
    "kitti": parse_kitti,
    "las": parse_las,
    "laz": parse_las,
    "nclt": parse_nclt,
    "npy": parse_npy,
    "pcd": parse_pcd,
    "pit30m": parse_pit30m,
    "ply": parse_ply,
    "pointnetvlad": parse_pointnetvlad,
}


def _whole_records(content: bytes, record: np.dtype, name: str) -> np.ndarray:
    if len(content) % record.itemsize:
        raise UserError(
            f"it is not whole {name} points of {record.itemsize} bytes: it is cut short"
        )
    return np.frombuffer(content, record)


def _split_fields(cloud: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | None]:
    if cloud.dtype.names:
        fields = {name.lower(): cloud[name].ravel() for name in cloud.dtype.names}
        if not fields.keys() >= set("xyz"):
            raise UserError(f"a cloud needs the fields x, y and z, not {', '.join(fields)}")
        intensity = next((fields[name] for name in INTENSITY_FIELDS if name in fields), None)
        return [fields[axis] for axis in "xyz"], intensity
    transposed = cloud.ndim == 2 and len(cloud) in (3, 4) and cloud.shape[1] > 32
    if cloud.ndim != 2 or cloud.shape[1] < 3 or cloud.dtype.kind not in "iuf" or transposed:
        raise UserError(
            "a cloud must be numbers of the shape (points, 3) or (points, 4 or more), "
            f"not {cloud.dtype} of {cloud.shape}"
        )
    return list(cloud.T[:3]), cloud[:, 3] if cloud.shape[1] > 3 else None


def _moved(axes: list[np.ndarray], T_sensor_file: np.ndarray) -> list[np.ndarray]:
    xyz = np.array(axes, dtype=np.float64)
    xyz[:, ~xyz.any(axis=0)] = np.nan  # a driver's mark for no return must not become a point
    return list(T_sensor_file[:3, :3] @ xyz + T_sensor_file[:3, 3:])


def _within_range(points: np.ndarray) -> np.ndarray:
    """A few far points are a driver's mark for no return; many are a wrong frame or format."""
    near = (np.abs(points[:, :3]) <= _MAX_RANGE_M).all(axis=1)
    if near.mean() < 0.9:
        raise UserError(
            f"many points lie over {_MAX_RANGE_M / 1000:g} km away; a cloud must be in metres "
            "in the sensor's frame, and a file in the format that its name or `lidar_format` says"
        )
    return points[near]


def _full_scale(dtype: np.dtype, brightest: float) -> float:
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return float(np.iinfo(dtype).max)
    # Some drivers let the brightest returns pass 1 or 255 by a little.
    return 1.0 if brightest <= 1.5 else 255.0 if brightest <= 256 else 65535.0
