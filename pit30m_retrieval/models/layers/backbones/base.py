"""What all backbones share: (B, C, H, W) in, a feature map out, and loading weights."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
import torchvision
from torch import nn

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.models.checkpoint import load_tensors
from pit30m_retrieval.models.preprocessing.images import IMAGENET_MEAN, IMAGENET_STD

IMAGENET = "imagenet"
_IN_OUR_CHECKPOINTS = "backbone.net."


class Backbone(nn.Module):
    channels: int
    # What its pretrained weights expect of RGB values in 0-1.
    pixel_mean: tuple[float, ...] = IMAGENET_MEAN
    pixel_std: tuple[float, ...] = IMAGENET_STD

    def __init__(self, name: str, net: nn.Module) -> None:
        super().__init__()
        self.name = name
        self.net = net
        self._fine_tuning = False

    def imagenet_weights(self) -> Mapping[str, torch.Tensor]:
        if self.name not in torchvision.models.list_models():
            raise UserError(f"{self.name} has no ImageNet weights; set model.weights=null")
        weights: Any = torchvision.models.get_model_weights(self.name)
        state: dict[str, torch.Tensor] = weights.DEFAULT.get_state_dict(weights_only=True)
        return state

    def file_weights(self, path: Path) -> Mapping[str, torch.Tensor]:
        return read_state_dict(path)

    def freeze_before(self, first_trained: str) -> None:
        """Fix the weights of all layers that come before the named one."""
        names = [name for name, _ in self.net.named_modules() if name]
        if first_trained not in names:
            examples = ", ".join(name for name in names if name.count(".") < 2)
            raise UserError(f"model.train_from={first_trained} is no layer; choose from {examples}")
        for name in names[: names.index(first_trained)]:
            for parameter in self.net.get_submodule(name).parameters(recurse=False):
                parameter.requires_grad_(False)
        self._fine_tuning = True

    def train(self, mode: bool = True) -> Self:
        """A partly frozen network keeps its statistics: a small batch's are worse ones."""
        super().train(mode)
        for layer in self.modules():
            if self._fine_tuning and isinstance(layer, nn.BatchNorm2d | nn.SyncBatchNorm):
                layer.eval()
        return self

    def load_weights(self, source: str) -> None:
        """Load `imagenet`, or a state dict from a file. Layers past our cut are ignored."""
        if source != IMAGENET:
            given = self.file_weights(Path(source).expanduser())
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


def read_state_dict(path: Path) -> Mapping[str, torch.Tensor]:
    """A network's weights, also from inside a training checkpoint or a DataParallel wrapper."""
    if path.suffix == ".safetensors" and path.is_file():
        content = import_extra("safetensors.torch", "timm").load_file(path)
    else:
        content = load_tensors(path, "model.weights")
    for wrapper in ("state_dict", "model"):
        if isinstance(content, Mapping) and isinstance(content.get(wrapper), Mapping):
            content = content[wrapper]
    if not isinstance(content, Mapping):
        raise UserError(f"model.weights {path} is not a state dict; save model.state_dict()")
    return {
        str(key).removeprefix("module.").removeprefix(_IN_OUR_CHECKPOINTS): value
        for key, value in content.items()
        if isinstance(value, torch.Tensor)
    }


def _spread_over_inputs(given: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
    """Share an RGB filter out over another number of input channels, as a BEV has."""
    if given.ndim == own.ndim == 4 and given.shape[1] == 3 != own.shape[1]:
        return given.sum(dim=1, keepdim=True).repeat(1, own.shape[1], 1, 1) / own.shape[1]
    return given
