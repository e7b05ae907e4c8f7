"""A small network on the polar image. It ignores the heading, and keeps position and height."""

from collections.abc import Iterable

import numpy as np
import torch
from pydantic import PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.preprocessing.polar_image import PolarImage, reach_m
from pit30m_retrieval.settings import FROM_CONF, Settings

_RANGE_IN_REACHES = 1.5  # chosen on KITTI 00 and on held-out frames of NCLT's map
_RANGE_WITHOUT_DATA_M = 45.0
_STRIDES = (1, 2, 1)


class EncoderSettings(Settings, conf="model/polar_net"):
    image: PolarImage = PolarImage()
    stem_channels: PositiveInt = FROM_CONF
    widths: tuple[PositiveInt, PositiveInt, PositiveInt] = FROM_CONF
    descriptor_size: PositiveInt = FROM_CONF


class _AlongBearing(nn.Module):
    """A convolution that wraps around (B, sectors, channels), as one matrix product."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.linear = nn.Linear(2 * stride * inputs, outputs, bias=False)
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        groups = features.unflatten(1, (-1, self.stride)).flatten(2)
        mixed = self.linear(torch.cat([groups, groups.roll(1, dims=1)], dim=2))
        return functional.relu(self.norm(mixed.flatten(0, 1))).view_as(mixed)


class PolarNet(Encoder):
    """A turn by a multiple of four sectors changes nothing. Training covers the turns between."""

    sensor = "lidar"
    range_m: torch.Tensor

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.image = image = settings.image
        self.register_buffer("range_m", torch.tensor(image.range_m or _RANGE_WITHOUT_DATA_M))
        self.stem = nn.Conv2d(image.layers, settings.stem_channels, 4, stride=2, padding=(0, 1))
        # From here on each ring has weights of its own, which is what keeps the position.
        widths = [image.rings // 2 * settings.stem_channels, *settings.widths]
        self.layers = nn.Sequential(*map(_AlongBearing, widths, widths[1:], _STRIDES))
        self.head = nn.Sequential(
            nn.Linear(2 * widths[-1], settings.descriptor_size, bias=False),
            nn.BatchNorm1d(settings.descriptor_size, affine=False),
        )

    @property
    def preprocess(self) -> PolarImage:  # type: ignore[override]
        return self.image.model_copy(update={"range_m": float(self.range_m)})

    def fit_preprocess(self, readings: Iterable[np.ndarray]) -> None:
        if self.image.range_m is None:
            self.range_m.fill_(_RANGE_IN_REACHES * reach_m(readings))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        wrapped = torch.cat([images, images[:, :2]], dim=1)
        local = functional.relu(self.stem(wrapped.permute(0, 3, 1, 2)))  # channels last in memory
        features = self.layers(local.permute(0, 2, 3, 1).flatten(2))
        # Pooling has a quicker gradient than `amax`.
        peaks = functional.max_pool2d(features.transpose(1, 2)[:, :, None], (1, features.shape[1]))
        pooled = torch.cat([features.mean(dim=1), peaks.flatten(1)], dim=1)
        return functional.normalize(self.head(pooled).float(), dim=1)


build = PolarNet
