"""VLAD over SIFT: no gradient training, only a vocabulary and perhaps a whitening."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.models.layers.pooling import in_float32, vlad
from pit30m_retrieval.models.layers.vocabulary import draw_features, find_centres
from pit30m_retrieval.models.layers.whitening import Whitening
from pit30m_retrieval.settings import FROM_CONF, Settings

SIFT_SIZE = 128


class VladSettings(Settings, conf="model/_vlad"):
    clusters: Annotated[int, Field(ge=2)] = FROM_CONF
    vocabulary_frames: PositiveInt = FROM_CONF
    vocabulary_features_per_frame: PositiveInt = FROM_CONF
    whitening_size: PositiveInt | None = FROM_CONF


class SiftVlad(Encoder):
    sensor = "image"
    words: torch.Tensor

    def __init__(self, settings: VladSettings) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("words", torch.zeros(settings.clusters, SIFT_SIZE))
        self.whitening = Whitening(settings.whitening_size)

    def sift(self, frame: torch.Tensor) -> torch.Tensor:
        """(N, 128) SIFT descriptors of one preprocessed frame. Rows of zeros are ignored."""
        raise NotImplementedError

    def root_sift(self, frame: torch.Tensor) -> torch.Tensor:
        sift = self.sift(frame)
        return functional.normalize(sift[sift.sum(dim=1) > 0], p=1, dim=1).sqrt()

    def fit_start(self, sample: SampleFrames) -> None:
        batches = sample(self.settings.vocabulary_frames)
        per_frame = (self.root_sift(frame.float()) for batch in batches for frame in batch)
        features = draw_features(per_frame, self.settings.vocabulary_features_per_frame)
        self.words.copy_(find_centres(features, self.settings.clusters))

    def fit_finish(self, sample: SampleFrames) -> None:
        self.whitening.fit(self.embed, sample)

    @in_float32
    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        # Frame by frame: a dense image alone has some 300,000 descriptors.
        descriptors: torch.Tensor = self.whitening(torch.cat([*map(self._aggregate, inputs)]))
        return descriptors

    def _aggregate(self, frame: torch.Tensor) -> torch.Tensor:
        features = self.root_sift(frame)
        closeness = features @ self.words.T - self.words.square().sum(dim=1) / 2
        nearest = torch.zeros_like(closeness).scatter_(1, closeness.argmax(dim=1, keepdim=True), 1)
        return vlad(features.T[None], nearest.T[None], self.words)
