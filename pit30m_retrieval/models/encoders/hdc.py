"""Hyperdimensional aggregation (Neubert and Schubert 2021) of a frozen network's local features.

Each feature is multiplied by a code of its place in the image, and the products are summed. Two
images are then alike where similar features lie in similar places.
"""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.layers.backbones.catalogue import build_backbone
from pit30m_retrieval.models.layers.point_groups import gather_points
from pit30m_retrieval.models.layers.pooling import in_float32
from pit30m_retrieval.models.preprocessing.images import (
    ImageSize,
    ReducedDecoding,
    ResizeImage,
    standardise,
)
from pit30m_retrieval.settings import FROM_CONF, Settings

_TwoOrMore = Annotated[int, Field(ge=2)]


class EncoderSettings(Settings, conf="model/hdc"):
    backbone: str = FROM_CONF
    stages: Annotated[int, Field(ge=1, le=4)] = FROM_CONF
    weights: str | None = FROM_CONF
    image_size: ImageSize
    reduced_decoding: ReducedDecoding = None
    features: _TwoOrMore = FROM_CONF
    descriptor_size: PositiveInt = FROM_CONF
    anchors: tuple[_TwoOrMore, _TwoOrMore] = FROM_CONF


class Hdc(Encoder):
    sensor = "image"
    projection: torch.Tensor
    row_anchors: torch.Tensor
    column_anchors: torch.Tensor

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.settings = settings
        self.preprocess = ResizeImage(*settings.image_size, settings.reduced_decoding)
        self.backbone = build_backbone(settings.backbone, 3, settings.stages).requires_grad_(False)
        size = settings.descriptor_size
        projection = nn.init.orthogonal_(torch.empty(self.backbone.channels, size))
        self.register_buffer("projection", projection)
        for name, count in zip(("row_anchors", "column_anchors"), settings.anchors, strict=True):
            self.register_buffer(name, torch.randint(2, (count, size)) * 2.0 - 1)

    def load_pretrained(self) -> None:
        if self.settings.weights:
            self.backbone.load_weights(self.settings.weights)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        images = standardise(inputs, self.backbone.pixel_mean, self.backbone.pixel_std)
        return self.aggregate(self.backbone(images))

    @in_float32
    def aggregate(self, maps: torch.Tensor) -> torch.Tensor:
        """(B, C, H, W) feature maps to (B, D)."""
        (height, width), features = maps.shape[2:], maps.flatten(2).mT
        # A feature's length stands in for the attention by which DELF chooses.
        cells = features.norm(dim=2).topk(min(self.settings.features, height * width)).indices
        chosen = functional.normalize(gather_points(features, cells), dim=2)
        projected = (chosen - chosen.mean(dim=1, keepdim=True)) @ self.projection
        standardised = functional.normalize(projected, dim=1)
        rows = position_codes(self.row_anchors, height)[cells // width]
        columns = position_codes(self.column_anchors, width)[cells % width]
        return functional.normalize((standardised * rows * columns).sum(dim=1), dim=1)


def position_codes(anchors: torch.Tensor, count: int) -> torch.Tensor:
    """(count, D) codes of evenly spaced cells, from (A, D) random ones that span the same side.

    A cell's code starts as the anchor's before it and ends as the next one's, each by its nearness.
    """
    size, device = anchors.shape[1], anchors.device
    places = (torch.arange(count, device=device) + 0.5) / count * (len(anchors) - 1)
    chosen = (places[:, None] + torch.arange(size, device=device) / size).long()
    return anchors.gather(0, chosen)


build = Hdc
