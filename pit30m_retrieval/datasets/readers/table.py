"""A frame table in a CSV or Parquet file."""

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.settings import Settings


class ReaderSettings(Settings):
    pass


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    return read_table(path, crs)
