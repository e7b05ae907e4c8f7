"""A frame table in a CSV or Parquet file."""

import importlib
import pkgutil
from functools import partial
from pathlib import Path

import pyarrow as pa
from pydantic import PositiveFloat

from pit30m_retrieval.datasets import readers
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.clouds import CloudFormat
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.settings import FROM_CONF, Settings

_LAST_RESORTS = ("rosbag", "scans", "photos")  # most datasets hold such files too
_VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm")


class ReaderSettings(Settings, conf="data/table"):
    intensity_max: PositiveFloat | None = FROM_CONF
    lidar_format: CloudFormat | None = FROM_CONF


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    place = Path(path).expanduser()
    if place.is_dir() or (place.is_file() and place.suffix in (".bag", ".mcap", ".db3")):
        raise UserError(f"data.path={path} is not a frame table; {_advice(place)}")
    if place.suffix.lower() in _VIDEO_SUFFIXES:
        raise UserError(
            f"data.path={path} is a video, not a frame table; save its frames as images, as "
            "`ffmpeg -i VIDEO -vf fps=2 frames/%06d.jpg` does, and give their folder to data=photos"
        )
    table = read_table(path, crs)
    for name, value in settings.model_dump(exclude_none=True).items():
        table = table.with_column(name, value, partial(_filled, table, name, value))
    return table


def _filled(table: FrameTable, name: str, value: object) -> pa.Array | pa.ChunkedArray:
    return table.columns[name].fill_null(value) if table.has(name) else pa.repeat(value, len(table))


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
