"""What the commands that run an encoder have in common."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import AfterValidator, NonNegativeInt

from pit30m_retrieval.cli.console import start_logging
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import Hardware, launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import Encoder, new_encoder
from pit30m_retrieval.settings import Settings

log = logging.getLogger(__name__)

UserPath = Annotated[Path, AfterValidator(Path.expanduser)]


class InferenceJob(Settings):
    data: DataSource
    output_dir: UserPath
    loader: LoaderSettings
    trainer: Hardware
    trust_code: bool


class EncoderJob(InferenceJob):
    checkpoint: UserPath | None
    model: dict[str, Any] | None = None
    seed: NonNegativeInt

    def require_one_of(self, *names: str) -> None:
        if sum(bool(getattr(self, name)) for name in names) != 1:
            raise UserError(f"give exactly one of {', '.join(f'{name}=' for name in names)}")

    def make_encoder(self, map_frames: FrameTable) -> Encoder:
        return load_or_fit_encoder(
            self.checkpoint,
            self.model,
            map_frames,
            self.loader,
            self.trainer.device,
            self.seed,
            self.trust_code,
        )


def load_or_fit_encoder(
    checkpoint: Path | None,
    model: dict[str, Any] | None,
    map_frames: FrameTable,
    loader: LoaderSettings,
    device: torch.device,
    seed: int,
    trust_code: bool,
) -> Encoder:
    """The checkpoint's encoder, or a new one that fits what it needs on the map."""
    if checkpoint:
        return load_encoder(checkpoint, trust_code).to(device)
    assert model is not None
    encoder = new_encoder(model, seed).to(device).eval()
    map_frames.require_sensor(encoder.sensor)
    if encoder.learns:
        log.warning("%s is not trained; pass checkpoint= to use one that is", encoder.name)
    sample = frame_sampler(encoder, map_frames, loader, seed)
    encoder.fit_start(sample)
    encoder.fit_finish(sample)
    ranks.share_tensors(encoder.state_dict().values())  # a fit on a GPU does not repeat exactly
    return encoder


def run_on_ranks(work: Callable[[Any], None], job: Settings, hardware: Hardware) -> None:
    launch(partial(_with_logging, work, job), hardware)


def _with_logging(work: Callable[[Any], None], job: Settings) -> None:
    start_logging()
    work(job)
