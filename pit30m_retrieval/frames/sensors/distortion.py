"""Removing lens distortion, so that everything after the loader sees a pinhole camera."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import exif_turn
from pit30m_retrieval.frames.table import DISTORTION

_MAX_SIDE = 32_766  # of cv2.remap


def undistort(
    pixels: np.ndarray, camera_matrix: np.ndarray, frame: Mapping[str, Any], orientation: int
) -> np.ndarray:
    """What a pinhole camera of the same matrix would see. Pixels and matrix are upright."""
    k1, k2, p1, p2, k3, k4, k5, k6 = (frame.get(name) or 0.0 for name in DISTORTION)
    fisheye = frame.get("distortion_model") == "fisheye"
    # The tangential terms have a direction, which turns with the image.
    swap, reverse_x, reverse_y = exif_turn(orientation)
    p1, p2 = (p2, p1) if swap else (p1, p2)
    p1, p2 = -p1 if reverse_y else p1, -p2 if reverse_x else p2
    terms = (k1, k2, k3, k4) if fisheye else (k1, k2, p1, p2, k3, k4, k5, k6)
    if not fisheye and not any(terms):  # a fisheye is no pinhole even without terms
        return pixels
    if max(pixels.shape) > _MAX_SIDE:
        raise UserError(f"an image with lens distortion may be {_MAX_SIDE:,} pixels a side at most")
    import cv2

    maps = _source_pixels(tuple(camera_matrix.flat), terms, fisheye, pixels.shape[1::-1])
    return cv2.remap(pixels, *maps, cv2.INTER_LINEAR)


@lru_cache(maxsize=8)
def _source_pixels(
    matrix: tuple[float, ...], terms: tuple[float, ...], fisheye: bool, size: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    import cv2

    camera = np.reshape(matrix, (3, 3))
    make_maps = cv2.fisheye.initUndistortRectifyMap if fisheye else cv2.initUndistortRectifyMap
    return make_maps(camera, np.array(terms), np.eye(3), camera, size, cv2.CV_16SC2)
