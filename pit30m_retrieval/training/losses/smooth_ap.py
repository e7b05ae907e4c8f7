"""Smooth-AP (Brown et al. 2020): one minus each frame's average precision over the batch."""

import torch
from pydantic import PositiveFloat

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Loss, Tuples


class SmoothAp(Loss, conf="loss/smooth_ap"):
    needs_negatives = False

    temperature: PositiveFloat = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        cosines, is_positive, is_negative = tuples.in_batch()
        query, positive = tuples.positive_pairs()
        ahead = ((cosines[query] - cosines[query, positive, None]) / self.temperature).sigmoid()
        # A positive is half ahead of itself, so a further half makes its rank start at 1.
        among_positives = 0.5 + (ahead * is_positive[query]).sum(dim=1)
        precision = among_positives / (among_positives + (ahead * is_negative[query]).sum(dim=1))
        total = cosines.new_zeros(len(cosines)).index_add(0, query, precision)
        terms: torch.Tensor = 1 - total / is_positive.sum(dim=1)
        return terms


LOSS = SmoothAp
