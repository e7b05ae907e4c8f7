"""Poolings: (B, C, N) local features to one vector."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Literal

import torch
from torch import nn

PoolingName = Literal["average", "max", "gem"]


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


def build_pooling(name: PoolingName) -> nn.Module:
    return {"average": AveragePooling, "max": MaxPooling, "gem": GeM}[name]()
