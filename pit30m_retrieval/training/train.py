"""Training an encoder on a frame table, from the start or from where it stopped."""

import logging
import math
import warnings
from pathlib import Path

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from pit30m_retrieval import ranks
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.module import FrameDataModule
from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.splits import training_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import Encoder, build_encoder, new_encoder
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
    resumed = None if overwrite else folder.find_unfinished()
    encoder = _starting_encoder(settings, resumed)
    frames.train.require_sensor(encoder.sensor)
    module = _build_module(encoder, frames.train, settings) if encoder.learns else None
    validator = Validator(frames, settings, output_dir)
    total_steps = _total_steps(module.source, settings) if module else 0
    supervisor = Supervisor(
        encoder, settings, folder, validator, total_steps, resumed and resumed["training"]
    )
    ranks.gather(None)  # no rank writes before all have looked at the folder
    trainer = _build_trainer(settings, output_dir, supervisor)

    sample = frame_sampler(encoder, frames.train, settings.loader, settings.seed)
    if resumed:
        log.info("Resuming %s at step %d of %d", folder.last, supervisor.state.step, total_steps)
    else:
        encoder.fit_start(sample)
        if module is None:
            encoder.fit_finish(sample)
        ranks.share_tensors(encoder.state_dict().values())
    if supervisor.state.validated_step is None:
        supervisor.validate(trainer)
    if ranks.rank() == 0:
        write_json(output_dir / "settings.json", settings.model_dump(mode="json"))
    if module and supervisor.share_done < 1:
        _fit(trainer, module, frames.train, range(supervisor.state.step, total_steps))
    for logger in trainer.loggers:
        logger.finalize("success")

    if module and ranks.rank() == 0:
        encoder.load_state_dict(read_checkpoint(folder.best)["state_dict"])
        encoder.fit_finish(sample)
        folder.save_best(encoder)
    ranks.gather(None)  # best.ckpt is final when any rank returns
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


def _fit(trainer: Trainer, module: RetrievalModule, frames: FrameTable, steps: range) -> None:
    settings, encoder, source = module.settings, module.encoder, module.source
    per_step, world_size = settings.trainer.accumulate_grad_batches, ranks.world_size()
    miner = None
    if settings.mining.hard_negatives:
        miner = HardNegativeMiner(
            encoder, frames, source, settings.mining, settings.loader, per_step, world_size
        )
    batches = range(steps.start * per_step, steps.stop * per_step)
    sampler = TupleSampler(source, settings.seed, batches, ranks.rank(), world_size, miner)
    data = FrameDataModule(frames, encoder, settings.loader, sampler, settings.augment)
    torch.manual_seed(hash((settings.seed, steps.start, ranks.rank())) % 2**32)
    with warnings.catch_warnings():
        # Lightning's advice is about its own settings, which our users do not see.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer.fit(module, data)


def _build_trainer(settings: TrainingSettings, output_dir: Path, supervisor: Supervisor) -> Trainer:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    several = ranks.world_size() > 1
    trainer = Trainer(
        accelerator=settings.trainer.device.type,
        devices=settings.trainer.devices,
        num_nodes=settings.trainer.num_nodes,
        strategy="ddp" if several else "auto",
        # `launch` has started the processes already, in the way torchrun does.
        plugins=[TorchElasticEnvironment() if several else LightningEnvironment()],
        precision=settings.trainer.precision,
        accumulate_grad_batches=settings.trainer.accumulate_grad_batches,
        max_epochs=1,
        callbacks=[supervisor],
        logger=_build_loggers(settings, output_dir),
        default_root_dir=output_dir,
        use_distributed_sampler=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    for logger in trainer.loggers:
        logger.log_hyperparams(settings.model_dump(mode="json"))
    return trainer


def _build_loggers(settings: TrainingSettings, output_dir: Path) -> list[Logger]:
    loggers: list[Logger] = [CSVLogger(output_dir, name="logs")]
    if settings.logger.name == "wandb":
        import_extra("wandb", "wandb")
        output_dir.mkdir(parents=True, exist_ok=True)
        options = settings.logger
        loggers.append(
            WandbLogger(
                output_dir.name, output_dir, project=options.project, offline=options.offline
            )
        )
    return loggers
