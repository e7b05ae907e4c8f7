"""A faster stand-in for an encoder, whose descriptors differ only by rounding."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval, fuse_linear_bn_eval
from torchvision.models.resnet import BasicBlock, Bottleneck, ResNet

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.families.pointnet import PerPoint, PointNetEncoder, TNet
from pit30m_retrieval.models.layers.backbones.base import Backbone
from pit30m_retrieval.models.layers.backbones.catalogue import ResNet as ResNetBackbone
from pit30m_retrieval.models.layers.backbones.catalogue import Vgg16

Embed = Callable[[torch.Tensor], np.ndarray]

# On a CPU, a large batch's activations outgrow the cache, and each is paged in afresh.
_PIXELS_PER_STEP = 2**18
_POINTS_PER_STEP = 2**12
_POINTS_PER_BLOCK = 512


def tuned_embed(encoder: Encoder) -> Embed:
    """`encoder.embed` for its present weights. The encoder itself is left as it is."""
    has_backbone = isinstance(getattr(encoder, "backbone", None), Backbone)
    if not has_backbone and not isinstance(encoder, PointNetEncoder):
        return encoder.embed
    with torch.no_grad():
        tuned = _sharing_weights(encoder).eval()
        on_cpu = encoder.device.type == "cpu"
        if not has_backbone:
            _tune_points(tuned, on_cpu)
        elif isinstance(tuned.backbone, ResNetBackbone | Vgg16):  # the layers of others are unknown
            _tune_convolutions(tuned.backbone)
    if not on_cpu:
        return tuned.embed

    def embed(inputs: torch.Tensor) -> np.ndarray:
        pixels, points = inputs.shape[2:].numel(), inputs.shape[1]
        step = _PIXELS_PER_STEP // pixels if has_backbone else _POINTS_PER_STEP // points
        return _side_by_side(tuned.embed, inputs.split(max(step, 1)))

    return embed


def _side_by_side(embed: Embed, steps: Sequence[torch.Tensor]) -> np.ndarray:
    """A step for each core, which spares the cores meeting after every layer."""
    threads = torch.get_num_threads()
    if (workers := min(threads, len(steps))) == 1:
        return np.concatenate([embed(step) for step in steps])

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first call would otherwise undo the next line later
        torch.set_num_threads(threads // workers)

    try:
        with ThreadPoolExecutor(workers, initializer=take_share) as pool:
            return np.concatenate(list(pool.map(embed, steps)))
    finally:
        torch.set_num_threads(threads)


def _sharing_weights(encoder: Encoder) -> Encoder:
    """New modules around the same tensors, which tuning replaces but never changes."""
    shared = {id(tensor): tensor for tensor in (*encoder.parameters(), *encoder.buffers())}
    return copy.deepcopy(encoder, shared)


def _tune_convolutions(backbone: nn.Module) -> None:
    _fold_batch_norm(backbone)
    for layer in backbone.modules():
        if isinstance(layer, nn.Conv2d):
            weight = layer.weight.contiguous(memory_format=torch.channels_last)
            layer.weight = nn.Parameter(weight, requires_grad=False)


def _fold_batch_norm(network: nn.Module) -> None:
    """Only in modules that are known to run their children in the order of their definition."""
    for parent in list(network.modules()):
        if type(parent) not in (nn.Sequential, PerPoint, ResNet, BasicBlock, Bottleneck):
            continue
        for (name, layer), (norm_name, norm) in pairwise(list(parent.named_children())):
            if isinstance(layer, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(parent, name, fuse_conv_bn_eval(layer, norm))
            elif isinstance(parent, PerPoint) and isinstance(norm, nn.BatchNorm1d):
                assert isinstance(layer, nn.Linear)
                setattr(parent, name, fuse_linear_bn_eval(layer, norm))
            else:
                continue
            setattr(parent, norm_name, nn.Identity())


def _tune_points(encoder: nn.Module, on_cpu: bool) -> None:
    _fold_batch_norm(encoder)
    for module in list(encoder.modules()):
        if on_cpu and isinstance(module, TNet):
            module.per_point = _LargestOverPoints(module.per_point)  # type: ignore[assignment]


class _LargestOverPoints(nn.Module):
    """Per-point layers that a maximum follows: (B, N, C) to (B, 1, C), a block at a time.

    The last bias and ReLU keep the order of values, so they are applied to the maximum alone.
    """

    def __init__(self, layers: PerPoint) -> None:
        super().__init__()
        *first, last, _folded_norm, _relu = layers
        assert isinstance(last, nn.Linear)
        self.last = last
        self.first = nn.Sequential(*first)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        blocks = self.first(points).split(_POINTS_PER_BLOCK, dim=1)
        maxima = [functional.linear(block, self.last.weight).amax(dim=1) for block in blocks]
        return (torch.stack(maxima).amax(dim=0) + self.last.bias).relu()[:, None]
