"""PCAN (Zhang and Xiao 2019): PointNetVLAD, with a weight for each point from its context."""

from typing import Annotated, Self

import torch
from pydantic import Field, model_validator
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.families.pointnet import (
    GatedVlad,
    PerPoint,
    PointNetEncoder,
    PointNetVladSettings,
)
from pit30m_retrieval.models.layers import point_groups
from pit30m_retrieval.settings import FROM_CONF

# Radius in the normalised cloud, neighbours, layer widths.
_SCALES = ((0.1, 16, (16, 16, 32)), (0.2, 32, (32, 32, 64)), (0.4, 64, (32, 64, 64)))


class EncoderSettings(PointNetVladSettings, conf="model/pcan"):
    centres: Annotated[int, Field(ge=3)] = FROM_CONF
    score_dropout: Annotated[float, Field(ge=0, lt=1)] = FROM_CONF

    @model_validator(mode="after")
    def _check_enough_points(self) -> Self:
        if self.points.count < (needed := max(self.centres, _SCALES[-1][1])):
            raise ValueError(f"points.count must be at least {needed}")
        return self


class Group(nn.Module):
    """Layers over each centre's neighbours (their features and offsets), then the maximum."""

    def __init__(self, channels: int, radius: float, count: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.radius, self.count = radius, count
        # The first layer is linear, so it runs once a point and not once a neighbour.
        self.from_features = nn.Linear(channels, widths[0])
        self.from_offset = nn.Linear(3, widths[0], bias=False)
        self.norm = nn.BatchNorm1d(widths[0])
        self.layers = PerPoint(*widths)

    def forward(
        self, xyz: torch.Tensor, features: torch.Tensor, centres: torch.Tensor, gaps: torch.Tensor
    ) -> torch.Tensor:
        neighbours = point_groups.ball_neighbours(gaps, self.radius, self.count)
        per_point = self.from_features(features) + self.from_offset(xyz)
        grouped = point_groups.gather_points(per_point, neighbours)
        grouped = grouped - self.from_offset(centres)[:, :, None]
        grouped = self.norm(grouped.flatten(0, 2)).relu().view_as(grouped)
        pooled: torch.Tensor = self.layers(grouped).max(dim=2).values
        return pooled


class Attention(nn.Module):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.centre_count = settings.centres
        self.groups = nn.ModuleList(Group(settings.feature_size, *scale) for scale in _SCALES)
        joined = sum(widths[-1] for _, _, widths in _SCALES)
        self.whole_cloud = PerPoint(3 + joined, 256, 512)
        self.at_centres = PerPoint(512 + joined, 256, 128)
        self.at_points = PerPoint(128 + 3 + settings.feature_size, 128, 128, 1)
        self.score = nn.Sequential(
            nn.Dropout(settings.score_dropout), nn.Linear(1, 1), nn.Sigmoid()
        )

    def forward(self, xyz: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        chosen = point_groups.farthest_points(xyz, self.centre_count)
        centres = point_groups.gather_points(xyz, chosen)
        gaps = point_groups.pairwise_distances(centres, xyz)
        local = torch.cat([group(xyz, features, centres, gaps) for group in self.groups], dim=2)
        context = self.whole_cloud(torch.cat([centres, local], dim=2)).amax(dim=1, keepdim=True)
        local = self.at_centres(torch.cat([context.expand(-1, local.shape[1], -1), local], dim=2))
        spread = point_groups.interpolate(local, gaps)
        scores: torch.Tensor = self.score(self.at_points(torch.cat([spread, xyz, features], dim=2)))
        return scores


class Pcan(PointNetEncoder):
    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings)
        self.attention = Attention(settings)
        self.head = GatedVlad(settings)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        features = functional.normalize(self.trunk(points).float(), dim=2)
        descriptors: torch.Tensor = self.head(features, self.attention(points, features))
        return descriptors


build = Pcan
