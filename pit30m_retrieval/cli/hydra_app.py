"""From a command line to a plain config, through Hydra."""

import importlib
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from pit30m_retrieval.cli.launchers import prepare_launcher, submission_errors
from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.config.composing import explained_errors, plain_config
from pit30m_retrieval.config.overrides import protect_overrides
from pit30m_retrieval.console import start_logging
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import explain_full_disk
from pit30m_retrieval.settings import expand_home

log = logging.getLogger(__name__)


class _PastHydra(BaseException):
    """Carries an error out of a job. Hydra adds a line of its own to any `Exception`."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _sweep_folder(output_dir: object) -> str:
    if not isinstance(output_dir, str):
        raise UserError("a sweep needs a folder for its jobs; add output_dir=...")
    return str(expand_home(Path(output_dir)))


# On import, as a job on a cluster resolves it again, and runs none of `run_command`.
OmegaConf.register_new_resolver("sweep_folder", _sweep_folder, replace=True)


def run_command(command: str, overrides: Sequence[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that we choose what is shown
    protected = protect_overrides(prepare_launcher(_with_ros_args(overrides)))
    arguments, sys.argv = sys.argv, [sys.argv[0], *protected]
    try:
        with explained_errors(command), submission_errors():
            _run_jobs(command)
    finally:
        sys.argv = arguments


def _with_ros_args(words: Sequence[str]) -> list[str]:
    """`ros2 launch` adds `--ros-args` to a node's command. They reach to `--`, or to the end."""
    if "--ros-args" not in words:
        return list(words)
    start = words.index("--ros-args")
    end = words.index("--", start) if "--" in words[start:] else len(words)
    quoted = (QuotedString(word, Quote.single).with_quotes() for word in words[start + 1 : end])
    return [*words[:start], f"ros_args=[{','.join(quoted)}]", *words[end + 1 :]]


def typed_overrides() -> list[str]:
    """The overrides of the running job, without Hydra's own."""
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def _run_jobs(command: str) -> None:
    try:
        hydra.main(str(CONF_DIR), command.replace("-", "_"), version_base="1.3")(_run_job)()
    except _PastHydra as carrier:
        raise carrier.error from carrier.error.__cause__


def _run_job(config: DictConfig) -> Any:
    """What a command returns goes to Hydra's sweeper."""
    start_logging()
    job = HydraConfig.get()
    try:
        values = plain_config(config)
        if job.mode == RunMode.MULTIRUN:
            values["output_dir"] = job.runtime.output_dir
        command = importlib.import_module(f"pit30m_retrieval.cli.commands.{job.job.config_name}")
        with explain_full_disk(Path(str(values.get("output_dir") or "."))):
            return command.run(values)
    except Exception as error:
        if job.mode != RunMode.MULTIRUN:
            raise _PastHydra(error) from None
        # Hydra shows only a sweep's first error, at its end, and never in a SLURM job's own log.
        log.error("job %s: %s", job.job.num, error, exc_info=not isinstance(error, UserError))
        raise
