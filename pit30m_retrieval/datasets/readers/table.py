"""A frame table in a CSV or Parquet file."""

import importlib
import pkgutil
from pathlib import Path

from pit30m_retrieval.datasets import readers
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.settings import Settings

_LAST_RESORTS = ("rosbag", "scans", "photos")  # most datasets hold such files too


class ReaderSettings(Settings):
    pass


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    place = Path(path).expanduser()
    if place.is_dir() or (place.is_file() and place.suffix in (".bag", ".mcap", ".db3")):
        raise UserError(f"data.path={path} is not a frame table; {_advice(place)}")
    return read_table(path, crs)


def _advice(place: Path) -> str:
    for table in (place / "frames.csv", place / "frames.parquet"):
        if table.is_file():
            return f"give data.path={table}"
    names = [module.name for module in pkgutil.iter_modules(readers.__path__)]
    for name in [*(name for name in names if name not in _LAST_RESORTS), *_LAST_RESORTS]:
        reader = importlib.import_module(f"{readers.__name__}.{name}")
        if hasattr(reader, "recognises") and reader.recognises(str(place)):
            return f"add data={name}, which recognises it"
    return f"give a CSV or Parquet file, or choose data= from {', '.join(names)}"
