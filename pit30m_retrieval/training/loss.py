"""What every loss is given and returns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, cast

import numpy as np
import torch

from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.settings import Settings, import_choice
from pit30m_retrieval.targets import TARGET, find, instantiate, is_dotted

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
    rows: np.ndarray | None = None  # (T * M,) of the training frames
    xy: np.ndarray | None = None  # (T * M, 2) float64 positions in metres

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


def pair_up(source: TupleSource, descriptors: torch.Tensor, rows: np.ndarray) -> Tuples:
    """The descriptors of whole tuples, with the pairs that the source's rules allow."""
    tuple_of = np.arange(len(rows)) // source.tuple_size
    # Another tuple's view of the same place may be mirrored or turned, so it is no positive.
    is_positive = source.positive.holds(rows, rows) & (tuple_of[:, None] == tuple_of)
    return Tuples(
        descriptors.unflatten(0, (-1, source.tuple_size)),
        source.rules.positives,
        source.rules.negatives,
        torch.from_numpy(is_positive).to(descriptors.device),
        torch.from_numpy(source.negative.holds(rows, rows)).to(descriptors.device),
        rows,
        source.places.xy[rows],
    )


def distance(first: torch.Tensor, second: torch.Tensor, kind: Distance) -> torch.Tensor:
    return _from_squared((first - second).square().sum(dim=-1), kind)


def mean_or_zero(terms: torch.Tensor) -> torch.Tensor:
    """With no terms, a zero that is still attached to the graph, so that every rank steps."""
    return terms.sum() / max(len(terms), 1)


def build_loss(spec: Any) -> Callable[[Tuples], torch.Tensor]:
    """`spec["name"]` names a module of `training.losses`, or a user's class or function."""
    if isinstance(spec, Mapping):
        options = dict(spec)
        name = options.pop(TARGET, None) or options.pop("name", None)
    else:
        name, options = spec, {}
    if isinstance(name, str) and not is_dotted(name):
        made = import_choice("pit30m_retrieval.training.losses", "loss.name", name).LOSS
    else:
        made = find(name, "loss")
    if inspect.ismodule(made):
        made = getattr(made, "LOSS", None)
    if not callable(made):
        raise UserError(f"loss={name} is not a class or function; name one, as in my_losses.Mine")
    if not inspect.isclass(made):
        loss = partial(made, **instantiate(options, "loss")) if options else made
    elif issubclass(made, Loss):
        loss = made.parse(options, "loss")
    else:
        loss = instantiate({TARGET: made, **options}, "loss")
    return cast(Callable[[Tuples], torch.Tensor], loss)


def _from_squared(squared: torch.Tensor, kind: Distance) -> torch.Tensor:
    squared = squared.clamp(min=_MIN_SQUARED_DISTANCE)
    return squared if kind == "squared" else squared.sqrt()
