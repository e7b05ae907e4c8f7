"""From a frame table and the settings to a LightningModule and its datamodule."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from pit30m_retrieval.datamodules.datamodule import FrameDataModule
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import TrainingFrames
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import Encoder, build_encoder, new_encoder
from pit30m_retrieval.models.layers.whitening import Whitening
from pit30m_retrieval.settings import as_plain
from pit30m_retrieval.training.loss import build_loss
from pit30m_retrieval.training.mining import HardNegativeMiner
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.validation import Validator

_SIZE_PROBE_FRAMES = 8  # a few, in case the first cannot be read


def starting_encoder(settings: TrainingSettings) -> Encoder:
    if settings.init_from is None:
        return new_encoder(settings.model, settings.seed)
    weights = read_checkpoint(settings.init_from)["state_dict"]
    encoder = build_encoder(settings.model)
    whitenings = {n: one for n, one in encoder.named_modules() if isinstance(one, Whitening)}
    if encoder.learns:  # a whitening suits the weights that it was fitted for, and is fitted anew
        unfitted = {
            f"{n}.{k}": v for n, one in whitenings.items() for k, v in one.state_dict().items()
        }
        weights = weights | unfitted
    try:
        encoder.load_state_dict(weights)
    except RuntimeError as error:
        reason = str(error).splitlines()[1].strip()[:160]
        raise UserError(
            f"init_from={settings.init_from} does not fit model={encoder.name} ({reason}); "
            "leave out model= and experiment= to take the checkpoint's own model"
        ) from error
    return encoder


def assemble(
    encoder: Encoder, frames: TrainingFrames, settings: TrainingSettings
) -> tuple[RetrievalModule, FrameDataModule | None]:
    """An encoder with nothing to learn gets no datamodule. Wrong settings are refused here."""
    frames.train.require_sensor(encoder.sensor)
    sample = frame_sampler(encoder, frames.train, settings.loader, settings.seed)
    with torch.random.fork_rng(devices=[]):  # a loss's own parameters follow the seed too
        torch.manual_seed(settings.seed)
        loss = build_loss(settings.loss)
        if encoder.learns and hasattr(loss, "prepare"):
            size = encoder.embed(next(sample(_SIZE_PROBE_FRAMES))).shape[1]
            loss = loss.prepare(frames.train, size) or loss
    source = _tuple_source(loss, frames, settings) if encoder.learns else None
    module = RetrievalModule(encoder, loss, source, Validator(frames, settings), sample, settings)
    if source is None:
        return module, None
    module.configure_optimizers()
    make_miner = None
    if settings.mining.hard_negatives:
        make_miner = partial(
            HardNegativeMiner, encoder, frames.train, source, settings.mining, settings.loader
        )
        make_miner(settings.trainer.accumulate_grad_batches, ranks.world_size())
    return module.train(), FrameDataModule(
        frames.train, encoder, source, settings.loader, settings.augment, settings.seed, make_miner
    )


def _tuple_source(loss: Any, frames: TrainingFrames, settings: TrainingSettings) -> TupleSource:
    rules = settings.tuples
    if rules.negatives == 0 and (getattr(loss, "needs_negatives", False) or rules.per_batch == 1):
        name = settings.loss.get("name") if isinstance(settings.loss, Mapping) else as_plain(loss)
        raise UserError(f"loss={name} finds no negative with tuples.negatives=0")
    return TupleSource(frames.train, rules, getattr(loss, "needs_extra_negative", False))
