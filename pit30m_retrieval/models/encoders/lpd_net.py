"""LPD-Net (Liu et al. 2019): local shape features, two neighbourhood graphs in series, and VLAD."""

from typing import Self

import torch
from pydantic import PositiveInt, model_validator
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.families.pointnet import (
    GatedVlad,
    PerPoint,
    PointNetVladSettings,
    TNet,
)
from pit30m_retrieval.models.layers.point_groups import gather_points
from pit30m_retrieval.models.layers.pooling import in_float32
from pit30m_retrieval.models.preprocessing.local_shape import (
    NEIGHBOURHOOD_SIZES,
    SHAPE_FEATURES,
    ShapedPoints,
)
from pit30m_retrieval.settings import FROM_CONF

_WIDTH = 64
_POINTS_AT_ONCE = 256


class EncoderSettings(PointNetVladSettings, conf="model/lpd_net"):
    neighbours: PositiveInt = FROM_CONF

    @model_validator(mode="after")
    def _check_enough_points(self) -> Self:
        if self.points.count < (needed := max(self.neighbours, NEIGHBOURHOOD_SIZES[-1])):
            raise ValueError(f"points.count must be at least {needed}")
        return self


class LpdNet(Encoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.preprocess = ShapedPoints(settings.points)
        self.neighbours = settings.neighbours
        size, batch_norm = settings.feature_size, settings.batch_norm
        # The authors' second T-Net only chooses neighbours, so it gets no gradient and stays the
        # identity. It is left out.
        self.transform = TNet(3, size) if settings.transforms else nn.Identity()
        self.stem = PerPoint(3 + SHAPE_FEATURES, _WIDTH, _WIDTH, batch_norm=batch_norm)
        self.feature_graph = PerPoint(2 * _WIDTH, _WIDTH, _WIDTH)
        self.spatial_graph = PerPoint(_WIDTH, _WIDTH, _WIDTH)
        self.fusion = PerPoint(_WIDTH, _WIDTH, 128, size, batch_norm=batch_norm)
        self.head = GatedVlad(settings)
        # As in the authors' code. With torch's own start, little but the biases comes through.
        for layer in (*self.stem, *self.feature_graph, *self.spatial_graph, *self.fusion):
            if isinstance(layer, nn.Linear):
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        xyz, shapes = inputs[..., :3], inputs[..., 3:]
        features = self.stem(torch.cat([self.transform(xyz), shapes], dim=2))
        similar = gather_points(features, self._nearest(features))
        own = features[:, :, None].expand_as(similar)
        features = self.feature_graph(torch.cat([own, similar - own], dim=3)).max(dim=2).values
        # These layers see one neighbour at a time, so they run once a point, before the gathering.
        features = gather_points(self.spatial_graph(features), self._nearest(xyz)).max(dim=2).values
        features = functional.normalize(self.fusion(features).float(), dim=2)
        descriptors: torch.Tensor = self.head(features)
        return descriptors

    @torch.no_grad()
    @in_float32
    def _nearest(self, clouds: torch.Tensor) -> torch.Tensor:
        """(B, N, neighbours) indices. Part by part, as all N x N distances would take gigabytes."""
        lengths, parts = clouds.square().sum(dim=2)[:, None], clouds.split(_POINTS_AT_ONCE, dim=1)
        gaps = (lengths.baddbmm(part, clouds.mT, alpha=-2) for part in parts)
        return torch.cat([one.topk(self.neighbours, largest=False).indices for one in gaps], dim=1)


build = LpdNet
