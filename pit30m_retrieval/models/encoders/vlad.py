"""VLAD (Jegou et al. 2010) over RootSIFT at detected keypoints."""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from pydantic import PositiveInt

from pit30m_retrieval.models.families.bag_of_features import SIFT_SIZE, SiftVlad, VladSettings
from pit30m_retrieval.models.preprocessing.grey import grey_within, scaled_within
from pit30m_retrieval.models.preprocessing.sift import detect_sift
from pit30m_retrieval.settings import FROM_CONF

# A quarter of OpenCV's default, so that fog and dusk leave keypoints too.
_CONTRAST_THRESHOLD = 0.01


class EncoderSettings(VladSettings, conf="model/vlad"):
    longest_side: PositiveInt = FROM_CONF
    keypoints: PositiveInt = FROM_CONF
    share_sift: bool | None = FROM_CONF


@dataclass(frozen=True)
class DetectSift:
    """An image to (keypoints, 128) uint8 descriptors, padded with zeros."""

    longest_side: int
    keypoints: int
    shared: bool = False

    def __call__(self, image: np.ndarray) -> torch.Tensor:
        if self.shared:
            found = detect_sift(scaled_within(image, self.longest_side), self.keypoints).descriptors
        else:
            detector = cv2.SIFT.create(self.keypoints, contrastThreshold=_CONTRAST_THRESHOLD)
            _, found = detector.detectAndCompute(grey_within(image, self.longest_side), None)
        padded = np.zeros((self.keypoints, SIFT_SIZE), dtype=np.uint8)
        if found is not None:
            padded[: len(found)] = found[: self.keypoints]
        return torch.from_numpy(padded)


class KeypointVlad(SiftVlad):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings)
        self.preprocess = DetectSift(
            settings.longest_side, settings.keypoints, bool(settings.share_sift)
        )

    def sift(self, frame: torch.Tensor) -> torch.Tensor:
        return frame


build = KeypointVlad
