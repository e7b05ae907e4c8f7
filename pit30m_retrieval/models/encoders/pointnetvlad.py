"""PointNetVLAD (Uy and Lee 2018)."""

import torch
from torch.nn import functional

from pit30m_retrieval.models.families.pointnet import (
    GatedVlad,
    PointNetEncoder,
    PointNetVladSettings,
)

EncoderSettings = PointNetVladSettings


class PointNetVlad(PointNetEncoder):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings)
        self.head = GatedVlad(settings)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        descriptors: torch.Tensor = self.head(
            functional.normalize(self.trunk(points).float(), dim=2)
        )
        return descriptors


build = PointNetVlad
