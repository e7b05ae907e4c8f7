"""From the `data` settings to a frame table."""

from typing import Literal

from pydantic import ConfigDict

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import Settings, import_choice


class DataSource(Settings):
    """`reader` names a module of `datasets.readers`; any further settings are that reader's."""

    model_config = ConfigDict(extra="allow")

    reader: str = "table"
    path: str
    split: Literal["train", "val", "test"] | None = None

    def read(self, crs: str | None = None) -> FrameTable:
        """`crs` is the projection of a map that these frames are to be compared with."""
        module = import_choice("pit30m_retrieval.datasets.readers", "data.reader", self.reader)
        options = module.ReaderSettings.parse(self.model_extra or {}, "data")
        table: FrameTable = module.read(self.path, options, crs)
        return table
