"""Training an encoder on a frame table, from the start or from where it stopped."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from pit30m_retrieval.datamodules.datamodule import FrameDataModule
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.splits import training_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import Encoder, build_encoder, new_encoder, runs_code
from pit30m_retrieval.training.loggers import open_loggers
from pit30m_retrieval.training.loss import build_loss
from pit30m_retrieval.training.mining import HardNegativeMiner
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.run_folder import RunFolder
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.supervisor import Supervisor
from pit30m_retrieval.training.validation import Validator

log = logging.getLogger(__name__)


def train(
    table: FrameTable, settings: TrainingSettings, output_dir: Path, overwrite: bool = False
) -> Path:
    """Write `best.ckpt` and `last.ckpt`, and return the former. All ranks call this."""
    frames = training_frames(table)
    folder = RunFolder(output_dir, settings, frames.train)
    resumed = folder.find_unfinished(overwrite)
    encoder = _starting_encoder(settings, resumed)
    frames.train.require_sensor(encoder.sensor)
    module = _build_module(encoder, frames.train, settings) if encoder.learns else None
    validator = Validator(frames, settings, folder.scratch)
    total_steps = _total_steps(module.source, settings) if module else 0
    supervisor = Supervisor(
        encoder, settings, folder, validator, total_steps, resumed and resumed["training"]
    )
    data = module and _build_data(module, frames.train, range(supervisor.state.step, total_steps))
    output_dir.mkdir(parents=True, exist_ok=True)  # fail now if it cannot be written
    folder.remove_leftovers()
    ranks.gather(None)  # no rank writes before all have looked at the folder

    sample = frame_sampler(encoder, frames.train, settings.loader, settings.seed)
    with _without_lightning_advice(), open_loggers(settings, output_dir, folder.run_id) as loggers:
        trainer = _build_trainer(supervisor, loggers)
        if resumed:
            step = supervisor.state.step
            log.info("Resuming %s at step %d of %d", folder.last, step, total_steps)
        else:
            encoder.fit_start(sample)
            if module is None:
                encoder.fit_finish(sample)
            ranks.share_tensors(encoder.state_dict().values())
        if supervisor.validation_is_due:
            supervisor.validate(trainer)
        if ranks.rank() == 0:
            write_json(output_dir / "settings.json", settings.model_dump(mode="json"))
        if module and data and supervisor.share_done < 1:
            _fit(trainer, module, data, supervisor)

    if module and ranks.rank() == 0:
        encoder.load_state_dict(read_checkpoint(folder.best)["state_dict"])
        encoder.to(settings.trainer.device).fit_finish(sample)  # Lightning left it on the CPU
        folder.save_best(encoder)
    ranks.gather(None)  # best.ckpt is final when any rank returns
    folder.remove_leftovers()
    log.info("The best validation was at step %d: %s", supervisor.state.best_step, folder.best)
    return folder.best


def _starting_encoder(settings: TrainingSettings, resumed: dict | None) -> Encoder:
    if resumed:
        encoder = build_encoder(settings.model)
        encoder.load_state_dict(resumed["state_dict"])
    else:
        encoder = new_encoder(settings.model, settings.seed)
    return encoder.to(settings.trainer.device).train()


def _build_module(
    encoder: Encoder, frames: FrameTable, settings: TrainingSettings
) -> RetrievalModule:
    loss = build_loss(settings.loss)
    if settings.tuples.negatives == 0 and (loss.needs_negatives or settings.tuples.per_batch == 1):
        raise UserError(f"loss={settings.loss['name']} finds no negative with tuples.negatives=0")
    source = TupleSource(frames, settings.tuples, loss.needs_extra_negative)
    return RetrievalModule(encoder, loss, source, settings)


def _total_steps(source: TupleSource, settings: TrainingSettings) -> int:
    if settings.trainer.max_steps is not None:
        return settings.trainer.max_steps
    batches_per_step = settings.trainer.accumulate_grad_batches * ranks.world_size()
    anchors_per_step = batches_per_step * settings.tuples.per_batch
    return math.ceil(settings.trainer.max_epochs * len(source.anchors) / anchors_per_step)


def _build_data(module: RetrievalModule, frames: FrameTable, steps: range) -> FrameDataModule:
    settings, encoder, source = module.settings, module.encoder, module.source
    per_step, world_size = settings.trainer.accumulate_grad_batches, ranks.world_size()
    miner = None
    if settings.mining.hard_negatives:
        miner = HardNegativeMiner(
            encoder, frames, source, settings.mining, settings.loader, per_step, world_size
        )
    batches = range(steps.start * per_step, steps.stop * per_step)
    sampler = TupleSampler(source, settings.seed, batches, ranks.rank(), world_size, miner)
    # Ranks mine together, so each must read equally far ahead, whatever cores its node has.
    workers = ranks.from_first_rank(settings.loader.worker_count)
    loader = settings.loader.model_copy(update={"workers": workers})
    return FrameDataModule(frames, encoder, loader, sampler, settings.augment)


def _fit(
    trainer: Trainer, module: RetrievalModule, data: FrameDataModule, supervisor: Supervisor
) -> None:
    with supervisor.signals.holding():
        try:
            trainer.fit(module, data)
        except SystemExit as stop:  # Lightning turns Ctrl-C into exit code 1
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _build_trainer(supervisor: Supervisor, loggers: list[Logger]) -> Trainer:
    settings = supervisor.settings.trainer
    strategy: DDPStrategy | str = "auto"
    if ranks.world_size() > 1:
        strategy = DDPStrategy(
            # Lightning picks by local rank, but SLURM may show each task its own GPU only.
            parallel_devices=[settings.device] * settings.devices,
            # A user's network may hold layers that it never runs.
            find_unused_parameters=runs_code(supervisor.settings.model),
        )
    return Trainer(
        accelerator=settings.device.type,
        devices=1,  # of this process
        num_nodes=settings.num_nodes,
        strategy=strategy,
        # `launch` has started the processes already, in the way torchrun does.
        plugins=[LightningEnvironment() if strategy == "auto" else TorchElasticEnvironment()],
        precision=settings.precision,
        accumulate_grad_batches=settings.accumulate_grad_batches,
        max_epochs=1,
        callbacks=[supervisor],
        logger=loggers or False,
        default_root_dir=supervisor.folder.path,
        use_distributed_sampler=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


@contextmanager
def _without_lightning_advice() -> Iterator[None]:
    """It is about Lightning's own settings, which our users do not see."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield
