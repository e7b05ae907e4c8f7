"""The paper's equation 2, averaged over a tuple's negatives."""

import torch
from pydantic import PositiveFloat

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Distance, Loss, PositiveChoice, Tuples, distance


class Triplet(Loss, conf="loss/triplet"):
    margin: PositiveFloat = FROM_CONF
    distance: Distance = FROM_CONF
    positive: PositiveChoice = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        to_positive = tuples.positive_distance(self.distance, self.positive)
        to_negatives = distance(tuples.anchors, tuples.negatives, self.distance)
        return (self.margin + to_positive - to_negatives).relu().mean(dim=1)


LOSS = Triplet
