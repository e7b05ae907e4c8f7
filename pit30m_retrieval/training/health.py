"""Figures that show a collapse, or a loader that falls behind, while it happens."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from time import perf_counter

import torch

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.training.loss import Tuples

log = logging.getLogger(__name__)

_COLLAPSED_SPREAD = 0.01


@torch.no_grad()
def batch_statistics(tuples: Tuples, terms: torch.Tensor) -> dict[str, torch.Tensor]:
    """`spread` is the descriptors' RMS distance from their mean: at most 1, and 0 if collapsed."""
    flat = tuples.descriptors.flatten(0, 1)
    distances = tuples.all_distances("plain")
    return {
        "spread": (flat - flat.mean(dim=0)).square().sum(dim=1).mean().sqrt(),
        # Indexing by the masks would wait for the device.
        "positive_distance": (distances * tuples.is_positive).sum() / tuples.is_positive.sum(),
        "negative_distance": (distances * tuples.is_negative).sum() / tuples.is_negative.sum(),
        "terms": flat.new_full((), len(terms)),
        "active_share": (terms > 0).sum() / max(len(terms), 1),
    }


class HealthMonitor:
    """Averages the statistics between two log lines, and speaks up when they look wrong."""

    def __init__(self) -> None:
        self._unread: list[tuple[int, str, torch.Tensor]] = []
        self._values: dict[str, list[float]] = defaultdict(list)
        self._warned = self._warned_of_pairs = False

    def add(self, step: int, statistics: Mapping[str, torch.Tensor]) -> None:
        """They stay on their device until they are read."""
        self._unread += [(step, name, value) for name, value in statistics.items()]

    def read(self) -> int:
        """Wait for the device, once. Returns how many of the new batches taught nothing."""
        unread, self._unread = self._unread, []
        values = torch.stack([value.float() for *_, value in unread]).tolist() if unread else []
        inactive = 0
        for (step, name, _), value in zip(unread, values, strict=True):
            inactive += name == "active_share" and value == 0
            if math.isfinite(value):
                self._values[name].append(value)
            elif name == "loss":
                raise UserError(
                    f"the loss is not finite at step {step}; lower optimizer.lr, "
                    "or use trainer.precision=bf16-mixed or 32-true"
                )
        return inactive

    def drain(self) -> dict[str, float]:
        self.read()
        means = {name: sum(values) / len(values) for name, values in self._values.items()}
        counts = self._values.get("terms", [])
        if (empty := counts.count(0)) > len(counts) / 4 and not self._warned_of_pairs:
            self._warned_of_pairs = True
            log.warning(
                "%d of %d batches had no frame with both a positive and a negative, and taught "
                "nothing; raise tuples.negatives or tuples.per_batch, or set "
                "tuples.strict_negatives=false",
                *(empty, len(counts)),
            )
        self._values.clear()
        collapsed = means.get("spread", 1) < _COLLAPSED_SPREAD and means["active_share"] > 0.99
        if collapsed and not self._warned:
            log.warning(
                "the descriptors have collapsed (spread %.4f, loss stuck at %.3f); lower "
                "optimizer.lr, or start with easier negatives (mining.start_step, "
                "tuples.negative_min_m)",
                means["spread"],
                means["loss"],
            )
        self._warned = collapsed
        return means


class Pace:
    """Splits the time of the gradient steps into waiting for a batch and working on it."""

    def __init__(self) -> None:
        self._frames, self._waited_s, self._worked_s, self._mark_s = 0, 0.0, 0.0, 0.0

    def start_waiting(self) -> None:
        """The time since the last step, such as a validation's, does not count."""
        self._lap_s()

    def start_batch(self, frames: int) -> None:
        self._waited_s += self._lap_s()
        self._frames += frames

    def end_batch(self) -> None:
        self._worked_s += self._lap_s()

    def drain(self) -> dict[str, float]:
        """All ranks call this. They all wait for the one whose loader is slowest."""
        self.end_batch()
        total_s = self._waited_s + self._worked_s
        own = self._frames / total_s, self._waited_s / total_s
        rates, shares = zip(*ranks.gather(own), strict=True)
        self._frames, self._waited_s, self._worked_s = 0, 0.0, 0.0
        return {"frames_per_s": sum(rates), "data_wait_share": max(shares)}

    def _lap_s(self) -> float:
        before_s, self._mark_s = self._mark_s, perf_counter()
        return self._mark_s - before_s
