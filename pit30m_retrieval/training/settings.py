"""The settings of a training run. `conf/train.yaml` holds their defaults and meanings."""

from typing import Any, Literal

from pydantic import ConfigDict, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datamodules.tuples import TupleRules
from pit30m_retrieval.datamodules.views.source import ViewSettings
from pit30m_retrieval.distributed.launch import Hardware
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.settings import FROM_CONF, Settings, UserPath
from pit30m_retrieval.training.mining import MiningSettings


class TrainerSettings(Hardware, conf="train.trainer"):
    """Any further setting is an argument of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")

    max_epochs: PositiveInt = FROM_CONF
    max_steps: NonNegativeInt | None = FROM_CONF
    max_minutes: PositiveFloat | None = FROM_CONF
    precision: Literal[32, "32-true", "16-mixed", "bf16-mixed", "auto"] = FROM_CONF
    tf32: bool = FROM_CONF
    benchmark: bool | None = FROM_CONF
    compile: bool = FROM_CONF
    sync_batchnorm: bool = FROM_CONF
    accumulate_grad_batches: PositiveInt = FROM_CONF
    gradient_clip_val: NonNegativeFloat | None = FROM_CONF
    log_every_steps: PositiveInt = FROM_CONF
    save_every_steps: PositiveInt = FROM_CONF
    fast_dev_run: bool | NonNegativeInt = FROM_CONF


class OptimizerSettings(Settings, conf="train.optimizer"):
    """Any further setting is `_target_`, or an argument of the optimizer."""

    model_config = ConfigDict(extra="allow")

    lr: PositiveFloat = FROM_CONF
    weight_decay: NonNegativeFloat = FROM_CONF
    warmup_steps: NonNegativeInt = FROM_CONF
    schedule: Literal["plateau", "cosine"] = FROM_CONF
    patience: PositiveInt = FROM_CONF
    patience_epochs: NonNegativeFloat = FROM_CONF
    max_cuts: NonNegativeInt = FROM_CONF


class ValidationSettings(Settings, conf="train.validation"):
    every_steps: PositiveInt = FROM_CONF
    max_queries: PositiveInt = FROM_CONF
    max_map_frames: PositiveInt = FROM_CONF
    held_back: Literal["frames", "trips"] = FROM_CONF


class TrainingSettings(Settings, conf="train"):
    """From Python, the loss, the callbacks and the loggers may also be objects."""

    model: dict[str, Any]
    train_on: Literal["train", "map"] = FROM_CONF
    init_from: UserPath | None = FROM_CONF
    trust_code: bool = written_values("_run")["trust_code"]
    loss: Any = {"name": "triplet"}  # noqa: RUF012 (pydantic copies it)
    seed: NonNegativeInt = FROM_CONF
    tuples: TupleRules = TupleRules()
    augment: Augmentation = Augmentation()
    views: ViewSettings = ViewSettings()
    mining: MiningSettings = MiningSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    scheduler: dict[str, Any] = FROM_CONF
    trainer: TrainerSettings = TrainerSettings()
    validation: ValidationSettings = ValidationSettings()
    metrics: MetricSettings = MetricSettings()
    loader: LoaderSettings = LoaderSettings()
    callbacks: dict[str, Any] | list[Any] | None = FROM_CONF
    logger: Any = {"name": "csv"}  # noqa: RUF012
