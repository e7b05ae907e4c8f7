"""A last layer for any encoder, which shortens its descriptors. It travels in the checkpoint."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn import functional

REDUCTION = "reduction"  # the layer's name, and that of its two sizes in the encoder's settings


def add_reduction(encoder: Any, sizes: Sequence[int]) -> None:
    """From `sizes[0]` values to `sizes[1]`. The layer's weights are still to be loaded."""
    full, reduced = sizes
    layer = nn.utils.skip_init(nn.Linear, full, reduced, device=encoder.device)
    encoder.add_module(REDUCTION, layer.requires_grad_(False))
    encoder.register_forward_hook(_reduce)
    encoder.spec = {**encoder.spec, REDUCTION: [full, reduced]}


def _reduce(encoder: nn.Module, _inputs: object, descriptors: torch.Tensor) -> torch.Tensor:
    return functional.normalize(encoder.get_submodule(REDUCTION)(descriptors), dim=1)
