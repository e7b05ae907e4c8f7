"""The Lightning datamodule, for image and LiDAR frames alike."""

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.stream import (
    FrameBatch,
    FrameDataset,
    LoaderSettings,
    in_batches,
    make_loader,
)
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder


class FrameDataModule(LightningDataModule):
    """Streams the encoder's sensor with metadata: as augmented tuples, or plain and in order."""

    def __init__(
        self,
        frames: FrameTable,
        encoder: Encoder,
        loader: LoaderSettings,
        sampler: TupleSampler,
        augmentation: Augmentation | None = None,
    ) -> None:
        super().__init__()
        self.dataset = FrameDataset(frames, encoder, augmentation)
        self.loader = loader
        self.sampler = sampler

    def train_dataloader(self) -> DataLoader[FrameBatch]:
        return make_loader(self.dataset, self.sampler, self.loader)

    def predict_dataloader(self) -> DataLoader[FrameBatch]:
        requests = in_batches(np.arange(len(self.dataset.frames)), self.loader.batch_size)
        return make_loader(self.dataset, requests, self.loader)
