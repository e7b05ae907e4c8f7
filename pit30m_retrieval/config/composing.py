"""A command's whole config, from its defaults, a preset, and what the user has set."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from pit30m_retrieval.conf_folder import CONF_DIR, group_choices
from pit30m_retrieval.config.overrides import protect_overrides
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.settings import flatten

# The setting by which each group of `conf` names its choice.
_CHOICE_KEYS = {
    "data": "reader",
    "experiment": "name",
    "logger": "name",
    "loss": "name",
    "model": "name",
    "refine": "method",
    "search": "mode",
}


@dataclass(frozen=True)
class Request:
    """What a user has set: overrides as on the command line, and values from Python."""

    command: str
    overrides: Sequence[str] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_python(cls, command: str, overrides: Sequence[str], values: Mapping[str, Any]) -> Self:
        """A name chooses from a group, as does a dict that holds the group's naming key."""
        choices, rest = [], {}
        for name, value in values.items():
            if name in _CHOICE_KEYS and isinstance(value, str):
                choices.append(f"{name}={value}")
            elif name not in _CHOICE_KEYS or value is not None:
                rest[name] = value
            if name in _CHOICE_KEYS and isinstance(value, Mapping):
                chosen = value.get(_CHOICE_KEYS[name])
                choices += [f"{name}={chosen}"] * (chosen in group_choices(name))
        typed = [overrides] if isinstance(overrides, str) else overrides
        return cls(command, protect_overrides([*choices, *typed]), rest)

    @property
    def names(self) -> set[str]:
        """The dotted name of everything that the user has set."""
        typed = {override.partition("=")[0].lstrip("+") for override in self.overrides}
        return typed | {name for name, _ in flatten(self.values)}

    def own_values(self, config: Mapping[str, Any], group: str) -> dict[str, Any]:
        """The part of a group that the user has set, without what a default or preset gave."""
        return _only(config[group], f"{group}.", self.names)

    def compose(self, *first_overrides: str) -> dict[str, Any]:
        with explained_errors(self.command), _our_hydra():
            composed = hydra.compose(self.command, [*first_overrides, *self.overrides])
            config = plain_config(composed, whole=not self.values)
        for dotted_name, value in self.values.items():
            for name in reversed(dotted_name.split(".")):
                value = {name: value}
            config = merged(config, value)
        return config


def compose(command: str, overrides: Sequence[str]) -> dict[str, Any]:
    return Request(command, overrides).compose()


def plain_config(config: DictConfig, whole: bool = True) -> dict[str, Any]:
    values = OmegaConf.to_container(config, resolve=True, throw_on_missing=whole)
    return cast(dict[str, Any], values)


@contextmanager
def explained_errors(command: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error, command)) from None
    except yaml.YAMLError as error:
        raise UserError("a config is not valid YAML: " + " ".join(str(error).split())) from None
    except ValueError as error:  # `hydra=1`, or a group from the user's own `--config-dir`
        if not str(error).startswith("Config group override"):
            raise
        raise UserError("a group of settings takes a name, not null, true or a number") from None


@contextmanager
def _our_hydra() -> Iterator[None]:
    """That of our running command, which knows `--config-dir`. A user's own is set aside."""
    running = GlobalHydra.instance().hydra
    if running and any(
        str(CONF_DIR) in found.path for found in running.config_loader.get_sources()
    ):
        yield
        return
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = running


def merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{name: merged(base.get(name), value) for name, value in changes.items()}}


def _only(values: Mapping[str, Any], prefix: str, names: set[str]) -> dict[str, Any]:
    kept = {}
    for name, value in values.items():
        if prefix + name in names:
            kept[name] = value
        elif isinstance(value, Mapping) and (inner := _only(value, f"{prefix}{name}.", names)):
            kept[name] = inner
    return kept


def _explain(error: Exception, command: str) -> str:
    first_line = str(error).strip().partition("\n")[0]
    if own := re.match(r"UserError raised while resolving interpolation: (.*)", first_line):
        return own[1]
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
    if listed := re.match(r"Ambiguous value for argument '\+*([^=]+)=(.*)'$", first_line):
        name, value = listed.groups()
        return (
            f"{name}={value} holds a comma; write '{name}=\"{value}\"' for one value or "
            f"{name}=[{value}] for a list, or add -m for a sweep"
        )
    return f"{first_line} (settings are written name=value; see `pit30m-retrieval {command} -h`)"
