"""Building a table piece by piece, in memory or on disk."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from pit30m_retrieval.frames.storage import column_files

PIECE_ROWS = 2**16

Record = dict[str, Any]  # plain JSON; under `files`, the size of each file by its name


def pieces(count: int) -> Iterator[slice]:
    """At least one, so that an empty table keeps its columns."""
    return (slice(start, start + PIECE_ROWS) for start in range(0, max(count, 1), PIECE_ROWS))


class Spill:
    """Where the pieces of a table go. Those of a small table stay in memory."""

    def scratch(self, tables: Iterable[pa.Table]) -> pa.Table:
        """Columns of any type, which are needed only while the table is built."""
        return pa.concat_tables(tables)

    def join(self, tables: Iterable[pa.Table]) -> pa.Table:
        """Columns of text and numbers."""
        return pa.concat_tables(tables)

    def column(self, parts: Iterable[Any]) -> pa.ChunkedArray:
        return self.join(pa.table({"cells": part}) for part in parts)[0]


IN_MEMORY = Spill()


class DiskSpill(Spill):
    """It knows the columns that it has mapped, so that tables share them and none is copied."""

    def __init__(self, folder: Path, new_path: Callable[[], Path]) -> None:
        self._folder, self._new_path = folder, new_path
        self._mapped: dict[str, tuple[Record, pa.Array]] = {}  # by the name of a file

    def scratch(self, tables: Iterable[pa.Table]) -> pa.Table:
        path, rest = self._new_path(), iter(tables)
        first = next(rest)
        with path.open("wb") as file, pa.ipc.new_stream(file, first.schema) as stream:
            for table in chain([first], rest):
                stream.write_table(table)
        return pa.ipc.open_stream(column_files.map_file(path)).read_all()

    def join(self, tables: Iterable[pa.Table]) -> pa.Table:
        rest = iter(tables)
        first = next(rest)
        writers = [column_files.ColumnWriter(self._new_path(), kind) for kind in first.schema.types]
        for table in chain([first], rest):
            for writer, name in zip(writers, first.column_names, strict=True):
                for chunk in table[name].chunks:
                    writer.add(chunk)
        records = [
            {"files": one.finish(), "type": str(one.kind), "rows": one.rows} for one in writers
        ]
        return pa.table(
            [*map(self._map, records)], first.column_names, metadata=first.schema.metadata
        )

    def record(self, table: pa.Table) -> Record:
        """What `open` needs. Columns that are not on disk yet are written."""
        columns = {name: self._place_of(table[name]) for name in table.column_names}
        return {
            "files": {n: size for one, _ in columns.values() for n, size in one["files"].items()},
            "columns": columns,
            "rows": len(table),
            "metadata": {k.decode(): v.decode() for k, v in (table.schema.metadata or {}).items()},
        }

    def open(self, record: Record) -> pa.Table:
        columns = {
            name: self._map(column).slice(start, record["rows"])
            for name, (column, start) in record["columns"].items()
        }
        return pa.table(columns, metadata=record["metadata"] or None)

    def forget(self, files: Iterable[str]) -> None:
        """A deleted file takes its room for as long as it is mapped."""
        for name in files:
            self._mapped.pop(name, None)

    def _place_of(self, cells: pa.ChunkedArray) -> tuple[Record, int]:
        for column, whole in self._mapped.values():
            if column_files.is_part_of(cells, whole) and self._is_whole(column):
                return column, cells.chunk(0).offset
        return self._place_of(self.column([cells]))

    def _is_whole(self, column: Record) -> bool:
        return all((self._folder / name).exists() for name in column["files"])

    def _map(self, column: Record) -> pa.Array:
        if (name := min(column["files"])) not in self._mapped:
            files = [self._folder / name for name in column["files"]]
            kind = pa.type_for_alias(column["type"])
            self._mapped[name] = column, column_files.map_column(files, kind, column["rows"])
        return self._mapped[name][1]
