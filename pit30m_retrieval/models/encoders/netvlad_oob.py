"""NetVLAD as its authors trained it (the paper's NetVLAD-OOB), from their weights in a file."""

from pathlib import Path

import torch
from torch import nn

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.models.layers.backbones.catalogue import Vgg16
from pit30m_retrieval.models.layers.pooling import NetVlad
from pit30m_retrieval.models.layers.published_netvlad import read_published
from pit30m_retrieval.models.layers.whitening import Whitening
from pit30m_retrieval.models.preprocessing.images import ImageSize, ReducedDecoding, ResizeImage
from pit30m_retrieval.settings import FROM_CONF, Settings

_CLUSTERS = 64
_WHITENING_SIZE = 4096
_CONV5_1 = "features.24"


class EncoderSettings(Settings, conf="model/netvlad_oob"):
    weights: str
    image_size: ImageSize
    reduced_decoding: ReducedDecoding = None
    fine_tune: bool = FROM_CONF


class PublishedNetVladEncoder(Encoder):
    sensor = "image"
    pixel_mean: torch.Tensor

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.settings = settings
        self.preprocess = ResizeImage(*settings.image_size, settings.reduced_decoding)
        self.register_buffer("pixel_mean", torch.zeros(3))
        self.backbone = Vgg16(input_channels=3, stages=4)
        self.pooling = NetVlad(self.backbone.channels, _CLUSTERS)
        self.whitening = Whitening(_WHITENING_SIZE)
        self.requires_grad_(settings.fine_tune)
        self.backbone.freeze_before(_CONV5_1)

    @torch.no_grad()
    def load_pretrained(self) -> None:
        published = read_published(Path(self.settings.weights).expanduser())
        layers = [layer for layer in self.backbone.modules() if isinstance(layer, nn.Conv2d)]
        own: list[torch.Tensor] = [tensor for layer in layers for tensor in layer.parameters()]
        own += [self.pooling.assignment, self.pooling.centres, self.pixel_mean]
        given = [tensor for pair in published.convolutions for tensor in pair]
        given += [published.assignment, published.centres, published.pixel_mean]
        if [tensor.shape for tensor in own] != [tensor.shape for tensor in given]:
            raise UserError(f"{self.settings.weights} is not a VGG-16 with {_CLUSTERS} clusters")
        for target, values in zip(own, given, strict=True):
            target.copy_(values)
        if published.whitening and not self.settings.fine_tune:
            self.whitening.assign(*published.whitening)

    def fit_finish(self, sample: SampleFrames) -> None:
        if self.settings.fine_tune:
            self.whitening.fit(self.embed, sample)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        features = self.backbone(inputs - self.pixel_mean[:, None, None]).flatten(2)
        with torch.autocast(inputs.device.type, enabled=False):
            descriptors: torch.Tensor = self.whitening(self.pooling(features))
        return descriptors


build = PublishedNetVladEncoder
