"""Where a run's metrics go: a CSV file, and the loggers that the user adds."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError, check_choice, import_extra
from pit30m_retrieval.report.settings import LoggerSettings
from pit30m_retrieval.settings import as_plain
from pit30m_retrieval.targets import TARGET, instantiate
from pit30m_retrieval.training.run.interruption import before_requeue
from pit30m_retrieval.training.settings import TrainingSettings

log = logging.getLogger(__name__)


@contextmanager
def open_loggers(settings: TrainingSettings, folder: Path, run_id: str) -> Iterator[list[Logger]]:
    """Only the first rank gets any. A resumed run keeps its `run_id`, and so its wandb page."""
    loggers: list[Logger] = []
    with ExitStack() as stack:
        if ranks.rank() == 0:
            loggers.append(CSVLogger(folder, name="logs"))
            name, options, own = _choices(settings.logger)
            if name == "wandb":
                loggers.append(stack.enter_context(_wandb(options, folder, run_id)))
            elif name == "tensorboard":
                import_extra("tensorboard", "tensorboard")
                loggers.append(TensorBoardLogger(folder, name, run_id, default_hp_metric=False))
            loggers += own
        for logger in loggers:
            logger.log_hyperparams(as_plain(settings))
        yield loggers
        for logger in loggers:
            logger.save()


def _choices(spec: Any) -> tuple[str, LoggerSettings, list[Logger]]:
    """The name of one of our loggers, its settings, and the user's own loggers."""
    values: dict[str, Any] = {}
    if not isinstance(spec, Mapping):
        own = list(spec) if isinstance(spec, Sequence) else [spec]
    elif spec.get(TARGET):  # `name: csv` is our default, and no argument of that class
        own = [{key: value for key, value in spec.items() if (key, value) != ("name", "csv")}]
    else:
        values = {key: value for key, value in spec.items() if key in LoggerSettings.model_fields}
        others = {key: value for key, value in spec.items() if key not in values}
        LoggerSettings.parse(
            {k: v for k, v in others.items() if not isinstance(v, Mapping)}, "logger"
        )
        own = list(others.values())
    check_choice("logger", name := values.pop("name", "csv"), ("csv", "tensorboard", "wandb"))
    loggers = instantiate(own, "logger")
    if wrong := [one for one in loggers if not isinstance(one, Logger)]:
        raise UserError(f"logger: {as_plain(wrong[0])} is not a pytorch_lightning.loggers.Logger")
    return name, LoggerSettings.parse(values, "logger"), loggers


@contextmanager
def _wandb(settings: LoggerSettings, folder: Path, run_id: str) -> Iterator[Logger]:
    wandb = import_extra("wandb", "wandb")
    folder.mkdir(parents=True, exist_ok=True)
    logger = _PreemptibleWandb(
        str(folder), folder, id=run_id, project=settings.project, offline=settings.offline
    )
    try:
        run = logger.experiment
    except wandb.Error as error:
        raise UserError(
            f"wandb did not start ({error}); run `wandb login`, or add logger.offline=true"
        ) from error
    exit_code = 1
    try:
        with before_requeue(run.mark_preempting):
            yield logger
        exit_code = 0
    finally:
        try:
            run.finish(exit_code)  # left open, it would also take the figures of a sweep's next job
        except Exception as error:  # which must not hide why the run ends
            log.warning("wandb could not finish its run: %s", error)
            with suppress(Exception):
                wandb.teardown()  # or it fails again when Python exits


class _PreemptibleWandb(WandbLogger):
    """SLURM's SIGTERM also ends wandb's helper process, while training has yet to be requeued."""

    _has_helper = True

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        try:
            if self._has_helper:
                super().log_metrics(metrics, step)
        except ConnectionError:
            log.warning("wandb's process has ended, so further metrics go to the CSV file alone")
            self._has_helper = False
