"""The `conf` folder, which holds the presets and the default of every setting."""

from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the configs inside the package, and a checkout beside it.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def group_choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF_DIR / group).glob("[!_]*.yaml"))


def written_values(place: str) -> dict[str, Any]:
    """What a file holds: `train.tuples` names the section `tuples` of `train.yaml`."""
    name, *sections = place.split(".")
    values = _read(name)
    for section in sections:
        values = values[section]
    return values


@cache
def _read(name: str) -> dict[str, Any]:
    import yaml  # late, so that `--help` appears at once

    values: dict[str, Any] = yaml.safe_load((CONF_DIR / f"{name}.yaml").read_bytes())
    return values
