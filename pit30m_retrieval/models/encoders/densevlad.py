"""DenseVLAD (Torii et al. 2015): VLAD over RootSIFT on a dense grid, at several scales."""

from typing import Annotated, Self

import torch
from pydantic import Field, PositiveInt, model_validator

from pit30m_retrieval.models.families.bag_of_features import SiftVlad, VladSettings
from pit30m_retrieval.models.layers.dense_sift import dense_sift
from pit30m_retrieval.models.preprocessing.images import ImageSize, ReducedDecoding, ResizeImage
from pit30m_retrieval.settings import FROM_CONF

_LUMA = (0.299, 0.587, 0.114)


class EncoderSettings(VladSettings, conf="model/densevlad"):
    image_size: ImageSize
    reduced_decoding: ReducedDecoding = None
    bins_px: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = FROM_CONF
    stride_px: PositiveInt = FROM_CONF

    @model_validator(mode="after")
    def _check_patches_fit(self) -> Self:
        if 4 * max(self.bins_px) > min(self.image_size):
            raise ValueError("a patch of 4 x 4 bins is larger than image_size; lower bins_px")
        return self


class DenseVlad(SiftVlad):
    settings: EncoderSettings

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings)
        self.preprocess = ResizeImage(*settings.image_size, settings.reduced_decoding)

    def sift(self, frame: torch.Tensor) -> torch.Tensor:
        grey = torch.tensordot(frame.new_tensor(_LUMA) / 255, frame, dims=1)
        stride_px = self.settings.stride_px
        scales = (dense_sift(grey, bin_px, stride_px) for bin_px in self.settings.bins_px)
        return torch.cat([descriptors.flatten(0, 1) for descriptors in scales])


build = DenseVlad
