"""From a command line to a plain config, through Hydra."""

import importlib
import logging
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from pit30m_retrieval.cli.console import start_logging
from pit30m_retrieval.cli.launchers import prepare_launcher, submission_errors
from pit30m_retrieval.cli.overrides import protect_overrides
from pit30m_retrieval.cli.usage import CONF_DIR
from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)


class _PastHydra(BaseException):
    """Carries an error out of a job. Hydra adds a line of its own to any `Exception`."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def run_command(command: str, overrides: Sequence[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that we choose what is shown
    protected = protect_overrides(prepare_launcher(overrides))
    arguments, sys.argv = sys.argv, [sys.argv[0], *protected]
    try:
        with submission_errors():
            _run_jobs(command)
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error, command)) from None
    except yaml.YAMLError as error:
        raise UserError("a config is not valid YAML: " + " ".join(str(error).split())) from None
    finally:
        sys.argv = arguments


def compose(command: str, overrides: Sequence[str]) -> dict[str, Any]:
    """The config that these overrides give, inside a running command or outside one."""
    if GlobalHydra.instance().is_initialized():
        return _plain(hydra.compose(command, list(overrides)))
    with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        return _plain(hydra.compose(command, list(overrides)))


def typed_overrides() -> list[str]:
    """The overrides of the running job, without Hydra's own."""
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def _run_jobs(command: str) -> None:
    try:
        hydra.main(str(CONF_DIR), command.replace("-", "_"), version_base="1.3")(_run_job)()
    except _PastHydra as carrier:
        raise carrier.error from carrier.error.__cause__


def _run_job(config: DictConfig) -> None:
    start_logging()
    job = HydraConfig.get()
    try:
        values = _plain(config)
        if job.mode == RunMode.MULTIRUN:
            values["output_dir"] = job.runtime.output_dir
        importlib.import_module(f"pit30m_retrieval.cli.commands.{job.job.config_name}").run(values)
    except Exception as error:
        if job.mode != RunMode.MULTIRUN:
            raise _PastHydra(error) from None
        # Hydra shows only a sweep's first error, at its end, and never in a SLURM job's own log.
        log.error("job %s: %s", job.job.num, error, exc_info=not isinstance(error, UserError))
        raise


def _plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _explain(error: Exception, command: str) -> str:
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is not set; add {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        choices = ", ".join(option for option in error.options if not option.startswith("_"))
        return f"{group}={choice} is not known; choose from {choices}"
    if unknown := re.search(r"Could not override '([^']+)'", first_line):
        return (
            f"{unknown[1]} is not a setting of `{command}` with these choices; "
            f"`pit30m-retrieval {command} --cfg job` lists the settings"
        )
    return f"{first_line} (settings are written name=value; see `pit30m-retrieval {command} -h`)"
