"""Downloaded files on disk, within a size limit that holds across processes."""

import hashlib
import logging
import math
import os
import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

from filelock import FileLock

from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

FOLDER_VARIABLE = "PIT30M_RETRIEVAL_CACHE"
SIZE_VARIABLE = "PIT30M_RETRIEVAL_CACHE_GB"

_DEFAULT_GB = 10
_KEPT_SHARE = 0.9  # evicting needs a look at every file, so it makes room for many at once
_LOCK_TIMEOUT_S = 60
_ENTRIES = f"{'[0-9a-f]' * 2}/{'[0-9a-f]' * 62}"  # nothing else is ever deleted


class Download(NamedTuple):
    content: bytes
    version: str  # the server's tag for this content, or empty


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "pit30m-retrieval"
    return Path(os.environ.get(FOLDER_VARIABLE) or home).expanduser()


@dataclass(frozen=True)
class DiskCache:
    """The least recently used files make room. A cache that fails never fails a run."""

    folder: Path
    max_bytes: int

    @classmethod
    def from_environment(cls) -> Self:
        text = os.environ.get(SIZE_VARIABLE) or str(_DEFAULT_GB)
        with suppress(ValueError):
            if 0 <= float(text) < math.inf:
                return cls(cache_folder() / "downloads", int(float(text) * 1e9))
        raise UserError(f"{SIZE_VARIABLE}={text} is no size; give gigabytes, or 0 for no cache")

    def get(self, url: str) -> Download | None:
        if not self.max_bytes:
            return None
        path = self._path(url)
        try:
            with path.open("rb") as file:
                header, content = file.readline(), file.read()
        except OSError:
            return None
        version = header[8:-1]
        if header != _header(version, content):
            return None
        with suppress(OSError):  # evicted since, or another user's file
            os.utime(path)
        return Download(content, version.decode())

    def put(self, url: str, download: Download) -> None:
        header = _header(download.version.encode(), download.content)
        size = len(header) + len(download.content)
        if size > self.max_bytes:
            return
        path, aside = self._path(url), self.folder / "partial"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / "lock")
            with _one_thread(os.getpid()), lock.acquire(_LOCK_TIMEOUT_S, poll_interval=0.002):
                self._reserve(size)
                # The checksum stands in for an fsync, which would hold up every other download.
                with aside.open("wb") as file:
                    file.writelines([header, download.content])
                aside.replace(path)
        except (OSError, NotImplementedError) as error:
            _warn_once(self.folder, getattr(error, "strerror", None) or "it cannot be locked")

    def _path(self, url: str) -> Path:
        name = hashlib.sha256(url.encode(errors="surrogateescape")).hexdigest()
        return self.folder / name[:2] / name[2:]

    def _reserve(self, size: int) -> None:
        """The count is raised before a file is written, so a crash can only leave it too high."""
        counter = self.folder / "bytes"
        try:
            used = int(counter.read_text())
        except (FileNotFoundError, ValueError):
            used = self._evict_to(self.max_bytes - size)
        if used + size > self.max_bytes:
            used = self._evict_to(int(self.max_bytes * _KEPT_SHARE) - size)
        counter.touch()
        with counter.open("r+") as file:  # truncating makes some file systems flush
            file.write(f"{used + size:20}")

    def _evict_to(self, max_bytes: int) -> int:
        found = ((path, path.stat()) for path in self.folder.glob(_ENTRIES))
        entries = sorted((stat.st_mtime_ns, stat.st_size, str(path)) for path, stat in found)
        used = sum(size for _, size, _ in entries)
        for _, size, name in entries:
            if used <= max_bytes:
                break
            Path(name).unlink(missing_ok=True)
            used -= size
        return used


def _header(version: bytes, content: bytes) -> bytes:
    return b"%08x%s\n" % (zlib.crc32(content, zlib.crc32(version)), version)


@cache
def _one_thread(process_id: int) -> threading.Lock:
    """Waiting for a file's lock means polling, so a process sends one thread at a time."""
    return threading.Lock()


@cache
def _warn_once(folder: Path, cause: str) -> None:
    log.warning("downloads are not kept in %s (%s); set %s", folder, cause, FOLDER_VARIABLE)
