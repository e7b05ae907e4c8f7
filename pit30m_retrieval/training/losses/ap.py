"""The AP loss of Revaud et al. (2019): average precision from a soft histogram of the cosines."""

from typing import Annotated

import torch
from pydantic import Field

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Loss, Tuples


class BinnedAp(Loss, conf="loss/ap"):
    needs_negatives = False

    bins: Annotated[int, Field(ge=2, le=1000)] = FROM_CONF
    min_cosine: Annotated[float, Field(ge=-1, lt=1)] = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        cosines, is_positive, is_negative = tuples.in_batch()
        last = self.bins - 1
        places = ((1 - cosines) / (1 - self.min_cosine) * last).clamp(0, last)
        before = places.detach().long().clamp(max=last - 1)

        def histogram(members: torch.Tensor) -> torch.Tensor:
            """Each frame is shared between the two bins beside it."""
            counts = cosines.new_zeros(len(cosines), self.bins)
            counts = counts.scatter_add(1, before, (before + 1 - places) * members)
            return counts.scatter_add(1, before + 1, (places - before) * members)

        right, ranked = histogram(is_positive), histogram(is_positive | is_negative)
        # The authors' tie-aware form: a frame ranks in the middle of its bin. With few positives,
        # their plain form mostly pulls each one to the nearest bin, and nothing is learned.
        precision = _middle_ranks(right) / _middle_ranks(ranked)
        terms: torch.Tensor = 1 - (precision * right).sum(dim=1) / is_positive.sum(dim=1)
        return terms


def _middle_ranks(counts: torch.Tensor) -> torch.Tensor:
    return counts.cumsum(dim=1) - (counts - 1) / 2


LOSS = BinnedAp
