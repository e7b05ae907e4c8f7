"""Letting paths through Hydra's override grammar as the shell delivers them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from pit30m_retrieval.conf_folder import group_choices
from pit30m_retrieval.errors import UserError, check_choice
from pit30m_retrieval.settings import expand_home
from pit30m_retrieval.targets import is_dotted

_ASSIGNMENT = re.compile(r"([+~]{0,2}[\w.@/]+)=(.*)", re.DOTALL)
_PATH_KEY = re.compile(
    r"(.*[._+])?(path|dir|checkpoint|database|weights|file|descriptors|runs|reference|estimate)"
    r"|\+*(init_from|image_root|times|data\.(benchmark|calibration|gpx|images|poses))"
)
# These take the arguments of a user's own class, so a new name in them needs no `+`.
_OPEN_KEY = re.compile(r"\+?((callbacks|data|logger|loss|optimizer|scheduler|trainer)\..+)")
_OWN_CODE_KEYS = {"loss": "loss.name", "data": "data.reader"}
_SWEEP_FLAGS = {"-m", "--multirun"}
_OTHER_FLAGS = re.compile(
    r"-(c|p|i|cd)|--(cfg|package|info|resolve|config-dir|hydra-help)(=.*)?", re.DOTALL
)


def protect_overrides(arguments: Sequence[str]) -> list[str]:
    """Quote the values that Hydra would refuse or misread; leave sweeps, lists and `${...}` be."""
    sweeping = bool(_SWEEP_FLAGS.intersection(arguments))
    settings, flags = [], []
    # A checkpoint may bring another model than the default one, with settings of its own.
    brings_model = any(argument.lstrip("+").startswith("init_from=") for argument in arguments)
    for argument in arguments:
        if assignment := _ASSIGNMENT.fullmatch(argument):
            key, value = assignment.groups()
            name = f"++{key}" if brings_model and key.startswith("model.") else _opened(key, value)
            _check_group_choice(key, value)
            settings.append(f"{name}={_protect(key, value, sweeping)}")
        elif argument.startswith("-"):
            if argument not in _SWEEP_FLAGS and not _OTHER_FLAGS.fullmatch(argument):
                raise UserError(f"{argument} is not an option; settings are written name=value")
            flags.append(argument)
        elif flags and flags[-1] not in _SWEEP_FLAGS and _OTHER_FLAGS.fullmatch(flags[-1]):
            flags.append(argument)  # that flag's value
        elif argument.startswith("~"):
            settings.append(argument)
        else:
            raise UserError(
                f"{argument} is not a setting; write name=value, in quotes if it holds a space"
            )
    return settings + flags  # Hydra refuses a flag between two settings


def _check_group_choice(key: str, value: str) -> None:
    """Hydra has no message of its own for a choice that is null, true or a number."""
    group = key.lstrip("+").partition("@")[0]
    if "." in group or group.startswith("/") or not (choices := group_choices(group)):
        return
    if not _parses(value):
        return
    (override,) = OverridesParser.create().parse_overrides([f"key={value}"])
    chosen = override.sweep_iterator() if override.is_discrete_sweep() else [override.value()]
    for one in chosen:
        names = one if isinstance(one, list) else [one]
        if not names or not all(isinstance(name, str | QuotedString | dict) for name in names):
            check_choice(key, value, choices)


def _opened(key: str, value: str) -> str:
    if is_dotted(value) and not value.endswith(".yaml"):
        key = _OWN_CODE_KEYS.get(key, key)
    return f"++{opened[1]}" if (opened := _OPEN_KEY.fullmatch(key)) else key


def _protect(key: str, value: str, sweeping: bool) -> str:
    if not _PATH_KEY.fullmatch(key):
        return value if _parses(value) else _quote(value)
    if not value:  # an unset shell variable must not come to mean the working directory
        raise UserError(f"{key}= is empty; give a path")
    if value.startswith("~") and not (sweeping and "," in value):
        if not value.startswith("~/") and value != "~" and os.path.lexists(value):
            value = f"./{value}"
        expand_home(Path(value))  # for its message, which not every reader of a path would give
    if value != "null" and os.path.lexists(value):
        return _quote(value.replace("${", r"\${"))
    if value == "null" or (value[0] in "'\"" and _parses(value)):
        return value
    if value.startswith("[") and value.endswith("]") and not key.endswith("dir"):
        items = filter(None, (item.strip() for item in value[1:-1].split(",")))
        return f"[{','.join(_protect(key, item, False) for item in items)}]"
    if sweeping and "," in value and "${" not in value:
        return ",".join(_protect(key, item, False) for item in value.split(",") if item)
    return _quote(value)  # an interpolation works inside quotes too


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _quote(value: str) -> str:
    return str(QuotedString(value, Quote.single).with_quotes())
