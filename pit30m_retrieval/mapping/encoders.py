"""The encoder that makes a map: one from a checkpoint, or a new one fitted on the map."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datamodules.views.source import sample_readings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import Encoder, new_encoder
from pit30m_retrieval.settings import UserPath

log = logging.getLogger(__name__)

Checkpoint = UserPath | Encoder  # from Python it may be loaded already


def load_or_fit_encoder(
    checkpoint: Path | Encoder | None,
    model: Mapping[str, Any] | None,
    map_frames: FrameTable,
    loader: LoaderSettings,
    device: torch.device,
    seed: int,
    trust_code: bool,
) -> Encoder:
    """An encoder that is given as an object stays on its own device."""
    if isinstance(checkpoint, Encoder):
        return checkpoint
    if checkpoint:
        return load_encoder(checkpoint, trust_code).to(device)
    assert model is not None
    encoder = new_encoder(model, seed).to(device).eval()
    map_frames.require_sensor(encoder.sensor)
    encoder.fit_preprocess(sample_readings(map_frames, encoder.sensor))
    if encoder.learns:
        log.warning("%s is not trained; pass checkpoint= to use one that is", encoder.name)
    sample = frame_sampler(encoder, map_frames, loader, seed)
    encoder.fit_start(sample)
    encoder.fit_finish(sample)
    ranks.share_tensors(encoder.state_dict().values())  # a fit on a GPU does not repeat exactly
    return encoder
