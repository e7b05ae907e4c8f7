"""The multi-similarity loss (Wang et al. 2019), with its own choice of informative pairs."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch.nn import functional

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Loss, Tuples


class MultiSimilarity(Loss, conf="loss/multi_similarity"):
    needs_negatives = False

    alpha: PositiveFloat = FROM_CONF
    beta: PositiveFloat = FROM_CONF
    base: float = FROM_CONF
    mining_margin: NonNegativeFloat = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        cosines, is_positive, is_negative = tuples.in_batch()
        worst_positive = cosines.masked_fill(~is_positive, torch.inf).amin(dim=1, keepdim=True)
        best_negative = cosines.masked_fill(~is_negative, -torch.inf).amax(dim=1, keepdim=True)
        pulled = is_positive & (cosines < best_negative + self.mining_margin)
        pushed = is_negative & (cosines > worst_positive - self.mining_margin)
        pull = _log_one_plus_sum(self.alpha * (self.base - cosines), pulled) / self.alpha
        return pull + _log_one_plus_sum(self.beta * (cosines - self.base), pushed) / self.beta


def _log_one_plus_sum(exponents: torch.Tensor, counted: torch.Tensor) -> torch.Tensor:
    return functional.pad(exponents.masked_fill(~counted, -torch.inf), (0, 1)).logsumexp(dim=1)


LOSS = MultiSimilarity
