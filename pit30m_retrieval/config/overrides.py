"""Letting paths through Hydra's override grammar as the shell delivers them."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.targets import is_dotted

_ASSIGNMENT = re.compile(r"([+~]{0,2}[\w.@/]+)=(.*)", re.DOTALL)
_PATH_KEY = re.compile(
    r"(.*[._+])?(path|dir|checkpoint|database|weights|file|descriptors|runs|reference|estimate)"
    r"|\+*init_from"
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


def _opened(key: str, value: str) -> str:
    if is_dotted(value) and not value.endswith(".yaml"):
        key = _OWN_CODE_KEYS.get(key, key)
    return f"++{opened[1]}" if (opened := _OPEN_KEY.fullmatch(key)) else key


def _protect(key: str, value: str, sweeping: bool) -> str:
    if not _PATH_KEY.fullmatch(key):
        return value if _parses(value) else _quote(value)
    if not value:  # an unset shell variable must not come to mean the working directory
        raise UserError(f"{key}= is empty; give a path")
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
