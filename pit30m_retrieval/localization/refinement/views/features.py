"""An image's local features, and RootSIFT, which needs no weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from pit30m_retrieval.models.preprocessing.sift import detect_sift


@dataclass(frozen=True)
class Features:
    """Strongest first. Pixels are those of the image as it was scaled for the extractor."""

    xy: np.ndarray  # (N, 2) float32
    descriptors: np.ndarray  # (N, D) uint8 or int8
    size: np.ndarray  # width and height
    intrinsics: np.ndarray  # fx, fy, cx and cy; NaN if unknown

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, which: np.ndarray) -> Self:
        return replace(self, xy=self.xy[which], descriptors=self.descriptors[which])

    @property
    def calibrated(self) -> bool:
        return bool(np.isfinite(self.intrinsics).all())

    @property
    def rays(self) -> np.ndarray:
        """(N, 3) in camera axes, at a depth of 1."""
        on_plane = (self.xy - self.intrinsics[2:]) / self.intrinsics[:2]
        return np.column_stack([on_plane, np.ones(len(self))])

    @property
    def noise_px(self) -> float:
        """A keypoint's error. In large images, that of the poses and the lens dominates."""
        return max(0.5, float(self.size.max()) / 400)

    @property
    def noise_rad(self) -> float:
        return self.noise_px / float(self.intrinsics[:2].mean())


class Extractor(ABC):
    name: str  # differs between extractors whose descriptors cannot be compared
    max_ratio: float  # of a match's descriptor distance to the next best
    default_keypoints: int
    descriptor_length: int  # the descriptors are unit vectors times this, rounded
    enlarge_to: int  # a shorter longest side leaves too few keypoints

    def __init__(self, keypoints: int | None, longest_side: int) -> None:
        self.keypoints = keypoints or self.default_keypoints
        self.longest_side = longest_side

    def __call__(self, image: np.ndarray, camera_matrix: np.ndarray | None) -> Features:
        given = np.array(image.shape[1::-1])
        side = min(max(given.max(), self.enlarge_to), self.longest_side)
        size = np.maximum(np.rint(given * side / given.max()), 1).astype(int)
        if side != given.max():
            method = cv2.INTER_AREA if side < given.max() else cv2.INTER_CUBIC
            image = cv2.resize(image, size.tolist(), interpolation=method)
        intrinsics = np.full(4, np.nan)
        if camera_matrix is not None:
            scale = size / given
            centre = (camera_matrix[:2, 2] + 0.5) * scale - 0.5
            intrinsics = np.r_[np.diag(camera_matrix)[:2] * scale, centre]
        return Features(*self.detect(image), size, intrinsics)

    @abstractmethod
    def detect(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keypoints and descriptors of an RGB image."""


class RootSift(Extractor):
    """Arandjelovic and Zisserman 2012."""

    name = "rootsift"
    max_ratio = 0.85
    default_keypoints = 2000
    descriptor_length = 512
    enlarge_to = 0

    def detect(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        xy, sift = detect_sift(image, self.keypoints)
        root = np.sqrt(sift / np.maximum(sift.sum(axis=1, keepdims=True), 1))
        return xy, np.rint(root * self.descriptor_length).clip(max=255).astype(np.uint8)
