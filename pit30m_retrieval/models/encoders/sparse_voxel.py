"""A sparse feature pyramid with GeM pooling, after MinkLoc3D (Komorowski 2021), on spconv."""

import math
from typing import Annotated, Any

import torch
from pydantic import Field, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.layers.pooling import GeM, in_float32
from pit30m_retrieval.models.layers.sparse_layers import load_spconv, require_build_for
from pit30m_retrieval.models.preprocessing.point_sets import PointSet
from pit30m_retrieval.settings import FROM_CONF, Settings

_TOTAL_STRIDE = 8
_MAX_CELLS = 2**31 - 1  # spconv numbers a batch's cells in 32 bits


class EncoderSettings(Settings, conf="model/sparse_voxel"):
    points: PointSet = PointSet()
    voxel_size: Annotated[float, Field(ge=0.005, le=0.25)] = FROM_CONF  # in the normalised cloud
    widths: tuple[PositiveInt, PositiveInt, PositiveInt] = FROM_CONF
    descriptor_size: PositiveInt = FROM_CONF


class Convolution(nn.Module):
    """A sparse convolution, batch norm and an optional ReLU. Layers with one key share voxels."""

    def __init__(self, inputs: int, outputs: int, size: int, key: str, relu: bool = True) -> None:
        super().__init__()
        spconv = load_spconv()
        if size == 2:
            self.convolve = spconv.SparseConv3d(inputs, outputs, 2, 2, bias=False, indice_key=key)
        else:
            self.convolve = spconv.SubMConv3d(inputs, outputs, size, bias=False, indice_key=key)
        self.finish = nn.Sequential(nn.BatchNorm1d(outputs), nn.ReLU() if relu else nn.Identity())

    def forward(self, voxels: Any) -> Any:
        voxels = self.convolve(voxels)
        return voxels.replace_feature(self.finish(voxels.features))


class Level(nn.Module):
    """Halves the resolution, then applies one residual block."""

    def __init__(self, inputs: int, outputs: int, key: str) -> None:
        super().__init__()
        self.down = Convolution(inputs, inputs, 2, f"down to {key}")
        self.block = nn.Sequential(
            Convolution(inputs, outputs, 3, key), Convolution(outputs, outputs, 3, key, relu=False)
        )
        widen = [nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs)]
        self.shortcut = nn.Sequential(*(widen if inputs != outputs else []))

    def forward(self, voxels: Any) -> Any:
        voxels = self.down(voxels)
        features = self.block(voxels).features + self.shortcut(voxels.features)
        return voxels.replace_feature(features.relu())


class SparseVoxel(Encoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.preprocess = settings.points
        self.voxel_size = settings.voxel_size
        (first, second, third), size = settings.widths, settings.descriptor_size
        self.lower = nn.Sequential(
            Convolution(1, first, 5, "stem"), Level(first, first, "1"), Level(first, second, "2")
        )
        self.top = Level(second, third, "3")
        self.from_top = nn.Linear(third, size, bias=False)
        self.up = load_spconv().SparseInverseConv3d(size, size, 2, "down to 3", bias=False)
        self.from_lower = nn.Linear(second, size, bias=False)
        self.pooling = GeM()

    @in_float32
    def forward(self, points: torch.Tensor) -> torch.Tensor:
        require_build_for(points.device)
        lower = self.lower(self._voxelise(points))
        top = self.top(lower)
        features = self.up(top.replace_feature(self.from_top(top.features))).features
        features = features + self.from_lower(lower.features)
        cloud_of = lower.indices[:, 0].long()
        by_cloud = features[cloud_of.argsort(stable=True)].split(cloud_of.bincount().tolist())
        pooled = torch.cat([self.pooling(cloud.T[None]) for cloud in by_cloud])
        return functional.normalize(pooled, dim=1)

    def _voxelise(self, points: torch.Tensor) -> Any:
        side = math.ceil(2 / self.voxel_size / _TOTAL_STRIDE) * _TOTAL_STRIDE
        if len(points) * side**3 > _MAX_CELLS:
            raise UserError(
                f"spconv takes at most {_MAX_CELLS // side**3} clouds at this model.voxel_size, "
                f"not {len(points)}; lower tuples.per_batch or loader.batch_size"
            )
        x, y, z = (points / self.voxel_size + side / 2).long().clamp(0, side - 1).unbind(dim=2)
        cloud = torch.arange(len(points), device=points.device)[:, None]
        cells = (((cloud * side + x) * side + y) * side + z).unique()
        indices = torch.stack(torch.unravel_index(cells, (len(points), side, side, side)), dim=1)
        occupied = points.new_ones(len(indices), 1)
        return load_spconv().SparseConvTensor(occupied, indices.int(), [side] * 3, len(points))


build = SparseVoxel
