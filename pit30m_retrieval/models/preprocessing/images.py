"""Images of any size as network inputs of one size."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from PIL import Image
from pydantic import AfterValidator, Field
from torch.nn import functional

from pit30m_retrieval.models.encoder import upload

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)

_Side = Annotated[int, Field(ge=32, le=8192)]
ImageSize = tuple[_Side, _Side]  # height, width
# Off is kept as null, which leaves an encoder the fingerprint that it had without this setting.
ReducedDecoding = Annotated[bool | None, AfterValidator(lambda on: on or None)]


@dataclass(frozen=True)
class ResizeImage:
    """(H, W, 3) to (3, height, width). It stays uint8: a quarter of the bytes to move."""

    height: int
    width: int
    reduced_decoding: bool | None = None

    @property
    def at_least(self) -> tuple[int, int] | None:
        """The size down to which a loader may reduce a JPEG while it decodes it."""
        return (self.height, self.width) if self.reduced_decoding else None

    def __call__(self, image: np.ndarray) -> torch.Tensor:
        if self.reduced_decoding:  # Pillow's filter at four times its speed, with other rounding
            pixels = torch.from_numpy(np.require(image, requirements=["C", "W"]))
            batch = pixels[None].permute(0, 3, 1, 2)
            return functional.interpolate(batch, self.at_least, mode="bilinear", antialias=True)[0]
        size = (self.width, self.height)
        resized = Image.fromarray(image).resize(size, Image.Resampling.BILINEAR, reducing_gap=2.0)
        return torch.from_numpy(np.array(resized)).permute(2, 0, 1)


def standardise(
    images: torch.Tensor, mean: tuple[float, ...], std: tuple[float, ...]
) -> torch.Tensor:
    """(B, 3, H, W) uint8 to floats with the given statistics of 0-1 values removed."""
    offset, scale = upload(torch.tensor([mean, std]), images.device)[:, :, None, None] * 255
    return (images - offset).div_(scale)
