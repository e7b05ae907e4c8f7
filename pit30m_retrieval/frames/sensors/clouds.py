"""Point clouds, from files or arrays, to (N, 4) float32: x, y, z, and intensity in 0-1."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.sensors.cloud_records import parse_pcd, parse_ply
from pit30m_retrieval.frames.sensors.pit30m_clouds import parse_pit30m
from pit30m_retrieval.frames.sensors.record_layouts import LAYOUTS, parse_records, record_type
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.frames.storage.npy import parse_npy

INTENSITY_FIELDS = ("intensity", "scalar_intensity", "i", "reflectance", "reflectivity")
_MAX_RANGE_M = 10_000.0
# Some drivers let the brightest returns pass 1 or 255 by a little.
_NEARLY_1, _NEARLY_255 = 1.5, 256
_NCLT_POINT = np.dtype([("xyz", "<u2", 3), ("intensity", "u1"), ("laser", "u1")])


def as_points(
    array: ArrayLike, intensity_max: float | None = None, T_sensor_file: np.ndarray | None = None
) -> np.ndarray:
    """(N, 3), (N, 4 or more) or records with x, y, z fields to (N, 4) float32.

    Points that are not finite are dropped. Intensity is divided by `intensity_max`: by default
    255 for uint8, 65535 for uint16, and otherwise the first of 1, 255 and 65535 that holds it.
    `T_sensor_file` is applied in float64, so that world coordinates keep their precision.
    """
    axes, intensity = split_fields(np.asarray(array))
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
        scale = intensity_max or _scale_of_sweep(intensity.dtype, points[:, 3].max())
        points[:, 3] = np.clip(points[:, 3] / scale, 0, 1)
    return points


def lit_intensities(array: ArrayLike) -> np.ndarray:
    """A cloud's raw intensities above 0, in their own type."""
    axes, intensity = split_fields(np.asarray(array))
    if intensity is None:
        return np.empty(0)
    return intensity[np.isfinite(axes[0]) & np.isfinite(intensity) & (intensity > 0)]


def full_scale(sweeps: Sequence[np.ndarray], preferred: float | None = None) -> float:
    """The raw intensity that becomes 1, from the `lit_intensities` of one sensor's sweeps.

    It is `preferred` if that holds most returns, and they are not already in 0-1.
    """
    values = np.concatenate(sweeps)
    if not len(values) or (values.dtype.kind == "f" and values.max() <= 1):
        return 1.0
    median, bright = np.percentile(values, [50, 99])
    usual_maximum = np.median([sweep.max() for sweep in sweeps if len(sweep)])
    # The rare returns of signs and reflectors may lie well above 1.
    own = _scale_of_sweep(
        values.dtype, bright if bright <= _NEARLY_1 else max(bright, usual_maximum)
    )
    if preferred is None or median > preferred:
        return own
    return min(preferred, own) if values.dtype.kind == "u" else preferred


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


def parse_nclt(content: bytes) -> np.ndarray:
    """The file's axes are x forward, y right and z down."""
    if len(content) % _NCLT_POINT.itemsize:
        raise UserError("it is not whole NCLT points of 8 bytes: it is cut short")
    hits = np.frombuffer(content, _NCLT_POINT)
    xyz = (hits["xyz"] * 0.005 - 100) * [1, -1, -1]
    return np.column_stack([xyz, hits["intensity"] / 255])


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
    **{name: partial(parse_records, layout=name) for name in LAYOUTS},
    "bin": partial(parse_records, layout="kitti"),
    "las": parse_las,
    "laz": parse_las,
    "nclt": parse_nclt,
    "npy": parse_npy,
    "pcd": parse_pcd,
    "pit30m": parse_pit30m,
    "ply": parse_ply,
}


def cloud_parser(name: str) -> Callable[[bytes], np.ndarray]:
    """`name` is a key of `CLOUD_PARSERS`, or lists the fields of a point."""
    if name in CLOUD_PARSERS:
        return CLOUD_PARSERS[name]
    if not set(name) & set(" ,;"):
        raise UserError(
            f"{name!r} is not a known cloud format; give one of {', '.join(sorted(CLOUD_PARSERS))} "
            "or a point's fields in `lidar_format`, or `bev_m_per_px` for a BEV image"
        )
    record_type(name)
    return partial(parse_records, layout=name)


def _checked_format(value: object) -> str:
    name = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    cloud_parser(name.lower().removeprefix("."))
    return name


# The type of a setting that fills the `lidar_format` column. Fields may come as a list.
CloudFormat = Annotated[str, BeforeValidator(_checked_format)]


def split_fields(cloud: np.ndarray) -> tuple[list[np.ndarray], np.ndarray | None]:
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


def _scale_of_sweep(dtype: np.dtype, brightest: float) -> float:
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return float(np.iinfo(dtype).max)
    return 1.0 if brightest <= _NEARLY_1 else 255.0 if brightest <= _NEARLY_255 else 65535.0
