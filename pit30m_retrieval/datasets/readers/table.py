"""A frame table in a CSV or Parquet file."""

from functools import partial

import pyarrow as pa
from pydantic import PositiveFloat

from pit30m_retrieval.frames.sensors.clouds import CloudFormat
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.settings import FROM_CONF, Settings


class ReaderSettings(Settings, conf="data/table"):
    intensity_max: PositiveFloat | None = FROM_CONF
    lidar_format: CloudFormat | None = FROM_CONF


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    table = read_table(path, crs)
    for name, value in settings.model_dump(exclude_none=True).items():
        table = table.with_column(name, value, partial(_filled, table, name, value))
    return table


def _filled(table: FrameTable, name: str, value: object) -> pa.Array | pa.ChunkedArray:
    return table.columns[name].fill_null(value) if table.has(name) else pa.repeat(value, len(table))
