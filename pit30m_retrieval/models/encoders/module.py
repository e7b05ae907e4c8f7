"""Any `nn.Module` that maps a batch to (B, D), named by a `_target_` as in Hydra."""

from typing import Any, Literal

import torch
from torch import nn
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.preprocessing.images import (
    ImageSize,
    ReducedDecoding,
    ResizeImage,
    standardise,
)
from pit30m_retrieval.models.preprocessing.point_sets import PointSet
from pit30m_retrieval.settings import FROM_CONF, Settings
from pit30m_retrieval.targets import instantiate

RUNS_CODE = True


class EncoderSettings(Settings, conf="model/module"):
    network: dict[str, Any]
    sensor: Literal["image", "lidar"] = FROM_CONF
    image_size: ImageSize = FROM_CONF
    reduced_decoding: ReducedDecoding = FROM_CONF
    pixel_mean: tuple[float, float, float] = FROM_CONF
    pixel_std: tuple[float, float, float] = FROM_CONF
    points: PointSet = PointSet()


class UserModule(Encoder):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.settings = settings
        self.sensor = settings.sensor
        resize = ResizeImage(*settings.image_size, settings.reduced_decoding)
        self.preprocess = resize if settings.sensor == "image" else settings.points
        self.network = instantiate(settings.network, "model.network")
        if not isinstance(self.network, nn.Module):
            raise UserError("model.network._target_ must name something that returns an nn.Module")

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        if self.sensor == "image":
            inputs = standardise(inputs, self.settings.pixel_mean, self.settings.pixel_std)
        descriptors = self.network(inputs.contiguous())
        if not isinstance(descriptors, torch.Tensor) or descriptors.shape[2:].numel() != 1:
            raise UserError("model.network must return one tensor of shape (B, D); add a pooling")
        return functional.normalize(descriptors.float().flatten(1), dim=1)


build = UserModule
