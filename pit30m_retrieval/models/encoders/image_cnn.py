"""A convolutional network on the camera image (the paper's section IV)."""

import torch

from pit30m_retrieval.models.families.cnn import CnnEncoder, CnnSettings
from pit30m_retrieval.models.preprocessing.images import (
    ImageSize,
    ReducedDecoding,
    ResizeImage,
    standardise,
)


class EncoderSettings(CnnSettings):
    image_size: ImageSize
    reduced_decoding: ReducedDecoding = None


class ImageCnn(CnnEncoder):
    sensor = "image"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings, input_channels=3)
        self.preprocess = ResizeImage(*settings.image_size, settings.reduced_decoding)

    def local_features(self, inputs: torch.Tensor) -> torch.Tensor:
        images = standardise(inputs, self.backbone.pixel_mean, self.backbone.pixel_std)
        return super().local_features(images)


build = ImageCnn
