"""The backbones by name: torchvision's ResNets and VGG-16, and all of timm's."""

from collections.abc import Mapping
from pathlib import Path

import torch
import torchvision
from torch import nn

from pit30m_retrieval.errors import UserError, check_choice
from pit30m_retrieval.models.layers.backbones.base import Backbone
from pit30m_retrieval.models.layers.backbones.timm_backbone import TimmBackbone

RESNETS = ("resnet10", "resnet18", "resnet34", "resnet50", "resnet101", "resnet152")
_TIMM_PREFIX = "timm/"
_VGG_BLOCK_ENDS = (7, 14, 21, 28)  # conv2_2, conv3_3, conv4_3, conv5_3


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

    def file_weights(self, path: Path) -> Mapping[str, torch.Tensor]:
        """A deeper ResNet has all of our layers too, but they mean nothing without the others."""
        given, own = super().file_weights(path), self.net.state_dict()
        stages = tuple(f"{name}." for name, _ in self.net.named_children())
        if surplus := [key for key in given if key.startswith(stages) and key not in own]:
            raise UserError(
                f"model.weights={path} does not fit {self.name}, which has no {surplus[0]}; "
                "set model.backbone to the network that the weights are for"
            )
        return given

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        for layer in self.net.children():
            images = layer(images)
        return images


class Vgg16(Backbone):
    """Cut at a block's last convolution, before its ReLU, as NetVLAD has it."""

    def __init__(self, input_channels: int, stages: int) -> None:
        layers = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])
        layers[0] = nn.Conv2d(input_channels, 64, 3, padding=1)
        layers = layers[: _VGG_BLOCK_ENDS[stages - 1] + 1]
        for layer in layers:
            if isinstance(layer, nn.Conv2d):  # without batch norm, the default start fades out
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        super().__init__("vgg16", nn.Sequential())
        self.net.add_module("features", layers)
        self.channels = layers[-1].out_channels

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        features: torch.Tensor = self.net(images)
        return features


def build_backbone(name: str, input_channels: int, stages: int) -> Backbone:
    """`stages` is where the network is cut: 4 keeps all of it, and each fewer halves the stride."""
    if name.startswith(_TIMM_PREFIX):
        return TimmBackbone(name.removeprefix(_TIMM_PREFIX), input_channels, stages)
    check_choice("model.backbone", name, (*RESNETS, "vgg16", f"{_TIMM_PREFIX}NAME"))
    if name == "vgg16":
        return Vgg16(input_channels, stages)
    return ResNet(name, input_channels, stages)
