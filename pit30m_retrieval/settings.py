"""Typed settings, and finding the module that a setting names."""

import importlib
import os
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.errors import UserError, check_choice

# In place of a default: the value stands in the file that the class names as `conf`.
FROM_CONF: Any = object()


def as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


def path_as_text(path: object) -> object:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def expand_home(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:
        raise UserError(f"{path} starts with the home of a user who is not known here") from None


OneOrMore = BeforeValidator(as_list)
Share = Annotated[float, Field(ge=0, le=1)]
UserPath = Annotated[Path, BeforeValidator(path_as_text), AfterValidator(expand_home)]


class Settings(BaseModel):
    """A read-only group of settings, in which an unknown name is an error."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
        arbitrary_types_allowed=True,
    )

    def __init_subclass__(cls, conf: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in [name for name, value in vars(cls).items() if value is FROM_CONF]:
            setattr(cls, name, Field(written_values(conf)[name], validate_default=True))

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


def require_one_of(settings: Settings, *names: str) -> None:
    if sum(getattr(settings, name) not in (None, (), {}) for name in names) != 1:
        raise UserError(f"give exactly one of {', '.join(f'{name}=' for name in names)}")


def _setting_names(values: Any, location: Sequence[int | str]) -> Iterator[str]:
    """pydantic's location, less the list positions and type names that it ends in."""
    for part in location:
        if not isinstance(values, Mapping):
            return
        yield str(part)
        values = values.get(part)


def as_plain(value: Any) -> Any:
    """Settings as they can be written to a file. An object from Python is given by its name."""
    if isinstance(value, Settings):
        hidden = {name for name, field in type(value).model_fields.items() if field.exclude}
        return {name: as_plain(item) for name, item in value if name not in hidden}
    if isinstance(value, Mapping):
        return {str(name): as_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, partial):
        return {"_target_": as_plain(value.func), **as_plain(value.keywords)}
    if getattr(value, "shape", None) == ():  # one of NumPy's numbers
        return value.item()
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__}"


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under its dotted name."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def import_choice(package: str, setting: str, name: object) -> ModuleType:
    """The module `name` of one of our packages. It imports nothing outside that package."""
    folders = importlib.import_module(package).__path__
    check_choice(setting, name, [module.name for module in pkgutil.iter_modules(folders)])
    return importlib.import_module(f"{package}.{name}")
