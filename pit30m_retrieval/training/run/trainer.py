"""Lightning's Trainer, with the user's callbacks and arguments beside ours."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.deployment.precision import has_bfloat16
from pit30m_retrieval.models.encoder import runs_code
from pit30m_retrieval.settings import as_plain
from pit30m_retrieval.targets import instantiate, takes
from pit30m_retrieval.training.run.supervisor import Supervisor
from pit30m_retrieval.training.settings import TrainingSettings

_OWN_TRAINER = "your own Trainer with `lightning_modules`"
# Arguments that would undo exact resuming or our launcher, and what serves in their place.
_INSTEAD = {
    **dict.fromkeys(("val_check_interval", "check_val_every_n_epoch"), "validation.every_steps"),
    **dict.fromkeys(("limit_val_batches", "num_sanity_val_steps"), "validation.max_queries"),
    **dict.fromkeys(("limit_train_batches", "min_epochs"), "trainer.max_steps"),
    "log_every_n_steps": "trainer.log_every_steps",
    "default_root_dir": "output_dir",
    "callbacks": "callbacks.NAME._target_",
    "logger": "logger",
    **dict.fromkeys(
        ("strategy", "plugins", "overfit_batches", "enable_checkpointing", "barebones"),
        _OWN_TRAINER,
    ),
    **dict.fromkeys(("use_distributed_sampler", "reload_dataloaders_every_n_epochs"), _OWN_TRAINER),
}


def build_callbacks(settings: TrainingSettings) -> list[Callback]:
    given = settings.callbacks or {}
    callbacks = []
    for name, spec in given.items() if isinstance(given, Mapping) else enumerate(given):
        if (callback := instantiate(spec, f"callbacks.{name}")) is None:
            continue
        if not isinstance(callback, Callback):
            raise UserError(
                f"callbacks.{name} is {as_plain(callback)}, not a pytorch_lightning.Callback; "
                f"give callbacks.{name}._target_=, and import its base from pytorch_lightning"
            )
        callbacks.append(callback)
    return callbacks


def further_arguments(settings: TrainingSettings) -> dict[str, Any]:
    arguments = settings.trainer.model_extra or {}
    for name in arguments:
        if name in _INSTEAD:
            raise UserError(f"trainer.{name} is set by `train` itself; use {_INSTEAD[name]}")
        if not takes(Trainer.__init__, name):
            raise UserError(f"trainer.{name} is not a setting, nor an argument of a Trainer")
    return {name: instantiate(value, f"trainer.{name}") for name, value in arguments.items()}


def build_trainer(
    supervisor: Supervisor, loggers: list[Logger], arguments: dict[str, Any]
) -> Trainer:
    settings = supervisor.settings.trainer
    strategy: DDPStrategy | str = "auto"
    if ranks.world_size() > 1:
        if settings.sync_batchnorm and settings.device.type == "cpu":
            raise UserError("torch shares batch norm among GPUs only; drop trainer.sync_batchnorm")
        strategy = DDPStrategy(
            # Lightning picks by local rank, but SLURM may show each task its own GPU only.
            parallel_devices=[settings.device] * settings.devices,
            # A user's network may hold layers that it never runs.
            find_unused_parameters=runs_code(supervisor.settings.model),
        )
    fastest: Any = "bf16-mixed" if has_bfloat16(settings.device) else "32-true"
    has_bar = any(isinstance(callback, ProgressBar) for callback in supervisor.callbacks)
    quiet: dict[str, Any] = {"enable_progress_bar": has_bar, "enable_model_summary": False}
    try:
        trainer = Trainer(
            accelerator=settings.device.type,
            devices=1,  # of this process
            num_nodes=settings.num_nodes,
            strategy=strategy,
            # `launch` has started the processes already, in the way torchrun does.
            plugins=[LightningEnvironment() if strategy == "auto" else TorchElasticEnvironment()],
            precision=fastest if settings.precision == "auto" else settings.precision,
            benchmark=settings.benchmark,
            sync_batchnorm=settings.sync_batchnorm and ranks.world_size() > 1,
            accumulate_grad_batches=settings.accumulate_grad_batches,
            gradient_clip_val=settings.gradient_clip_val,
            max_epochs=1,
            max_steps=supervisor.total_steps,
            val_check_interval=1,  # the supervisor skips the validations that are not due
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            log_every_n_steps=settings.log_every_steps,
            callbacks=[*supervisor.callbacks, supervisor],
            logger=loggers or False,
            default_root_dir=supervisor.folder.path,
            use_distributed_sampler=False,
            **quiet | arguments,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise UserError(f"trainer: {' '.join(str(error).split())}") from error
    profiler: Any = trainer.profiler  # type: ignore[attr-defined]
    if "profiler" in arguments:  # its summary would go to Lightning's log, which is muted
        profiler.filename = profiler.filename or "profile"
        profiler.dirpath = profiler.dirpath or supervisor.folder.path
    return trainer


@contextmanager
def without_lightning_advice() -> Iterator[None]:
    """It is about Lightning's own settings, which `train` has chosen."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            # DDP's false alarm at a 1 x 1 convolution, whose two layouts are the same in memory.
            warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
