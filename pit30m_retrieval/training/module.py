"""The LightningModule: from a batch of tuples to a loss."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule

from pit30m_retrieval.datamodules.stream import FrameBatch
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.training.health import batch_statistics
from pit30m_retrieval.training.loss import Loss, Tuples, mean_or_zero
from pit30m_retrieval.training.settings import TrainingSettings


class RetrievalModule(LightningModule):
    def __init__(
        self, encoder: Encoder, loss: Loss, source: TupleSource, settings: TrainingSettings
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.loss = loss
        self.source = source
        self.settings = settings

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # With the default decay of zero, AdamW is the paper's Adam.
        return torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self.settings.optimizer.lr,
            weight_decay=self.settings.optimizer.weight_decay,
        )

    def training_step(self, batch: FrameBatch) -> dict[str, Any]:
        batch.check(self.settings.loader)
        size = self.source.tuple_size
        in_whole_tuple = np.repeat(batch.readable.reshape(-1, size).all(axis=1), size)
        if not in_whole_tuple.any():
            # Other ranks wait for a gradient of every parameter.
            zero = sum(parameter.sum() * 0 for parameter in self.parameters())
            return {"loss": zero, "statistics": {"active_share": torch.tensor(0.0)}}
        inputs = batch.inputs[in_whole_tuple[batch.readable]] if batch.problems else batch.inputs
        descriptors = self.encoder(inputs).float()
        with torch.autocast(self.device.type, enabled=False):
            tuples = self._pair_up(descriptors, batch.rows[in_whole_tuple])
            terms = self.loss(tuples)
            return {"loss": mean_or_zero(terms), "statistics": batch_statistics(tuples, terms)}

    def _pair_up(self, descriptors: torch.Tensor, rows: np.ndarray) -> Tuples:
        source = self.source
        tuple_of = np.arange(len(rows)) // source.tuple_size
        # Another tuple's view of the same place may be mirrored or turned, so it is no positive.
        is_positive = source.positive.holds(rows, rows) & (tuple_of[:, None] == tuple_of)
        return Tuples(
            descriptors.unflatten(0, (-1, source.tuple_size)),
            source.rules.positives,
            source.rules.negatives,
            torch.from_numpy(is_positive).to(self.device),
            torch.from_numpy(source.negative.holds(rows, rows)).to(self.device),
        )
