"""Convolutional backbones: (B, C, H, W) in, a feature map out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import nn

from pit30m_retrieval.errors import UserError, check_choice
from pit30m_retrieval.models.checkpoint import load_tensors

IMAGENET = "imagenet"
RESNETS = ("resnet10", "resnet18", "resnet34", "resnet50", "resnet101", "resnet152")


class Backbone(nn.Module):
    channels: int
    # What its pretrained weights expect of RGB values in 0-1.
    pixel_mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    pixel_std: tuple[float, ...] = (0.229, 0.224, 0.225)

    def __init__(self, name: str, net: nn.Module) -> None:
        super().__init__()
        self.name = name
        self.net = net

    def imagenet_weights(self) -> Mapping[str, torch.Tensor]:
        if self.name not in torchvision.models.list_models():
            raise UserError(f"{self.name} has no ImageNet weights; set model.weights=null")
        weights: Any = torchvision.models.get_model_weights(self.name)
        state: dict[str, torch.Tensor] = weights.DEFAULT.get_state_dict(weights_only=True)
        return state

    def load_weights(self, source: str) -> None:
        """Load `imagenet`, or a state dict from a file. Layers past our cut are ignored."""
        if source != IMAGENET:
            given = read_state_dict(Path(source).expanduser())
        else:
            try:
                given = self.imagenet_weights()
            except OSError as error:
                raise UserError(
                    f"the ImageNet weights of {self.name} could not be downloaded; pass a file "
                    "as model.weights=FILE, or start from random weights with model.weights=null"
                ) from error
        state = self.net.state_dict()
        for key, own in state.items():
            if key.endswith("num_batches_tracked"):
                continue
            tensor = _spread_over_inputs(given[key], own) if key in given else None
            if tensor is None or tensor.shape != own.shape:
                problem = "is missing" if tensor is None else "has another shape"
                raise UserError(
                    f"model.weights={source} does not fit {self.name}: {key} {problem}; "
                    "set model.backbone to the network that the weights are for"
                )
            state[key] = tensor
        self.net.load_state_dict(state)


class ResNet(Backbone):
    def __init__(self, name: str, input_channels: int, stages: int) -> None:
        if name == "resnet10":  # one block a stage: for training on a CPU
            net = torchvision.models.ResNet(torchvision.models.resnet.BasicBlock, [1, 1, 1, 1])
        else:
            net = torchvision.models.get_model(name, weights=None)
        if input_channels != 3:
            net.conv1 = nn.Conv2d(input_channels, 64, 7, stride=2, padding=3, bias=False)
        self.channels = net.fc.in_features // 2 ** (4 - stages)
        for unused in ("avgpool", "fc", *(f"layer{stage}" for stage in range(stages + 1, 5))):
            delattr(net, unused)
        super().__init__(name, net)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        for layer in self.net.children():
            images = layer(images)
        return images


def build_backbone(name: str, input_channels: int, stages: int) -> Backbone:
    """`stages` is where the network is cut: 4 keeps all of it, and each fewer halves the stride."""
    check_choice("model.backbone", name, RESNETS)
    return ResNet(name, input_channels, stages)


def read_state_dict(path: Path) -> Mapping[str, torch.Tensor]:
    """A network's weights, also from inside a training checkpoint or a DataParallel wrapper."""
    content = load_tensors(path, "model.weights")
    for wrapper in ("state_dict", "model"):
        if isinstance(content, Mapping) and isinstance(content.get(wrapper), Mapping):
            content = content[wrapper]
    if not isinstance(content, Mapping):
        raise UserError(f"model.weights {path} is not a state dict; save model.state_dict()")
    return {str(key).removeprefix("module."): value for key, value in content.items()}


def _spread_over_inputs(given: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
    """Share an RGB filter out over another number of input channels, as a BEV has."""
    if given.ndim == own.ndim == 4 and given.shape[1] == 3 != own.shape[1]:
        return given.sum(dim=1, keepdim=True).repeat(1, own.shape[1], 1, 1) / own.shape[1]
    return given
