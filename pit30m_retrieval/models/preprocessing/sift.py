"""The SIFT features that give a camera's pose, which the `vlad` encoder can share."""

from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

# Far below OpenCV's default, so that fog and dusk leave keypoints too.
_CONTRAST = 0.005


class Sift(NamedTuple):
    """Strongest first. Shared between callers, who must not change it."""

    xy: np.ndarray  # (N, 2) float32
    descriptors: np.ndarray  # (N, 128) whole numbers up to 255, as float32


def detect_sift(image: np.ndarray, keypoints: int) -> Sift:
    """Of an RGB image. Asking for the latest image's again costs next to nothing."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    return _detect(grey.tobytes(), len(grey), keypoints)


@lru_cache(1)
def _detect(pixels: bytes, height: int, keypoints: int) -> Sift:
    grey = np.frombuffer(pixels, np.uint8).reshape(height, -1)
    detector = cv2.SIFT.create(keypoints, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
    found, descriptors = detector.detectAndCompute(grey, None)
    if not found:
        return Sift(np.empty((0, 2), np.float32), np.empty((0, 128), np.float32))
    # OpenCV's own order depends on its threads.
    keys = np.array([(*point.pt, point.angle, -point.response) for point in found])
    order = np.lexsort(keys.T)[:keypoints]
    return Sift(keys[order, :2].astype(np.float32), descriptors[order])
