"""The Lightning datamodule, for image and LiDAR frames alike."""

import math
from collections.abc import Callable

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.sampler import Miner, TupleSampler
from pit30m_retrieval.datamodules.stream import (
    FrameBatch,
    FrameDataset,
    LoaderSettings,
    in_batches,
    make_loader,
)
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.datamodules.views.source import ViewSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder

# Given the batches in one step and the number of ranks, which only a running Trainer knows.
MakeMiner = Callable[[int, int], Miner]


class FrameDataModule(LightningDataModule):
    """Streams the training frames: as augmented tuples, or plain and in order."""

    def __init__(
        self,
        frames: FrameTable,
        encoder: Encoder,
        source: TupleSource,
        loader: LoaderSettings,
        augmentation: Augmentation | ViewSource | None = None,
        seed: int = 0,
        make_miner: MakeMiner | None = None,
    ) -> None:
        super().__init__()
        self.dataset = FrameDataset(frames, encoder, augmentation)
        self.source = source
        self.loader = loader
        self.seed = seed
        self.make_miner = make_miner
        self.batches: range | None = None  # in place of epochs that use every anchor once

    def train_dataloader(self) -> DataLoader[FrameBatch]:
        world_size = ranks.world_size()
        per_epoch = math.ceil(len(self.source.anchors) / (self.source.rules.per_batch * world_size))
        per_step = self.trainer.accumulate_grad_batches if self.trainer else 1
        miner = self.make_miner(per_step, world_size) if self.make_miner else None
        batches = range(per_epoch) if self.batches is None else self.batches
        sampler = TupleSampler(self.source, self.seed, batches, ranks.rank(), world_size, miner)
        loader = self.loader
        if miner:  # ranks mine together, so each must read equally far ahead, whatever its cores
            loader = loader.model_copy(
                update={"workers": ranks.from_first_rank(loader.worker_count)}
            )
        return make_loader(self.dataset, sampler, loader)

    def val_dataloader(self) -> range:
        """A single step, as the module's validation is one whole evaluation."""
        return range(1)

    def predict_dataloader(self) -> DataLoader[FrameBatch]:
        requests = in_batches(np.arange(len(self.dataset.frames)), self.loader.batch_size)
        return make_loader(self.dataset, requests, self.loader)
