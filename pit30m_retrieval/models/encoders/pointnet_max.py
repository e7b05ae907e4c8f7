"""PointNet with max pooling and one linear layer. Its authors published no code for it."""

import torch
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.families.pointnet import PointNetEncoder, PointNetSettings

EncoderSettings = PointNetSettings


class PointNetMax(PointNetEncoder):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings)
        self.projection = nn.Linear(settings.feature_size, settings.descriptor_size)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        pooled = self.trunk(points).max(dim=1).values
        return functional.normalize(self.projection(pooled).float(), dim=1)


build = PointNetMax
