"""Figures that show a collapse while it happens, and not at the next evaluation."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping

import torch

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
        "positive_distance": distances[tuples.is_positive].mean(),
        "negative_distance": distances[tuples.is_negative].mean(),
        "terms": torch.tensor(float(len(terms))),
        "active_share": (terms > 0).sum() / max(len(terms), 1),
    }


class HealthMonitor:
    """Averages the statistics between two log lines, and speaks up when they look wrong."""

    def __init__(self) -> None:
        self._values: dict[str, list[float]] = defaultdict(list)
        self._warned = self._warned_of_pairs = False

    def add(self, step: int, statistics: Mapping[str, torch.Tensor]) -> None:
        if not math.isfinite(statistics["loss"]):
            raise UserError(
                f"the loss is not finite at step {step}; lower optimizer.lr, "
                "or use trainer.precision=bf16-mixed or 32-true"
            )
        for name, value in statistics.items():
            if math.isfinite(value):
                self._values[name].append(float(value))

    def drain(self) -> dict[str, float]:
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
