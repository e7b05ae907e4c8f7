"""A backbone and a pooling: the body of every encoder that reads an image or a BEV."""

from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.models.layers.backbones.catalogue import build_backbone
from pit30m_retrieval.models.layers.pooling import NetVlad, PoolingName, build_pooling, in_float32
from pit30m_retrieval.models.layers.vocabulary import draw_features
from pit30m_retrieval.models.layers.whitening import Whitening
from pit30m_retrieval.settings import FROM_CONF, Settings

_KMEANS_FRAMES = 500
_KMEANS_FEATURES_PER_FRAME = 100


class CnnSettings(Settings, conf="model/_cnn"):
    backbone: str
    stages: Annotated[int, Field(ge=1, le=4)] = FROM_CONF
    weights: str | None = FROM_CONF
    pooling: PoolingName = FROM_CONF
    clusters: Annotated[int, Field(ge=2)] = FROM_CONF
    descriptor_size: PositiveInt | None = FROM_CONF
    batch_norm: bool = FROM_CONF
    whitening_size: PositiveInt | None = FROM_CONF
    soft_whitening: PositiveFloat | None = FROM_CONF
    train_from: str | None = FROM_CONF


class CnnEncoder(Encoder):
    def __init__(self, settings: CnnSettings, input_channels: int) -> None:
        super().__init__()
        self.settings = settings
        self.backbone = build_backbone(settings.backbone, input_channels, settings.stages)
        if settings.train_from:
            self.backbone.freeze_before(settings.train_from)
        self.whitening = Whitening(settings.whitening_size, settings.soft_whitening)
        size = self.backbone.channels
        self.pooling = build_pooling(settings.pooling, size, settings.clusters)
        size *= settings.clusters if settings.pooling == "netvlad" else 1
        self.projection: nn.Module = nn.Identity()
        if settings.descriptor_size:
            self.projection = nn.Linear(size, settings.descriptor_size)
            size = settings.descriptor_size
        self.batch_norm = (
            nn.BatchNorm1d(size, affine=False) if settings.batch_norm else nn.Identity()
        )

    def load_pretrained(self) -> None:
        if self.settings.weights:
            self.backbone.load_weights(self.settings.weights)

    def fit_start(self, sample: SampleFrames) -> None:
        if isinstance(self.pooling, NetVlad):
            # A backbone without pretrained statistics trains on those of its batches.
            with torch.no_grad():
                self.train(self.settings.weights is None)
                maps = (self.local_features(inputs) for inputs in sample(_KMEANS_FRAMES))
                per_frame = (features.T for batch in maps for features in batch)
                self.pooling.start_from(draw_features(per_frame, _KMEANS_FEATURES_PER_FRAME))
                self.train()

    def fit_finish(self, sample: SampleFrames) -> None:
        self.whitening.fit(self.embed, sample)

    def local_features(self, inputs: torch.Tensor) -> torch.Tensor:
        """(B, C, N): one feature for each place in the input."""
        features: torch.Tensor = self.backbone(inputs.contiguous(memory_format=torch.channels_last))
        return features.flatten(2)

    def pool(self, features: torch.Tensor) -> torch.Tensor:
        return functional.normalize(self.batch_norm(self.projection(self.pooling(features))), dim=1)

    @in_float32
    def aggregate(self, features: torch.Tensor) -> torch.Tensor:
        descriptors: torch.Tensor = self.whitening(self.pool(features))
        return descriptors

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.aggregate(self.local_features(inputs))
