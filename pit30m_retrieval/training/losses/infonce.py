"""InfoNCE: each positive pair is to be picked out from all negatives in the batch."""

import torch
from pydantic import PositiveFloat
from torch.nn import functional

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Loss, Tuples


class InfoNce(Loss, conf="loss/infonce"):
    needs_negatives = False

    temperature: PositiveFloat = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        cosines, is_positive, is_negative = tuples.in_batch()
        logits = cosines / self.temperature
        rivals = logits.masked_fill(~is_negative, -torch.inf).logsumexp(dim=1, keepdim=True)
        per_pair = functional.softplus(rivals - logits) * is_positive
        terms: torch.Tensor = per_pair.sum(dim=1) / is_positive.sum(dim=1)
        return terms


LOSS = InfoNce
