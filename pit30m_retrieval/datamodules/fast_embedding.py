"""Finding the frames on which a faster precision is calibrated and checked."""

import logging
from collections.abc import Callable

import numpy as np
import torch

from pit30m_retrieval.datamodules.stream import FrameDataset, FrameRequest
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.deployment.inference import Embed, in_steps
from pit30m_retrieval.models.deployment.precision import (
    checked_embed,
    frames_to_sample,
    is_worth_compiling,
)
from pit30m_retrieval.models.encoder import Encoder

log = logging.getLogger(__name__)

FramesAt = Callable[[np.ndarray], FrameTable]


def table_embed(
    encoder: Encoder, frames: FrameTable, precision: str | None, inputs: torch.Tensor
) -> Embed:
    """It depends on the whole table, so ranks, shards and a resumed job all come to the same."""
    if precision is None and not is_worth_compiling(encoder, inputs, len(frames)):
        return in_steps(encoder)
    precision = precision or "float32"
    sample = spread_sample(encoder, frames.take, len(frames), frames_to_sample(precision))
    return checked_embed(encoder, precision, sample)


class LiveEmbed:
    """For one query at a time. It is checked on the map's frames, or else on the first queries."""

    def __init__(self, encoder: Encoder, precision: str, frames_at: FramesAt, count: int) -> None:
        self._encoder, self._precision = encoder, precision
        self._wanted = frames_to_sample(precision)
        self._queries: list[torch.Tensor] = []
        self._embed: Embed | None = None
        sample = spread_sample(encoder, frames_at, count, self._wanted)
        if len(sample) > self._wanted / 2:
            self._embed = checked_embed(encoder, precision, sample, live=True)
        else:
            log.warning(
                "too few of the map's frames can be read to check %s on; the first %d queries run "
                "as usual and serve for that, so the last of them takes seconds longer",
                *(precision, self._wanted),
            )

    def __call__(self, inputs: torch.Tensor) -> np.ndarray:
        if self._embed is None:
            self._queries.append(inputs)
            if len(self._queries) < self._wanted:
                return self._encoder.embed(inputs)
            sample, self._queries = torch.cat(self._queries), []
            self._embed = checked_embed(self._encoder, self._precision, sample, live=True)
        return self._embed(inputs)


def spread_sample(encoder: Encoder, frames_at: FramesAt, count: int, most: int) -> torch.Tensor:
    """The inputs of the readable ones among `most` rows, spread evenly over `count`."""
    frames = frames_at(np.linspace(0, count - 1, min(count, most), dtype=int))
    if not frames.has(encoder.sensor):
        return torch.empty(0)
    return FrameDataset(frames, encoder)[FrameRequest(np.arange(len(frames)))].inputs
