"""The triplet loss for every frame of a batch, at the nearest negative that the batch holds."""

import torch
from pydantic import PositiveFloat

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Distance, Loss, PositiveChoice, Tuples


class BatchHard(Loss, conf="loss/batch_hard"):
    needs_negatives = False

    margin: PositiveFloat = FROM_CONF
    distance: Distance = FROM_CONF
    positive: PositiveChoice = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        usable = tuples.usable
        distances = tuples.all_distances(self.distance)[usable]
        sign = 1 if self.positive == "farthest" else -1
        signed = (sign * distances).masked_fill(~tuples.is_positive[usable], -torch.inf)
        to_negative = distances.masked_fill(~tuples.is_negative[usable], torch.inf).amin(dim=1)
        return (self.margin + sign * signed.amax(dim=1) - to_negative).relu()


LOSS = BatchHard
