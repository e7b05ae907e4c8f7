"""Images as keypoint detectors take them."""

import cv2
import numpy as np


def grey_within(image: np.ndarray, longest_side: int) -> np.ndarray:
    """(H, W, 3) RGB to grey, scaled down if it is larger than this."""
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    if (scale := longest_side / max(grey.shape)) < 1:
        size = [max(round(side * scale), 1) for side in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return grey
