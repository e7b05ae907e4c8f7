"""Typed settings, and finding the module that a setting names."""

import importlib
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pit30m_retrieval.errors import UserError, check_choice

Share = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """A read-only group of settings, in which an unknown name is an error."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate what a user typed; `prefix` is the group's name on the command line."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problem = error.errors()[0]
            name = ".".join(filter(None, (prefix, *_setting_names(values, problem["loc"]))))
            if problem["type"] == "extra_forbidden":
                message = f"{name} is not a setting; add `--cfg job` to list them"
            elif problem["type"] == "missing" and isinstance(problem["loc"][-1], int):
                message = f"{name}={problem['input']} holds too few values"
            elif problem["type"] == "missing" or problem["input"] is None:
                message = f"{name} is not set; add {name}=..."
            elif problem["type"] == "value_error":
                message = f"{name}: {problem['ctx']['error']}".removeprefix(": ")
            elif problem["type"] in ("tuple_type", "list_type"):
                message = f"{name} takes a list; write {name}=[{problem['input']}]"
            else:
                message = f"{name}={problem['input']}: {problem['msg'].lower()}"
            raise UserError(message) from None


def _setting_names(values: Any, location: Sequence[int | str]) -> Iterator[str]:
    """pydantic's location, less the list positions and type names that it ends in."""
    for part in location:
        if not isinstance(values, Mapping):
            return
        yield str(part)
        values = values.get(part)


def import_choice(package: str, setting: str, name: object) -> ModuleType:
    """The module `name` of one of our packages. It imports nothing outside that package."""
    folders = importlib.import_module(package).__path__
    check_choice(setting, name, [module.name for module in pkgutil.iter_modules(folders)])
    return importlib.import_module(f"{package}.{name}")
