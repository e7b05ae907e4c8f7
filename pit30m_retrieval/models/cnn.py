"""A backbone and a pooling: the body of every encoder that reads an image or a BEV."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.backbones import build_backbone
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.pooling import PoolingName, build_pooling, in_float32
from pit30m_retrieval.settings import Settings


class CnnSettings(Settings):
    backbone: str
    stages: Annotated[int, Field(ge=1, le=4)] = 4
    weights: str | None = None
    pooling: PoolingName = "average"
    descriptor_size: PositiveInt | None = None


class CnnEncoder(Encoder):
    def __init__(self, settings: CnnSettings, input_channels: int) -> None:
        super().__init__()
        self.settings = settings
        self.backbone = build_backbone(settings.backbone, input_channels, settings.stages)
        self.pooling = build_pooling(settings.pooling)
        size = settings.descriptor_size
        self.projection = nn.Linear(self.backbone.channels, size) if size else nn.Identity()

    def load_pretrained(self) -> None:
        if self.settings.weights:
            self.backbone.load_weights(self.settings.weights)

    def local_features(self, inputs: torch.Tensor) -> torch.Tensor:
        """(B, C, N): one feature for each place in the input."""
        features: torch.Tensor = self.backbone(inputs.contiguous(memory_format=torch.channels_last))
        return features.flatten(2)

    @in_float32
    def aggregate(self, features: torch.Tensor) -> torch.Tensor:
        return functional.normalize(self.projection(self.pooling(features)), dim=1)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.aggregate(self.local_features(inputs))
