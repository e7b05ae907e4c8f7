"""Typed settings, and finding the module that a setting names."""

import importlib
import pkgutil
from collections.abc import Mapping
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
            name = ".".join(str(part) for part in (prefix, *problem["loc"]) if part != "")
            if problem["type"] == "extra_forbidden":
                message = f"{name} is not a setting; add `--cfg job` to list them"
            elif problem["type"] == "missing" or problem["input"] is None:
                message = f"{name} is not set; add {name}=..."
            elif problem["type"] == "value_error":
                message = f"{name}: {problem['ctx']['error']}".removeprefix(": ")
            else:
                message = f"{name}={problem['input']}: {problem['msg'].lower()}"
            raise UserError(message) from None


def import_choice(package: str, setting: str, name: object) -> ModuleType:
    """The module `name` of one of our packages. It imports nothing outside that package."""
    folders = importlib.import_module(package).__path__
    check_choice(setting, name, [module.name for module in pkgutil.iter_modules(folders)])
    return importlib.import_module(f"{package}.{name}")
