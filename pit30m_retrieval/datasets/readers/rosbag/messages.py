"""ROS messages of cameras and poses, as `rosbags` decodes them, to files and numbers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.calibration import camera_columns, pinhole_of, resized
from pit30m_retrieval.datasets.common.prepared import encode_png
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import decode_image
from pit30m_retrieval.frames.storage import limits

_MAX_ASPECT_ERROR = 0.01
_NO_FIX = -1  # newer messages have -2 wherever a publisher does not fill in the status
# A channel's type, the count of channels, and OpenCV's conversion to its own order.
_ENCODINGS = {
    **dict.fromkeys(["mono8", "8uc1"], ("u1", 1, None)),
    **dict.fromkeys(["mono16", "16uc1"], ("u2", 1, None)),
    **dict.fromkeys(["bgr8", "8uc3"], ("u1", 3, None)),
    **dict.fromkeys(["bgr16", "16uc3"], ("u2", 3, None)),
    **{
        f"{order}{bits}": (f"u{bits // 8}", len(order), f"{order.upper()}2BGR")
        for order in ("rgb", "rgba", "bgra")
        for bits in (8, 16)
    },
    **dict.fromkeys(["yuv422", "uyvy"], ("u1", 2, "YUV2BGR_UYVY")),
    **dict.fromkeys(["yuv422_yuy2", "yuyv"], ("u1", 2, "YUV2BGR_YUY2")),
    **{
        f"bayer_{pattern}{bits}": (f"u{bits // 8}", 1, f"Bayer{pattern.upper()}2BGR")
        for pattern in ("rggb", "bggr", "gbrg", "grbg")
        for bits in (8, 16)
    },
}


def frame_name(frame_id: str) -> str:
    return frame_id.lstrip("/")


def pose_values(position: Any, orientation: Any) -> list[float]:
    """x, y, z, qx, qy, qz, qw."""
    return [getattr(position, a) for a in "xyz"] + [getattr(orientation, a) for a in "xyzw"]


def fix_values(fix: Any) -> tuple[float, float] | None:
    """Latitude and longitude. Without a fix, a receiver says so, or gives NaN or zeros."""
    degrees = (fix.latitude, fix.longitude)
    has_fix = fix.status.status != _NO_FIX and np.isfinite(degrees).all() and any(degrees)
    return degrees if has_fix else None


def image_file(image: Any) -> tuple[bytes, str]:
    """The content and extension of a file for an Image or a CompressedImage."""
    if hasattr(image, "format"):
        return _compressed_file(image)
    return encode_png(raw_pixels(image)), ".png"


def raw_pixels(image: Any) -> np.ndarray:
    """An Image's (H, W, 1) grey or (H, W, 3) BGR pixels, of 8 or 16 bits."""
    import cv2

    if (encoding := image.encoding.lower()) not in _ENCODINGS:
        raise UserError(f"its encoding {image.encoding} is not one of {', '.join(_ENCODINGS)}")
    limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels")
    if min(image.width, image.height) < 2 or ("y" in encoding[:2] and image.width % 2):
        raise UserError(f"{image.width} x {image.height} is no size for an image in {encoding}")
    kind, channels, conversion = _ENCODINGS[encoding]
    stored = np.dtype((">" if image.is_bigendian else "<") + kind)
    rows = unpadded_rows(
        image.data, image.height, image.width * channels * stored.itemsize, image.step
    )
    pixels = rows.view(stored).reshape(image.height, image.width, channels).astype(kind)
    if conversion:
        pixels = cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{conversion}"))
    return pixels


def _compressed_file(image: Any) -> tuple[bytes, str]:
    """`format` reads like `bayer_rggb8; jpeg compressed`, then any encoding it was changed to."""
    import cv2

    content, form = image.data.tobytes(), image.format.lower()
    if re.search(r"compresseddepth|h\.?26[45]|hevc", form):
        raise UserError(
            f"its format {image.format!r} is no JPEG or PNG picture; choose another topic"
        )
    encoding = form.partition(";")[0].strip()
    if encoding.startswith("bayer") and encoding in _ENCODINGS and "mono" not in form:
        mosaic = decode_image(content)[0]
        if mosaic.ndim == 2:
            conversion = getattr(cv2, f"COLOR_{_ENCODINGS[encoding][2]}")
            return encode_png(cv2.cvtColor(mosaic, conversion)), ".png"
    return content, ".png" if "png" in form else ".jpg"


def camera_of(
    info: Any, rectified: bool, size: tuple[int, int] | None, note: Callable[[str], None]
) -> dict[str, Any]:
    """A CameraInfo's columns for images of this width and height; none if it is not calibrated.

    It describes the whole sensor, of which the images may be a window, binned or resized.
    """
    # ROS 1 spells these fields in capitals.
    matrix, projection, terms = (getattr(info, n if hasattr(info, n) else n.upper()) for n in "kpd")
    intrinsics = pinhole_of(np.reshape(projection if rectified else matrix, (3, -1)))
    if not intrinsics[0] > 0:
        return {}
    window = (info.width, info.height)
    if info.roi.width and info.roi.height:
        intrinsics = intrinsics - [0, 0, info.roi.x_offset, info.roi.y_offset]
        window = (info.roi.width, info.roi.height)
    if size and all(window):
        binning = np.maximum([info.binning_x, info.binning_y], 1)
        scale = np.divide(size, window)
        if (np.abs(np.divide(window, binning) - size) < 1).all():
            intrinsics = resized(intrinsics, *1 / binning)
        elif abs(scale[0] / scale[1] - 1) < _MAX_ASPECT_ERROR:
            intrinsics = resized(intrinsics, *scale)
        else:
            note(
                f"its images are {size[0]} x {size[1]} and its CameraInfo {window[0]} x "
                f"{window[1]}, so the intrinsics may not fit them"
            )
    if rectified:
        return camera_columns(intrinsics)
    return camera_columns(intrinsics, info.distortion_model, np.asarray(terms))


def unpadded_rows(data: np.ndarray, count: int, used_bytes: int, step: int) -> np.ndarray:
    """(count, used_bytes), without each row's padding. Not every driver fills in `step`."""
    step = step if used_bytes <= step and count * step <= len(data) else used_bytes
    if count * step > len(data):
        raise UserError(f"it is cut short: {len(data):,} of {count * step:,} bytes are there")
    return np.ascontiguousarray(data[: count * step].reshape(count, step)[:, :used_bytes])
