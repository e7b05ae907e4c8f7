"""A convolutional network on the bird's-eye view of a sweep (the paper's appendix C)."""

from pit30m_retrieval.models.bev import BevGrid
from pit30m_retrieval.models.cnn import CnnEncoder, CnnSettings


class EncoderSettings(CnnSettings):
    grid: BevGrid


class BevCnn(CnnEncoder):
    sensor = "lidar"

    def __init__(self, settings: EncoderSettings) -> None:
        super().__init__(settings, input_channels=settings.grid.slices)
        self.preprocess = settings.grid


build = BevCnn
