"""From the `data` settings to a frame table."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import pyarrow as pa
from pydantic import BeforeValidator, ConfigDict, Field

from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.datasets.recognition import reader_for
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.intensity import with_recording_scales
from pit30m_retrieval.frames.splits import as_benchmark, map_frames, query_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.settings import FROM_CONF, import_choice, path_as_text
from pit30m_retrieval.targets import TARGET, find, instantiate, is_dotted, takes


class DataSource(Conventions, conf="data/table"):
    """`reader` names a module of `datasets.readers`, or a user's own module or function.

    Any settings beyond these and the conventions are that reader's, but for `queries`: the path
    of frames to compare with those of `path`, which are then the map.
    """

    model_config = ConfigDict(extra="allow")

    reader: str | Callable[..., Any] = FROM_CONF
    path: Annotated[str, BeforeValidator(path_as_text)]
    split: Literal["train", "val", "test"] | None = FROM_CONF
    in_memory: FrameTable | None = Field(default=None, exclude=True)  # from Python

    @classmethod
    def of(cls, table: FrameTable, split: Any = None) -> "DataSource":
        return cls(path=table.source, split=split, in_memory=table)

    def read(self, crs: str | None = None) -> FrameTable:
        """`crs` is the projection of a map that these frames are to be compared with."""
        table = self._read(crs) if self.in_memory is None else self.in_memory
        table = self.apply(table)
        path = (self.model_extra or {}).get("queries")
        if path and not _takes_queries(self._find_reader()):
            queries = DataSource.parse({"path": path}, "data.queries")._read(table.crs)
            table = as_benchmark(map_frames(table, self.split), query_frames(queries))
        return with_recording_scales(table)

    def _find_reader(self, name: str | None = None) -> Any:
        if is_dotted(self.reader) or callable(self.reader):
            return find(self.reader, "data.reader")
        chosen = name or self.reader
        return import_choice("pit30m_retrieval.datasets.readers", "data.reader", chosen)

    def _read(self, crs: str | None) -> FrameTable:
        reader = self._find_reader(reader_for(self.path) if self.reader == "table" else None)
        options = dict(self.model_extra or {})
        if not _takes_queries(reader):
            options.pop("queries", None)
        for name in ("intensity_max", "lidar_format"):  # a user's reader need not know these
            if options.get(name) is None:
                options.pop(name, None)
        if isinstance(reader, ModuleType):
            if not (hasattr(reader, "read") and hasattr(reader, "ReaderSettings")):
                raise UserError(f"data.reader={self.reader} is a module; name the function in it")
            table = reader.read(self.path, reader.ReaderSettings.parse(options, "data"), crs)
        else:
            projection = {"crs": crs} if takes(reader, "crs") else {}
            table = instantiate({TARGET: reader, **projection, **options}, "data.reader", self.path)
        return table if isinstance(table, FrameTable) else self._from_columns(table, crs)

    def _from_columns(self, columns: Any, crs: str | None) -> FrameTable:
        if not (isinstance(columns, pa.Table) or hasattr(columns, "items")):
            raise UserError(
                f"data.reader must return a frame table's columns, not {type(columns).__name__}"
            )
        path = Path(self.path).expanduser()
        return make_table(columns, self.path, path if path.is_dir() else path.parent, crs)


def _takes_queries(reader: Any) -> bool:
    """A reader may have a setting of that name: Pit30M's is a number of queries."""
    if isinstance(reader, ModuleType):
        return "queries" in getattr(getattr(reader, "ReaderSettings", None), "model_fields", ())
    return takes(reader, "queries")
