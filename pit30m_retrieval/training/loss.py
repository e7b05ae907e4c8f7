"""What every loss is given and returns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, cast

import numpy as np
import torch

from pit30m_retrieval.datamodules.stream import FrameBatch
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import upload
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
    positions: np.ndarray | None = None  # (T * M, 3) float64, from where each was seen
    is_plain: np.ndarray | None = None  # (T * M,) mask of those that are no synthetic view
    host_masks: tuple[np.ndarray, np.ndarray] | None = None  # both masks, to read without waiting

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

    @cached_property
    def usable(self) -> torch.Tensor:
        """(U,) indices of the frames with a positive and a negative."""
        return upload(self._usable_and_positives[0], self.descriptors.device)

    def in_batch(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Cosines and both masks, (U, T * M), of the usable frames."""
        flat, usable = self.descriptors.flatten(0, 1), self.usable
        return flat[usable] @ flat.T, self.is_positive[usable], self.is_negative[usable]

    def positive_pairs(self) -> torch.Tensor:
        """(2, P) rows and columns of the positives in `in_batch`."""
        return upload(np.array(self._usable_and_positives[1].nonzero()), self.descriptors.device)

    @cached_property
    def _usable_and_positives(self) -> tuple[np.ndarray, np.ndarray]:
        on_device = (self.is_positive, self.is_negative)
        is_positive, is_negative = self.host_masks or [mask.cpu().numpy() for mask in on_device]
        usable = np.flatnonzero(is_positive.any(axis=1) & is_negative.any(axis=1))
        return usable, is_positive[usable]

    def all_distances(self, kind: Distance) -> torch.Tensor:
        """(T * M, T * M), from dot products, so that no (T * M, T * M, D) array is formed."""
        flat = self.descriptors.flatten(0, 1)
        lengths = flat.square().sum(dim=1)
        return _from_squared(lengths[:, None] + lengths - 2 * flat @ flat.T, kind)


class Loss(Settings):
    """A loss is its settings. Calling it gives a term for each anchor; training takes the mean."""

    needs_positives: ClassVar[bool] = True
    needs_negatives: ClassVar[bool] = True
    needs_extra_negative: ClassVar[bool] = False

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        raise NotImplementedError


def pair_up(
    source: TupleSource, descriptors: torch.Tensor, batch: FrameBatch, kept: np.ndarray
) -> Tuples:
    """The descriptors of the batch's `kept` frames, with the pairs that the rules allow."""
    rows, positions = batch.rows[kept], batch.positions[kept]
    is_positive, is_negative = source.pairs(rows, np.ascontiguousarray(positions[:, :2]))
    return Tuples(
        descriptors.unflatten(0, (-1, source.tuple_size)),
        source.rules.positives,
        source.rules.negatives,
        upload(is_positive, descriptors.device),
        upload(is_negative, descriptors.device),
        rows,
        positions,
        batch.is_plain[kept],
        (is_positive, is_negative),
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
