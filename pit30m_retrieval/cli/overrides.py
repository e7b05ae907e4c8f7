"""Letting paths through Hydra's override grammar as the shell delivers them."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_ASSIGNMENT = re.compile(r"(\+{0,2}[\w.@/]+)=(.+)", re.DOTALL)
_PATH_KEY = re.compile(r"(.*[._+])?(path|dir|checkpoint|database|weights|file)")
_SWEEP_FLAGS = {"-m", "--multirun"}


def protect_overrides(arguments: Sequence[str]) -> list[str]:
    """Quote the values that Hydra would refuse or misread; leave sweeps, lists and `${...}` be."""
    sweeping = bool(_SWEEP_FLAGS.intersection(arguments))
    protected = []
    for argument in arguments:
        if assignment := _ASSIGNMENT.fullmatch(argument):
            key, value = assignment.groups()
            argument = f"{key}={_protect(key, value, sweeping)}"
        protected.append(argument)
    return protected


def _protect(key: str, value: str, sweeping: bool) -> str:
    if not _PATH_KEY.fullmatch(key):
        return value if _parses(value) else _quote(value)
    if value != "null" and os.path.lexists(value):
        return _quote(value.replace("${", r"\${"))
    if value == "null" or (value[0] in "'\"" and _parses(value)):
        return value
    if value.startswith("[") and value.endswith("]"):
        items = (_protect(key, item.strip(), False) for item in value[1:-1].split(",") if item)
        return f"[{','.join(items)}]"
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
