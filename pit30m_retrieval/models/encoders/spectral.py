"""A descriptor that ignores shifts and turns of the sweep, and needs no training."""

from typing import Annotated

import torch
from pydantic import Field
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.preprocessing.polar_spectrum import PolarSpectrum, angular_harmonics
from pit30m_retrieval.settings import FROM_CONF, Settings


class EncoderSettings(Settings, conf="model/spectral"):
    spectrum: PolarSpectrum = PolarSpectrum()
    harmonics: Annotated[int, Field(ge=1)] = FROM_CONF


class Spectral(Encoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.preprocess = settings.spectrum
        self.harmonics = settings.harmonics

    def forward(self, polar: torch.Tensor) -> torch.Tensor:
        return embed(polar, self.harmonics)


def embed(polar: torch.Tensor, harmonics: int) -> torch.Tensor:
    # A ring's mean is much the same everywhere, and would drown the rest.
    varying = angular_harmonics(polar, 1 + harmonics)[..., 1:]
    return functional.normalize(varying.flatten(1), dim=1)


build = Spectral
