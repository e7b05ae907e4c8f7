"""PCA whitening, fitted after training."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import SampleFrames

log = logging.getLogger(__name__)

_MAX_FRAMES = 10_000
_MIN_FRAMES = 256
_EIGENVALUE_FLOOR = 1e-9


class Whitening(nn.Module):
    """Passes descriptors through until it is fitted or loaded.

    With a `size`, it keeps that many principal axes at unit variance. With `softness`, it keeps
    every dimension, and damps only the axes whose variance nears that multiple of the mean or
    exceeds it. A few thousand frames show those axes, but not the weak ones.
    """

    weight: torch.Tensor
    bias: torch.Tensor

    def __init__(self, size: int | None, softness: float | None = None) -> None:
        super().__init__()
        if size and softness:
            raise UserError("set model.whitening_size or model.soft_whitening to null")
        self.size, self.softness = size, softness
        self.register_buffer("weight", torch.empty(0, 0))
        self.register_buffer("bias", torch.empty(0))

    def forward(self, descriptors: torch.Tensor) -> torch.Tensor:
        if not len(self.weight):
            return descriptors
        return functional.normalize(functional.linear(descriptors, self.weight, self.bias), dim=1)

    def assign(self, weight: torch.Tensor, bias: torch.Tensor) -> None:
        self.weight, self.bias = weight.to(self.weight), bias.to(self.bias)

    def fit(self, embed: Callable[[torch.Tensor], Any], sample: SampleFrames) -> None:
        """`embed` is the encoder that ends in this module."""
        if not (self.size or self.softness):
            return
        self.assign(torch.empty(0, 0), torch.empty(0))
        descriptors = torch.cat([torch.from_numpy(embed(batch)) for batch in sample(_MAX_FRAMES)])
        count = len(descriptors)
        if count < _MIN_FRAMES:
            log.warning(
                "whitening needs at least %d frames, and there are %d; "
                "the descriptors stay unwhitened",
                _MIN_FRAMES,
                count,
            )
            return
        mean = descriptors.mean(dim=0)
        if self.size:
            # The last components of a small sample are its noise, which whitening would amplify.
            variances, axes = _principal_axes(descriptors - mean, min(self.size, count // 2))
            weight = axes / (variances[:, None] + _EIGENVALUE_FLOOR).sqrt()
        elif self.softness:
            variances, axes = _principal_axes(descriptors - mean, count)
            gains = (1 + variances / (variances.mean() * self.softness)).rsqrt()
            weight = torch.eye(len(mean)) + (axes.T * (gains - 1)) @ axes
        log.info("Whitening to %d values, fitted on %d frames", len(weight), count)
        self.assign(weight, -weight @ mean)

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *others: Any) -> None:
        # A checkpoint need not hold what its model does not use.
        if not (self.size or self.softness):
            state = {prefix + "weight": self.weight, prefix + "bias": self.bias, **state}
        if prefix + "weight" in state and prefix + "bias" in state:  # the fit decides the shapes
            self.assign(*(torch.empty_like(state[prefix + name]) for name in ("weight", "bias")))
        super()._load_from_state_dict(state, prefix, *others)


def _principal_axes(centred: torch.Tensor, most: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Variances and (K, D) unit axes, largest first, through the smaller of two square matrices."""
    count, dim = centred.shape
    square = centred @ centred.T if count < dim else centred.T @ centred
    values, vectors = torch.linalg.eigh(square.double())
    kept = max(min(most, int((values > values[-1] * 1e-6).sum())), 1)
    values, vectors = values.flip(0)[:kept].float(), vectors.flip(1)[:, :kept].float().T
    return values / count, functional.normalize(vectors @ centred) if count < dim else vectors
