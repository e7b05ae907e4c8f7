"""The error that a user can mend, as opposed to a bug of ours."""

import importlib
from collections.abc import Collection
from types import ModuleType


class UserError(ValueError):
    """Bad input or settings. The message is one line: what, where, and how to mend it."""


def check_choice(setting: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        listed = ", ".join(str(choice) for choice in choices)
        raise UserError(f"{setting}={value} is not known; choose from {listed}")


def check_positive(**settings: float) -> None:
    for setting, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not value > 0:
            raise UserError(f"{setting} must be a number above 0, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise UserError(
            f"this needs {error.name}, which is not installed; "
            f"run `pip install '.[{extra}]'` in the pit30m-retrieval checkout"
        ) from error
