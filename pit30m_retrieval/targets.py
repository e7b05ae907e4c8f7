"""Making what a user's settings name, such as a callback, a loss or a network."""

import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.settings import as_plain

TARGET = "_target_"


def is_dotted(name: object) -> bool:
    """Our own choices have plain names, and a user's code has a dotted one."""
    return isinstance(name, str) and ("." in name or ":" in name)


def find(target: Any, setting: str) -> Any:
    """What a dotted name stands for. An object given from Python stands for itself."""
    if not isinstance(target, str):
        return target
    # `python train.py` sees the modules beside it, so the installed command should too.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"{setting}: {target} could not be made: {error}; give the dotted name of something "
            "that is installed or in the working directory"
        ) from error


def instantiate(node: Any, setting: str, *arguments: Any) -> Any:
    """Call each `_target_` with the values beside it, innermost first, as Hydra does.

    Hydra's own function would read `${...}` in values that are already resolved.
    """
    if isinstance(node, list):
        return [instantiate(item, setting) for item in node]
    if not isinstance(node, Mapping):
        return node
    options = {
        key: instantiate(value, f"{setting}.{key}") for key, value in node.items() if key != TARGET
    }
    if node.get(TARGET) is None:
        return options
    make = find(node[TARGET], setting)
    for hydras_own in ("_convert_", "_recursive_"):
        options.pop(hydras_own, None)
    # An optimizer is often written as partial, for the arguments that we add here.
    is_partial = options.pop("_partial_", False) and not arguments
    try:
        call = partial(make, *arguments, *options.pop("_args_", ()), **options)
        return call if is_partial else call()
    except UserError:
        raise
    except (ImportError, AttributeError, TypeError, ValueError, OSError) as error:
        raise UserError(
            f"{setting}: {as_plain(node[TARGET])} could not be made: {error}"
        ) from error


def takes(function: Callable[..., Any], name: str) -> bool:
    """Whether it has a parameter of this name."""
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
