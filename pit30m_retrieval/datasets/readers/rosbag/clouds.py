"""PointCloud2, Livox and LaserScan messages to arrays."""

from typing import Any

import numpy as np

from pit30m_retrieval.datasets.readers.rosbag.messages import unpadded_rows
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.clouds import INTENSITY_FIELDS
from pit30m_retrieval.frames.storage import limits

_FIELD_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], start=1))
_LIVOX_POINT = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("reflectivity", "u1")])
_POINTS_FOR_CENTRE = 200


def cloud_records(message: Any) -> np.ndarray:
    """The message's x, y, z and intensity, each in its own type."""
    if hasattr(message, "ranges"):
        return _laser_scan(message)
    return _livox_cloud(message) if hasattr(message, "points") else _point_cloud(message)


def cloud_centre(records: np.ndarray) -> np.ndarray:
    """(3,) the median of a few points; NaN if there are none."""
    some = records[:: len(records) // _POINTS_FOR_CENTRE + 1]
    xyz = np.column_stack([some[axis] for axis in "xyz"]) if some.dtype.names else some
    xyz = xyz[np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)]
    return np.median(xyz, axis=0) if len(xyz) else np.full(3, np.nan)


def _point_cloud(cloud: Any) -> np.ndarray:
    limits.check_limit(cloud.width * cloud.height, limits.MAX_CLOUD_POINTS, "points")
    if not cloud.width * cloud.height:  # drivers send these, without fields, while they start
        return np.empty((0, 3), dtype=np.float32)
    order = ">" if cloud.is_bigendian else "<"
    fields = {field.name.lower(): field for field in cloud.fields}
    if not fields.keys() >= set("xyz"):
        raise UserError(f"a cloud needs the fields x, y and z, not {', '.join(fields)}")
    names = [*"xyz", *[name for name in INTENSITY_FIELDS if name in fields][:1]]
    types = [order + _FIELD_TYPES.get(fields[name].datatype, "V1") for name in names]
    offsets = [fields[name].offset for name in names]
    stored = np.dtype(
        {"names": names, "formats": types, "offsets": offsets, "itemsize": cloud.point_step}
    )
    rows = unpadded_rows(cloud.data, cloud.height, cloud.width * cloud.point_step, cloud.row_step)
    return rows.reshape(-1).view(stored).astype(list(zip(names, types, strict=True)))


def _livox_cloud(cloud: Any) -> np.ndarray:
    """A point at the origin is a pulse without a return."""
    returns = [(p.x, p.y, p.z, p.reflectivity) for p in cloud.points if p.x or p.y or p.z]
    return np.array(returns, _LIVOX_POINT)


def _laser_scan(scan: Any) -> np.ndarray:
    """Drivers mark a beam without a return by 0, infinity, or the largest range."""
    angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
    hit = (scan.ranges > 0) & (scan.ranges >= scan.range_min) & (scan.ranges < scan.range_max)
    ranges, angles = scan.ranges[hit], angles[hit]
    fields = {"x": ranges * np.cos(angles), "y": ranges * np.sin(angles), "z": 0 * ranges}
    fields |= {"intensity": scan.intensities[hit]} if len(scan.intensities) == len(hit) else {}
    return np.rec.fromarrays(list(fields.values()), [(name, "f4") for name in fields])
