"""A large table, and all that is worked out from it, made once and mapped by every process."""

import hashlib
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from pit30m_retrieval.frames.storage.cache_folder import CacheFolder
from pit30m_retrieval.frames.storage.disk_cache import FOLDER_VARIABLE, cache_folder
from pit30m_retrieval.frames.storage.spill import DiskSpill, Record

log = logging.getLogger(__name__)

LARGE_ROWS = 250_000  # fewer take under 250 MB, and a second or two to read
_VERSION = 1  # to be raised whenever reading a table, or anything that is kept, gives new values

_one_thread = threading.RLock()


def key_of(*parts: object) -> str:
    """Arrays count by their content, and all else by its `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, tuple):
            digest.update(key_of(*part).encode())
        elif isinstance(part, np.ndarray):
            digest.update(repr((part.dtype, part.shape)).encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(f"{part!r}\0".encode(errors="replace"))
    return digest.hexdigest()[:24]


class TableCache:
    """Of several ranks or jobs, the first makes what is missing and the others wait for it."""

    def __init__(self, path: Path) -> None:
        self.folder = CacheFolder(path)
        self.spill = DiskSpill(path, self.folder.new_path)
        self._is_locked = self._has_failed = False

    @classmethod
    def of(cls, table: object, state: object) -> Self:
        name = f"{key_of(table)}-{key_of(_VERSION, state)}"
        return cls(cache_folder().absolute() / "tables" / name)

    def array(self, key: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        def write() -> Record:
            values, path = np.ascontiguousarray(make()), self.folder.new_path()
            with path.open("wb") as file:
                file.write(values.reshape(-1).view(np.uint8).data)
            files = {path.name: values.nbytes}
            return {"files": files, "dtype": values.dtype.str, "shape": values.shape}

        if (record := self.record(key, write)) is None:
            return make()
        ((name, size),) = record["files"].items()
        if not size:  # which cannot be mapped
            return np.empty(record["shape"], record["dtype"])
        # Copy-on-write: as writable as any array, which spares numba a second compilation.
        mapped = np.memmap(self.folder.path / name, record["dtype"], "c")
        return np.asarray(mapped).reshape(record["shape"])

    def record(self, key: str, write: Callable[[], Record]) -> Record | None:
        """The record of this key, for which `write` makes the files. None if the disk refuses.

        The warnings that `write` gave are given again whenever its work is used.
        """
        record = self.folder.read(key)
        if record is None and not self._has_failed:
            try:
                with self._writing():
                    if (record := self.folder.read(key)) is None:
                        with _heard_warnings() as warnings:
                            record = write() | {"warnings": warnings}
                        self.folder.write(key, record)
                        return record
            except OSError as error:
                if self._is_locked:  # by a call further up, which deals with it
                    raise
                self._has_failed = True
                log.warning(
                    "%s cannot hold a large frame table (%s), so each process keeps its own in "
                    "memory; set %s to a folder with room",
                    *(self.folder.path.parent, error.strerror or error, FOLDER_VARIABLE),
                )
                return None
        for warning in record["warnings"] if record else ():
            log.warning("%s", warning)
        return record

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with _one_thread:
            if self._is_locked:  # one thing is made from another
                yield
                return
            with self.folder.locked():
                self._is_locked = True
                try:
                    self.folder.remove_leftovers()
                    yield
                finally:
                    self._is_locked = False
                    self.spill.forget(self.folder.remove_leftovers())
                    pa.default_memory_pool().release_unused()


@contextmanager
def _heard_warnings() -> Iterator[list[str]]:
    heard: list[str] = []
    listener, ours = logging.Handler(logging.WARNING), logging.getLogger("pit30m_retrieval")
    listener.emit = lambda record: heard.append(record.getMessage())  # type: ignore[method-assign]
    ours.addHandler(listener)
    try:
        yield heard
    finally:
        ours.removeHandler(listener)
