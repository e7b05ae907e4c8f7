"""Images that a camera delivered without a picture in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

BLANK_COLUMN = "blank_above"  # the mean pixel value above which a dataset calls an image blank


def why_blank(frame: Mapping[str, Any], image: np.ndarray) -> str | None:
    limit = frame.get(BLANK_COLUMN)
    if isinstance(limit, int | float) and image[::4].mean() > limit:
        return f"{frame['image']} is blank: its mean is above {limit:g}"
    return None
