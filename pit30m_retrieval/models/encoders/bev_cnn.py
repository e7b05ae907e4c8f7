"""A convolutional network on the bird's-eye view of a sweep (the paper's appendix C)."""

import torch
from pydantic import PositiveFloat
from torch import nn
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.families.cnn import CnnEncoder, CnnSettings
from pit30m_retrieval.models.layers.pooling import in_float32
from pit30m_retrieval.models.preprocessing.bev import BevGrid
from pit30m_retrieval.settings import FROM_CONF

_LAYOUT_SIDE = 4


class EncoderSettings(CnnSettings, conf="model/bev_resnet50"):
    grid: BevGrid
    layout_weight: PositiveFloat | None = FROM_CONF


class BevCnn(CnnEncoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings, input_channels=settings.grid.slices)
        self.preprocess = settings.grid
        self.layout_weight = settings.layout_weight or 0.0
        if self.layout_weight:
            self.layout_norm = nn.BatchNorm1d(
                self.backbone.channels * _LAYOUT_SIDE**2, affine=False
            )

    def forward(self, grids: torch.Tensor) -> torch.Tensor:
        if not self.layout_weight:
            return super().forward(grids)
        return self._with_layout(self.backbone(grids.contiguous(memory_format=torch.channels_last)))

    @in_float32
    def _with_layout(self, maps: torch.Tensor) -> torch.Tensor:
        """Pooling forgets where things are, and so confuses frames a few metres apart."""
        if maps.ndim != 4:
            raise UserError("model.layout_weight needs a convolutional backbone; set it to null")
        coarse = functional.adaptive_avg_pool2d(maps, _LAYOUT_SIDE).flatten(1)
        layout = functional.normalize(self.layout_norm(coarse), dim=1) * self.layout_weight
        joined = torch.cat([self.pool(maps.flatten(2)), layout], dim=1)
        descriptors: torch.Tensor = self.whitening(functional.normalize(joined, dim=1))
        return descriptors


build = BevCnn
