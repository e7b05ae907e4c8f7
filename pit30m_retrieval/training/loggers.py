"""Where a run's figures go: a CSV file, and on request Weights & Biases."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.training.settings import LoggerSettings, TrainingSettings


@contextmanager
def open_loggers(settings: TrainingSettings, folder: Path, run_id: str) -> Iterator[list[Logger]]:
    """Only the first rank gets any. A resumed run keeps its `run_id`, and so its wandb page."""
    loggers: list[Logger] = []
    with ExitStack() as stack:
        if ranks.rank() == 0:
            loggers.append(CSVLogger(folder, name="logs"))
            if settings.logger.name == "wandb":
                loggers.append(stack.enter_context(_wandb(settings.logger, folder, run_id)))
        for logger in loggers:
            logger.log_hyperparams(settings.model_dump(mode="json"))
        yield loggers


@contextmanager
def _wandb(settings: LoggerSettings, folder: Path, run_id: str) -> Iterator[Logger]:
    wandb = import_extra("wandb", "wandb")
    folder.mkdir(parents=True, exist_ok=True)
    logger = WandbLogger(
        str(folder), folder, id=run_id, project=settings.project, offline=settings.offline
    )
    try:
        run = logger.experiment
    except wandb.Error as error:
        raise UserError(
            f"wandb did not start ({error}); run `wandb login`, or add logger.offline=true"
        ) from error
    with run:  # left open, the run would also take the figures of a sweep's next job
        yield logger
