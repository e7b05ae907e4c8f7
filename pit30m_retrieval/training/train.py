"""Training an encoder on a frame table, from the start or from where it stopped."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer

from pit30m_retrieval.datamodules.datamodule import FrameDataModule
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.files import require_writable, write_json
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import Encoder, build_encoder
from pit30m_retrieval.settings import as_plain
from pit30m_retrieval.training.assembly import assemble, choose_frames, starting_encoder
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.run.loggers import open_loggers
from pit30m_retrieval.training.run.run_folder import RunFolder
from pit30m_retrieval.training.run.supervisor import Supervisor
from pit30m_retrieval.training.run.trainer import (
    build_callbacks,
    build_trainer,
    further_arguments,
    without_lightning_advice,
)
from pit30m_retrieval.training.settings import TrainingSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained(os.PathLike[str]):
    """As a path, it stands for `best`."""

    best: Path
    best_score: float
    best_step: int

    def __fspath__(self) -> str:
        return str(self.best)


def train(
    table: FrameTable,
    settings: TrainingSettings,
    output_dir: Path,
    overwrite: bool = False,
    on_start: Callable[[], None] = lambda: None,
    split: str | None = None,
) -> Trained:
    """Write `best.ckpt` and `last.ckpt`. All ranks call this.

    The first rank calls `on_start` once the settings are accepted and the folder is this run's.
    """
    arguments, callbacks = further_arguments(settings), build_callbacks(settings)
    frames = choose_frames(table, settings, split)
    folder = RunFolder(output_dir, settings, frames)
    resumed = folder.find_unfinished(overwrite)
    encoder = (
        _resumed_encoder(settings, resumed) if resumed else starting_encoder(settings, frames.train)
    )
    module, data = assemble(encoder.to(settings.trainer.device), frames, settings)
    total_steps = math.ceil(settings.trainer.max_epochs * module.steps_per_epoch)
    if data and settings.trainer.max_steps is not None:
        total_steps = settings.trainer.max_steps
    saved = resumed["training"] if resumed else None
    supervisor = Supervisor(module, folder, callbacks, total_steps, saved)
    supervisor.users_state()
    state = supervisor.state
    require_writable(output_dir)
    folder.remove_leftovers()
    ranks.barrier()  # no rank writes before all have looked at the folder

    with without_lightning_advice(), open_loggers(settings, output_dir, folder.run_id) as loggers:
        trainer = build_trainer(supervisor, loggers, arguments)
        if resumed:
            log.info("Resuming %s at step %d of %d", folder.last, state.step, total_steps)
        if saved and "ranks" not in saved and folder.best.exists():
            _score_best_anew(module, folder)
        if supervisor.validation_is_due:
            module.validate()
            supervisor.keep_validation(trainer)
        if ranks.rank() == 0:
            write_json(output_dir / "settings.json", as_plain(settings))
            on_start()
        if data and not supervisor.is_finished:
            _fit(trainer, data, supervisor)

    ranks.barrier()  # best.ckpt is final when any rank returns
    folder.remove_leftovers()
    assert state.best_score is not None
    return Trained(folder.best, state.best_score, state.best_step)


def _resumed_encoder(settings: TrainingSettings, checkpoint: dict[str, Any]) -> Encoder:
    encoder = build_encoder(settings.model)  # not from the file, whose model could name code
    encoder.load_state_dict(checkpoint["state_dict"])
    return encoder


def _score_best_anew(module: RetrievalModule, folder: RunFolder) -> None:
    """Version 0.1 validated on a thinned map and before whitening, so its score is not ours."""
    best = _resumed_encoder(module.settings, read_checkpoint(folder.best))
    best = module.finished(best.to(module.encoder.device))
    module.state.best_score = module.validator(best, folder.scratch)["score"]
    folder.save_best(best)


def _fit(trainer: Trainer, data: FrameDataModule, supervisor: Supervisor) -> None:
    per_step = trainer.accumulate_grad_batches
    data.batches = range(supervisor.state.step * per_step, supervisor.total_steps * per_step)
    with supervisor.signals.holding():
        try:
            trainer.fit(supervisor.module, data)
        except SystemExit as stop:  # Lightning turns Ctrl-C into exit code 1
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
