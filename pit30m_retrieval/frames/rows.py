"""The rows of a table, which are in memory or, if they are many, mapped from the cache."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import table_cache
from pit30m_retrieval.frames.storage.spill import IN_MEMORY, Record, Spill, pieces
from pit30m_retrieval.frames.storage.table_cache import TableCache, key_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Rows:
    """The part of `FrameTable` that does not know what the columns mean."""

    columns: pa.Table
    source: str = "the frame table"  # names the table in messages
    crs: str | None = None
    # (N,) mask of the rows to benchmark the others against, where a dataset has no roles.
    default_map: np.ndarray | None = None
    # The cache that a large table is mapped from, and its key there. As it is no field, `replace`
    # leaves it behind.
    _home: ClassVar[tuple[TableCache, str] | None] = None

    @classmethod
    def large(
        cls, table: object, state: object, make: Callable[[Spill], Self], source: str
    ) -> Self:
        """The table that `make` reads, mapped from the cache. A new `state` reads it again."""

        def read(spill: Spill) -> Any:
            if spill is not IN_MEMORY:
                log.info("Reading %s, which is large, into %s", source, cache.folder.path)
                cache.folder.remove_outdated()
            return make(spill)

        cache = TableCache.of(table, state)
        return cls._kept(cache, "table", read, source)

    def __len__(self) -> int:
        return int(self.columns.num_rows)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the same files."""
        if self._home is None or self._home[0].folder.read(self._home[1]) is None:
            return type(self), (self.columns, self.source, self.crs, self.default_map)
        return type(self)._reopen, (self._home[0].folder.path, self._home[1], self.source)

    def kept(self, name: object, make: Callable[[], np.ndarray]) -> np.ndarray:
        """The array that `make` works out from this table. `name` holds all else that it rests on.

        For a large table it is made once, kept on disk, and shared by all processes.
        """
        if self._home is None:
            return make()
        cache, key = self._home
        return cache.array(key_of(key, "array", name), make)

    def kept_table(self, name: object, make: Callable[[Spill], Self]) -> Self:
        """As `kept`, for a table. The columns that it takes over unchanged are not copied."""
        if self._home is None:
            return make(IN_MEMORY)
        cache, key = self._home
        return self._kept(cache, key_of(key, "table", name), make, self.source)

    def with_column(self, name: str, key: object, make: Callable[[], pa.Array]) -> Self:
        """With the cells of `make` as its last column. `key` holds all that they rest on."""
        others = self.columns.select([each for each in self.columns.column_names if each != name])
        return self.kept_table(
            (name, key), lambda _: replace(self, columns=others.append_column(name, make()))
        )

    def in_one_piece(self) -> Self:
        """Arrow joins all of a column's chunks for each `take`, however few rows it is for."""
        return self if self._home else replace(self, columns=self.columns.combine_chunks())

    def take(self, rows: np.ndarray) -> Self:
        """The rows at these indices, or where this mask is true. Only a mask's are kept on disk."""
        if rows.dtype != bool:
            return self._holding(self.columns.take(rows))
        if len(self) < table_cache.LARGE_ROWS:
            return self.take(np.flatnonzero(rows))
        if (count := np.count_nonzero(rows)) < table_cache.LARGE_ROWS:
            # Unlike `take`, this does not first join the chunks of the whole table.
            return self._holding(self.columns.filter(rows).combine_chunks())

        def make(spill: Spill) -> Any:
            if rows[(start := int(rows.argmax())) : start + count].all():
                return self._holding(self.columns.slice(start, count))
            parts = (self.columns[some].filter(rows[some]) for some in pieces(len(self)))
            return self._holding(spill.join(parts))

        return self.kept_table(np.packbits(rows), make)

    def _holding(self, columns: pa.Table) -> Self:
        return replace(self, columns=columns, default_map=None)

    @classmethod
    def _kept(cls, cache: TableCache, key: str, make: Callable[[Spill], Self], source: str) -> Self:
        def write() -> Record:
            table = make(cache.spill)
            return cache.spill.record(table.columns) | {"crs": table.crs}

        record = cache.record(key, write)
        return make(IN_MEMORY) if record is None else cls._mapped(cache, key, record, source)

    @classmethod
    def _reopen(cls, folder: Path, key: str, source: str) -> Self:
        cache = TableCache(folder)
        if (record := cache.folder.read(key)) is None:
            raise UserError(f"{source} is no longer in {folder}; give the table's path instead")
        return cls._mapped(cache, key, record, source)

    @classmethod
    def _mapped(cls, cache: TableCache, key: str, record: Record, source: str) -> Self:
        table = cls(cache.spill.open(record), source, record["crs"])
        object.__setattr__(table, "_home", (cache, key))
        return table
