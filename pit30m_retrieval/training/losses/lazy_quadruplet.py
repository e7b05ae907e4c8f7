"""The lazy quadruplet loss of Uy and Lee (2018): two hinges, each at its hardest negative."""

import torch
from pydantic import PositiveFloat

from pit30m_retrieval.settings import FROM_CONF
from pit30m_retrieval.training.loss import Distance, Loss, PositiveChoice, Tuples, distance


class LazyQuadruplet(Loss, conf="loss/lazy_quadruplet"):
    needs_extra_negative = True

    margin: PositiveFloat = FROM_CONF
    second_margin: PositiveFloat = FROM_CONF
    distance: Distance = FROM_CONF
    positive: PositiveChoice = FROM_CONF

    def __call__(self, tuples: Tuples) -> torch.Tensor:
        to_positive = tuples.positive_distance(self.distance, self.positive)
        from_anchor = distance(tuples.anchors, tuples.negatives, self.distance)
        from_extra = distance(tuples.descriptors[:, -1:], tuples.negatives, self.distance)
        first = (self.margin + to_positive - from_anchor).relu().amax(dim=1)
        return first + (self.second_margin + to_positive - from_extra).relu().amax(dim=1)


LOSS = LazyQuadruplet
