"""What every loss is given and returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch

from pit30m_retrieval.settings import Settings, import_choice

Distance = Literal["plain", "squared"]
PositiveChoice = Literal["closest", "farthest"]

# The square root has an infinite slope at zero, where an anchor equals its positive.
_MIN_SQUARED_DISTANCE = 1e-12


@dataclass(frozen=True)
class Tuples:
    """A batch's float32 descriptors, and which of its T * M frames may be paired."""

    descriptors: torch.Tensor  # (T, M, D): anchor, positives, negatives, any extra negative
    positive_count: int
    negative_count: int
    is_positive: torch.Tensor  # (T * M, T * M)
    is_negative: torch.Tensor

    @property
    def anchors(self) -> torch.Tensor:
        return self.descriptors[:, :1]

    @property
    def positives(self) -> torch.Tensor:
        return self.descriptors[:, 1 : 1 + self.positive_count]

    @property
    def negatives(self) -> torch.Tensor:
        first = 1 + self.positive_count
        return self.descriptors[:, first : first + self.negative_count]

    def positive_distance(self, kind: Distance, choice: PositiveChoice) -> torch.Tensor:
        """(T, 1) from each anchor to the chosen one of its positives."""
        choose = torch.amin if choice == "closest" else torch.amax
        return choose(distance(self.anchors, self.positives, kind), dim=1, keepdim=True)

    def all_distances(self, kind: Distance) -> torch.Tensor:
        """(T * M, T * M), from dot products, so that no (T * M, T * M, D) array is formed."""
        flat = self.descriptors.flatten(0, 1)
        lengths = flat.square().sum(dim=1)
        return _from_squared(lengths[:, None] + lengths - 2 * flat @ flat.T, kind)


class Loss(Settings):
    """A loss is its settings. Calling it gives a term for each anchor; training takes the mean."""

    needs_negatives: ClassVar[bool] = True
    needs_extra_negative: ClassVar[bool] = False

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        raise NotImplementedError


def distance(first: torch.Tensor, second: torch.Tensor, kind: Distance) -> torch.Tensor:
    return _from_squared((first - second).square().sum(dim=-1), kind)


def mean_or_zero(terms: torch.Tensor) -> torch.Tensor:
    """With no terms, a zero that is still attached to the graph, so that every rank steps."""
    return terms.sum() / max(len(terms), 1)


def build_loss(spec: Mapping[str, Any]) -> Loss:
    """`spec["name"]` names a module of `training.losses`."""
    settings = dict(spec)
    name = settings.pop("name", None)
    module = import_choice("pit30m_retrieval.training.losses", "loss.name", name)
    loss: Loss = module.LOSS.parse(settings, "loss")
    return loss


def _from_squared(squared: torch.Tensor, kind: Distance) -> torch.Tensor:
    squared = squared.clamp(min=_MIN_SQUARED_DISTANCE)
    return squared if kind == "squared" else squared.sqrt()
