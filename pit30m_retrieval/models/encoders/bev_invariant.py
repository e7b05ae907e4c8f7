"""A learned BEV encoder that ignores turns by construction.

Its convolutions wrap around the polar spectrum's angle, so a turn only shifts their output, and
the magnitudes of the angular harmonics then discard the shift. What it learns is appended to the
`spectral` descriptor: alone, it fits one drive too closely and falls behind that.
"""

from itertools import pairwise
from typing import Annotated

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import nn
from torch.nn import functional

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.encoders import spectral
from pit30m_retrieval.models.preprocessing.polar_spectrum import angular_harmonics
from pit30m_retrieval.settings import FROM_CONF


class EncoderSettings(spectral.EncoderSettings, conf="model/bev_invariant"):
    widths: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = FROM_CONF
    learned_harmonics: PositiveInt = FROM_CONF
    learned_weight: PositiveFloat = FROM_CONF


class RingConvolution(nn.Sequential):
    def __init__(self, inputs: int, outputs: int, radial_stride: int) -> None:
        super().__init__(
            nn.CircularPad2d((2, 2, 0, 0)),
            nn.Conv2d(inputs, outputs, (3, 5), (radial_stride, 1), padding=(1, 0), bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(inplace=True),
        )


class BevInvariant(Encoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__()
        self.preprocess = settings.spectrum
        self.fixed_harmonics, self.learned_weight = settings.harmonics, settings.learned_weight
        self.harmonics = min(settings.learned_harmonics, settings.spectrum.angles // 2 + 1)
        radii = settings.spectrum.radii
        self.ring_norm = nn.BatchNorm1d(radii)
        self.layers = nn.Sequential(
            *(
                RingConvolution(inputs, outputs, 1 if position else 2)
                for position, (inputs, outputs) in enumerate(pairwise((1, *settings.widths)))
            )
        )
        self.norm = nn.BatchNorm1d(settings.widths[-1] * ((radii + 1) // 2) * self.harmonics)

    def forward(self, polar: torch.Tensor) -> torch.Tensor:
        features = self.layers(self.ring_norm(polar)[:, None])
        harmonics = angular_harmonics(features, self.harmonics).flatten(1)
        learned = functional.normalize(self.norm(harmonics), dim=1) * self.learned_weight
        fixed = spectral.embed(polar, self.fixed_harmonics)
        return functional.normalize(torch.cat([fixed, learned], dim=1), dim=1)


build = BevInvariant
