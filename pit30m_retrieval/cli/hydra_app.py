"""From a command line to a plain config, through Hydra."""

import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pit30m_retrieval.cli.console import start_logging
from pit30m_retrieval.cli.overrides import protect_overrides
from pit30m_retrieval.cli.usage import CONF_DIR
from pit30m_retrieval.errors import UserError


def run_command(command: str, overrides: Sequence[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that we choose what is shown
    arguments, sys.argv = sys.argv, [sys.argv[0], *protect_overrides(overrides)]
    try:
        hydra.main(str(CONF_DIR), command, version_base="1.3")(_run_job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error, command)) from None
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
    return list(HydraConfig.get().overrides.task)


def _run_job(config: DictConfig) -> None:
    start_logging()
    job = HydraConfig.get()
    values = _plain(config)
    if job.mode == RunMode.MULTIRUN:
        values["output_dir"] = job.runtime.output_dir
    importlib.import_module(f"pit30m_retrieval.cli.commands.{job.job.config_name}").run(values)


def _plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def _explain(error: Exception, command: str) -> str:
    first_line = str(error).strip().splitlines()[0]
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
