"""Images as keypoint detectors take them."""

import cv2
import numpy as np


def grey_within(image: np.ndarray, longest_side: int) -> np.ndarray:
    """(H, W, 3) RGB to grey, scaled down if it is larger than this."""
    return scaled_within(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), longest_side)


def scaled_within(image: np.ndarray, longest_side: int) -> np.ndarray:
    if (scale := longest_side / max(image.shape[:2])) < 1:
        size = [max(round(side * scale), 1) for side in image.shape[1::-1]]
        image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return image
