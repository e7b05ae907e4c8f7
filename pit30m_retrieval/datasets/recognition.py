"""Choosing the reader for a path that is no frame table."""

import importlib
import logging
import pkgutil
from pathlib import Path

from pit30m_retrieval.datasets import readers
from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

# Most datasets hold such files too, so these count only where no reader of a layout does.
_GENERAL = (("folders",), ("rosbag", "scans", "photos", "video"))
_TABLE_SUFFIXES = (".csv", ".parquet")


def reader_for(path: str) -> str:
    """The one reader that recognises the path, or else `table`."""
    place = Path(path).expanduser()
    if not place.exists() or (place.is_file() and place.suffix.lower() in _TABLE_SUFFIXES):
        return "table"
    for table in (place / f"frames{suffix}" for suffix in _TABLE_SUFFIXES):
        if table.is_file():
            raise UserError(f"data.path={path} is not a frame table; give data.path={table}")
    names = [module.name for module in pkgutil.iter_modules(readers.__path__)]
    specific = [name for name in names if not any(name in rank for rank in _GENERAL)]
    for rank in (specific, *_GENERAL):
        found = [name for name in rank if _recognises(name, str(place))]
        if len(found) == 1:
            log.info(f"Reading {path} with data={found[0]}, which recognises it")
            return found[0]
        if found:
            choices = " or ".join(f"data={name}" for name in found)
            raise UserError(f"several readers recognise data.path={path}; add {choices}")
    if place.is_dir():
        raise UserError(
            f"data.path={path} is not a frame table; give a CSV or Parquet file, or choose "
            f"data= from {', '.join(names)}"
        )
    return "table"


def _recognises(name: str, path: str) -> bool:
    reader = importlib.import_module(f"{readers.__name__}.{name}")
    return hasattr(reader, "recognises") and bool(reader.recognises(path))
