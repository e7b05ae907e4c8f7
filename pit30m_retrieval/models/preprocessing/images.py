"""Images of any size as network inputs of one size."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from PIL import Image
from pydantic import Field

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)

_Side = Annotated[int, Field(ge=32, le=8192)]
ImageSize = tuple[_Side, _Side]  # height, width


@dataclass(frozen=True)
class ResizeImage:
    """(H, W, 3) to (3, height, width). It stays uint8: a quarter of the bytes to move."""

    height: int
    width: int

    def __call__(self, image: np.ndarray) -> torch.Tensor:
        size = (self.width, self.height)
        resized = Image.fromarray(image).resize(size, Image.Resampling.BILINEAR, reducing_gap=2.0)
        return torch.from_numpy(np.array(resized)).permute(2, 0, 1)


def standardise(
    images: torch.Tensor, mean: tuple[float, ...], std: tuple[float, ...]
) -> torch.Tensor:
    """(B, 3, H, W) uint8 to floats with the given statistics of 0-1 values removed."""
    offset, scale = torch.tensor([mean, std], device=images.device)[:, :, None, None] * 255
    return (images - offset) / scale
