"""ROS messages, as `rosbags` decodes them, to arrays and files."""

from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.calibration import camera_columns, pinhole_of
from pit30m_retrieval.datasets.common.prepared import encode_png
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.clouds import INTENSITY_FIELDS
from pit30m_retrieval.frames.storage import limits

_FIELD_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], start=1))
# A channel's type, the count of channels, and OpenCV's conversion to its own order.
_ENCODINGS = {
    **dict.fromkeys(["mono8", "8uc1"], ("u1", 1, None)),
    **dict.fromkeys(["mono16", "16uc1"], ("u2", 1, None)),
    **dict.fromkeys(["bgr8", "8uc3"], ("u1", 3, None)),
    "rgb8": ("u1", 3, "RGB2BGR"),
    "rgba8": ("u1", 4, "RGBA2BGR"),
    "bgra8": ("u1", 4, "BGRA2BGR"),
    **dict.fromkeys(["yuv422", "uyvy"], ("u1", 2, "YUV2BGR_UYVY")),
    **dict.fromkeys(["yuv422_yuy2", "yuyv"], ("u1", 2, "YUV2BGR_YUY2")),
    **{
        f"bayer_{pattern}8": ("u1", 1, f"Bayer{pattern.upper()}2BGR")
        for pattern in ("rggb", "bggr", "gbrg", "grbg")
    },
}


def stamp_ns(header: Any, received_ns: int) -> int:
    """Some drivers leave the stamp at zero."""
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec) or received_ns


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")


def pose_values(position: Any, orientation: Any) -> list[float]:
    """x, y, z, qx, qy, qz, qw."""
    return [getattr(position, a) for a in "xyz"] + [getattr(orientation, a) for a in "xyzw"]


def cloud_records(cloud: Any) -> np.ndarray:
    """A PointCloud2's x, y, z and intensity, each in its own type."""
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
    rows = _rows(cloud.data, cloud.height, cloud.width * cloud.point_step, cloud.row_step)
    return rows.reshape(-1).view(stored).astype(list(zip(names, types, strict=True)))


def image_file(image: Any) -> tuple[bytes, str]:
    """The content and extension of a file for an Image or a CompressedImage."""
    if hasattr(image, "format"):
        return image.data.tobytes(), ".png" if "png" in image.format.lower() else ".jpg"
    import cv2

    if (encoding := image.encoding.lower()) not in _ENCODINGS:
        raise UserError(f"its encoding {image.encoding} is not one of {', '.join(_ENCODINGS)}")
    limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels")
    if min(image.width, image.height) < 2 or ("y" in encoding[:2] and image.width % 2):
        raise UserError(f"{image.width} x {image.height} is no size for an image in {encoding}")
    kind, channels, conversion = _ENCODINGS[encoding]
    stored = np.dtype((">" if image.is_bigendian else "<") + kind)
    rows = _rows(image.data, image.height, image.width * channels * stored.itemsize, image.step)
    pixels = rows.view(stored).reshape(image.height, image.width, channels).astype(kind)
    if conversion:
        pixels = cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{conversion}"))
    return encode_png(pixels), ".png"


def camera_of(info: Any, rectified: bool) -> dict[str, Any]:
    """A CameraInfo's columns; none if the camera is not calibrated."""
    # ROS 1 spells these fields in capitals.
    matrix, projection, terms = (getattr(info, n if hasattr(info, n) else n.upper()) for n in "kpd")
    intrinsics = pinhole_of(np.reshape(projection if rectified else matrix, (3, -1)))
    if not intrinsics[0] > 0:
        return {}
    if rectified:
        return camera_columns(intrinsics)
    return camera_columns(intrinsics, info.distortion_model, np.asarray(terms))


def _rows(data: np.ndarray, count: int, used_bytes: int, step: int) -> np.ndarray:
    """(count, used_bytes), without each row's padding. Not every driver fills in `step`."""
    step = step if used_bytes <= step and count * step <= len(data) else used_bytes
    if count * step > len(data):
        raise UserError(f"it is cut short: {len(data):,} of {count * step:,} bytes are there")
    return np.ascontiguousarray(data[: count * step].reshape(count, step)[:, :used_bytes])
