"""From a frame table and the settings to a LightningModule and its datamodule."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from pit30m_retrieval.datamodules.datamodule import FrameDataModule
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.datamodules.views.source import ViewSource, sample_readings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import (
    TrainingFrames,
    map_frames,
    require_positions,
    training_frames,
)
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import Encoder, build_encoder, new_encoder
from pit30m_retrieval.models.layers.whitening import Whitening
from pit30m_retrieval.settings import as_plain
from pit30m_retrieval.targets import takes
from pit30m_retrieval.training.loss import build_loss
from pit30m_retrieval.training.mining import HardNegativeMiner
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.validation import Validator

_SIZE_PROBE_FRAMES = 8  # a few, in case the first cannot be read


def choose_frames(
    table: FrameTable, settings: TrainingSettings, split: str | None
) -> TrainingFrames:
    if settings.train_on == "train":
        return training_frames(table, settings.validation.held_back)
    frames = map_frames(table, split)
    return TrainingFrames(frames, frames, frames)  # validation takes views of the last


def starting_encoder(settings: TrainingSettings, frames: FrameTable) -> Encoder:
    if settings.init_from is None:
        encoder = new_encoder(settings.model, settings.seed)
        encoder.fit_preprocess(sample_readings(frames, encoder.sensor))
        return encoder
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
    require_positions(frames.train, "training frames")
    views = None
    if settings.views.enabled:
        views = ViewSource(frames.train, encoder.sensor, settings.views)
    sample = frame_sampler(encoder, frames.train, settings.loader, settings.seed)
    with torch.random.fork_rng(devices=[]):  # a loss's own parameters follow the seed too
        torch.manual_seed(settings.seed)
        loss = build_loss(settings.loss)
        if encoder.learns and hasattr(loss, "prepare"):
            size = encoder.embed(next(sample(_SIZE_PROBE_FRAMES))).shape[1]
            step_m = views.step_m if views else settings.tuples.positive_radius_m
            scale = {"step_m": step_m} if takes(loss.prepare, "step_m") else {}
            loss = loss.prepare(frames.train, size, **scale) or loss
    source = _tuple_source(loss, frames, settings) if encoder.learns else None
    validator = Validator(frames, settings, encoder.sensor)
    module = RetrievalModule(encoder, loss, source, validator, sample, settings)
    if source is None:
        return module, None
    # Only a running Trainer can make these two for good, which is after the first validation.
    # Both are cheap, so they are tried now, and wrong settings are refused at once.
    module.configure_optimizers()
    make_miner = None
    if settings.mining.hard_negatives:
        make_miner = partial(
            HardNegativeMiner, encoder, frames.train, source, settings.mining, settings.loader
        )
        make_miner(settings.trainer.accumulate_grad_batches, ranks.world_size())
    return module.train(), FrameDataModule(
        frames.train,
        encoder,
        source,
        settings.loader,
        views or settings.augment,
        settings.seed,
        make_miner,
    )


def _tuple_source(loss: Any, frames: TrainingFrames, settings: TrainingSettings) -> TupleSource:
    rules = settings.tuples
    name = settings.loss.get("name") if isinstance(settings.loss, Mapping) else as_plain(loss)
    if rules.positives == 0 and getattr(loss, "needs_positives", False):
        raise UserError(f"loss={name} finds no positive with tuples.positives=0")
    is_alone = rules.per_batch == 1 and rules.positives > 0
    if rules.negatives == 0 and (getattr(loss, "needs_negatives", False) or is_alone):
        raise UserError(f"loss={name} finds no negative with tuples.negatives=0")
    return TupleSource(frames.train, rules, getattr(loss, "needs_extra_negative", False))
