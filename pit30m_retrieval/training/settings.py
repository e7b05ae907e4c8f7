"""The settings of a training run. `conf/train.yaml` says what each one means."""

from typing import Any, Literal

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datamodules.tuples import TupleRules
from pit30m_retrieval.distributed.launch import Hardware
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.training.mining import MiningSettings


class TrainerSettings(Hardware):
    max_epochs: PositiveInt = 20
    max_steps: NonNegativeInt | None = None
    max_minutes: PositiveFloat | None = None
    precision: Literal[32, "32-true", "16-mixed", "bf16-mixed"] = "32-true"
    accumulate_grad_batches: PositiveInt = 1
    log_every_steps: PositiveInt = 20
    save_every_steps: PositiveInt = 500


class OptimizerSettings(Settings):
    lr: PositiveFloat = 1e-3
    weight_decay: NonNegativeFloat = 0.0
    warmup_steps: NonNegativeInt = 0
    schedule: Literal["plateau", "cosine"] = "plateau"
    patience: PositiveInt = 3


class ValidationSettings(Settings):
    every_steps: PositiveInt = 2000
    max_queries: PositiveInt = 5000
    max_map_frames: PositiveInt = 50_000


class LoggerSettings(Settings):
    name: Literal["csv", "wandb"] = "csv"
    project: str = "pit30m-retrieval"
    offline: bool = False


class TrainingSettings(Settings):
    model: dict[str, Any]
    loss: dict[str, Any] = {"name": "triplet"}  # noqa: RUF012 (pydantic copies it)
    seed: NonNegativeInt = 0
    tuples: TupleRules = TupleRules()
    augment: Augmentation = Augmentation()
    mining: MiningSettings = MiningSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    trainer: TrainerSettings = TrainerSettings()
    validation: ValidationSettings = ValidationSettings()
    metrics: MetricSettings = MetricSettings()
    loader: LoaderSettings = LoaderSettings()
    logger: LoggerSettings = LoggerSettings()
