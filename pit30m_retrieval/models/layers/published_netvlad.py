"""The NetVLAD authors' VGG-16 weights, from a MATLAB file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from pit30m_retrieval.errors import UserError

_CONVOLUTIONS = 13


@dataclass(frozen=True)
class PublishedNetVlad:
    convolutions: list[tuple[torch.Tensor, torch.Tensor]]  # weight and bias, as torch has them
    assignment: torch.Tensor  # (K, C)
    centres: torch.Tensor  # (K, C)
    whitening: tuple[torch.Tensor, torch.Tensor] | None
    pixel_mean: torch.Tensor  # (3,) of 0-255 values; the network does not scale its input


def read_published(path: Path) -> PublishedNetVlad:
    if not path.is_file():
        raise UserError(f"model.weights {path} is not a file; check the path")
    try:
        net = scipy.io.loadmat(path, struct_as_record=False, squeeze_me=True)["net"]
        weighted = [
            [_tensor(array) for array in layer.weights]
            for layer in net.layers
            if len(getattr(layer, "weights", ())) == 2
        ]
        (assignment, negated_centres), *rest = weighted[_CONVOLUTIONS:]
        return PublishedNetVlad(
            convolutions=[(w.permute(3, 2, 0, 1), bias) for w, bias in weighted[:_CONVOLUTIONS]],
            assignment=assignment.T,
            centres=-negated_centres.T,
            whitening=(rest[0][0].T.contiguous(), rest[0][1]) if rest else None,
            pixel_mean=_tensor(net.meta.normalization.averageImage).reshape(-1, 3)[0],
        )
    except Exception as error:  # a foreign file fails in almost any way
        raise UserError(
            f"{path} is not a VGG-16 NetVLAD saved as MATLAB structs; the authors' download holds "
            "MATLAB classes, so convert it first, or use hloc's Pitts30K_struct.mat"
        ) from error


def _tensor(array: Any) -> torch.Tensor:
    return torch.from_numpy(np.asarray(array, dtype=np.float32))
