"""Poolings: (B, C, N) local features to one vector."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.layers.vocabulary import find_centres

PoolingName = Literal["average", "max", "gem", "netvlad"]


def in_float32(method: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """Run a method outside autocast: powers and long sums overflow in half precision."""

    @wraps(method)
    def wrapped(self: Any, tensor: torch.Tensor, *others: Any) -> torch.Tensor:
        with torch.autocast(tensor.device.type, enabled=False):
            return method(self, tensor.float(), *others)

    return wrapped


class AveragePooling(nn.Module):
    @in_float32
    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features.mean(dim=2)


class MaxPooling(nn.Module):
    @in_float32
    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features.amax(dim=2)


class GeM(nn.Module):
    """The generalised mean, with a learned exponent."""

    FLOOR = 1e-6

    def __init__(self) -> None:
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(3.0))

    @in_float32
    def forward(self, features: torch.Tensor) -> torch.Tensor:
        powers = features.clamp(min=self.FLOOR).pow(self.exponent)
        return powers.mean(dim=2).pow(1 / self.exponent)


class NetVlad(nn.Module):
    """Arandjelovic et al. (2016), in the authors' default form: unit features and no bias."""

    def __init__(self, channels: int, clusters: int) -> None:
        super().__init__()
        self.assignment = nn.Parameter(torch.randn(clusters, channels))
        self.centres = nn.Parameter(torch.randn(clusters, channels) / channels)

    @torch.no_grad()
    def start_from(self, features: np.ndarray) -> None:
        """K-means on (N, C) features. The best assignment starts at 100 times the second."""
        unit_features = functional.normalize(torch.from_numpy(features), dim=1)
        centres = find_centres(unit_features.numpy(), len(self.centres))
        directions = functional.normalize(centres, dim=1)
        best, second = (unit_features @ directions.T).topk(2).values.T
        self.assignment.copy_(directions * math.log(100) / (best - second).mean().clamp(min=1e-6))
        self.centres.copy_(centres)

    @in_float32
    def forward(self, features: torch.Tensor) -> torch.Tensor:
        features = functional.normalize(features, dim=1)
        return vlad(features, (self.assignment @ features).softmax(dim=1), self.centres)


def vlad(features: torch.Tensor, weights: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """(B, C, N) features, (B, K, N) assignments and (K, C) centres to (B, C * K) unit vectors.

    Each cluster's sum of residuals is normalised on its own first.
    """
    residuals = features @ weights.transpose(1, 2) - centres.T * weights.sum(dim=2)[:, None]
    return functional.normalize(functional.normalize(residuals, dim=1).flatten(1), dim=1)


def build_pooling(name: PoolingName, channels: int, clusters: int) -> nn.Module:
    if name == "netvlad":
        return NetVlad(channels, clusters)
    return {"average": AveragePooling, "max": MaxPooling, "gem": GeM}[name]()
