"""The PointNet trunk and the VLAD head of Uy and Lee (2018), after their TensorFlow code."""

from itertools import pairwise
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.layers.pooling import in_float32, vlad
from pit30m_retrieval.models.preprocessing.point_sets import PointSet
from pit30m_retrieval.settings import FROM_CONF, Settings


class PointNetSettings(Settings, conf="model/pointnet_max"):
    points: PointSet = PointSet()
    feature_size: Annotated[int, Field(ge=8)] = FROM_CONF
    descriptor_size: PositiveInt = FROM_CONF
    transforms: bool = FROM_CONF
    batch_norm: bool = FROM_CONF


class PointNetVladSettings(PointNetSettings, conf="model/pointnetvlad"):
    clusters: PositiveInt = FROM_CONF


class PerPoint(nn.Sequential):
    """Linear layers with ReLU on the last axis of (..., C), whatever the other axes are."""

    def __init__(self, *widths: int, batch_norm: bool = True) -> None:
        super().__init__()
        for inputs, outputs in pairwise(widths):
            self.append(nn.Linear(inputs, outputs))
            if batch_norm:
                self.append(nn.BatchNorm1d(outputs))
            self.append(nn.ReLU(inplace=True))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        flat: torch.Tensor = super().forward(features.flatten(0, -2))
        return flat.unflatten(0, features.shape[:-1])


class TNet(nn.Module):
    """Multiplies a cloud by a matrix that it predicts from it, starting at the identity."""

    def __init__(self, size: int, feature_size: int) -> None:
        super().__init__()
        self.per_point = PerPoint(size, 64, 128, feature_size)
        self.per_cloud = PerPoint(feature_size, feature_size // 2, feature_size // 4)
        self.matrix = nn.Linear(feature_size // 4, size * size)
        nn.init.zeros_(self.matrix.weight)
        self.matrix.bias.data = torch.eye(size).flatten()

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        entries = self.matrix(self.per_cloud(self.per_point(points).max(dim=1).values))
        return points @ entries.unflatten(1, (points.shape[2], -1))


class PointNetEncoder(Encoder):
    """`trunk` maps (B, N, 3) points to (B, N, feature_size); a subclass pools them."""

    sensor = "lidar"

    def __init__(self, settings: PointNetSettings) -> None:
        super().__init__()
        self.preprocess = settings.points
        size, batch_norm = settings.feature_size, settings.batch_norm
        self.trunk = nn.Sequential(
            TNet(3, size) if settings.transforms else nn.Identity(),
            PerPoint(3, 64, 64, batch_norm=batch_norm),
            TNet(64, size) if settings.transforms else nn.Identity(),
            PerPoint(64, 64, 128, size, batch_norm=batch_norm),
        )


class GatedVlad(nn.Module):
    """VLAD with learned assignments, a projection, and context gating."""

    def __init__(self, settings: PointNetVladSettings) -> None:
        super().__init__()
        channels, clusters, size = (
            settings.feature_size,
            settings.clusters,
            settings.descriptor_size,
        )
        self.assignment = _linear_with_norm(channels, clusters, channels**-0.5)
        self.centres = nn.Parameter(torch.randn(clusters, channels) * channels**-0.5)
        self.projection = _linear_with_norm(channels * clusters, size, clusters**-0.5)
        self.gate = _linear_with_norm(size, size, size**-0.5)

    @in_float32
    def forward(
        self, features: torch.Tensor, attention: torch.Tensor | None = None
    ) -> torch.Tensor:
        """(B, N, C) unit features, and optionally a (B, N, 1) weight for each, to (B, D)."""
        logits = self.assignment(features.flatten(0, 1)).unflatten(0, features.shape[:2])
        weights = logits.softmax(dim=2) * (1 if attention is None else attention)
        projected = self.projection(
            vlad(features.transpose(1, 2), weights.transpose(1, 2), self.centres)
        )
        return functional.normalize(projected * self.gate(projected).sigmoid(), dim=1)


def _linear_with_norm(inputs: int, outputs: int, std: float) -> nn.Module:
    linear = nn.Linear(inputs, outputs, bias=False)
    nn.init.normal_(linear.weight, std=std)
    return nn.Sequential(linear, nn.BatchNorm1d(outputs))
