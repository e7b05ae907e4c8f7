"""The folder of one large table: who may write in it, and what may be deleted."""

import hashlib
import json
import logging
import math
import os
import shutil
import socket
import sys
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_json
from pit30m_retrieval.files.lock import hold_lock
from pit30m_retrieval.frames.storage.spill import Record

log = logging.getLogger(__name__)

_SILENT_WAIT_S = 10
_DAY_S = 86_400
_UNUSED_DAYS = 30
_IN_USE = "in-use"
_TABLE_FOLDERS = f"{'[0-9a-f]' * 24}-{'[0-9a-f]' * 24}"  # nothing else is ever deleted


class CacheFolder:
    """Files never change. They count once a record, `KEY.json`, names them, which comes last.

    The folder's name is `TABLE-STATE`: which table it is, and in which state of its source.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._host = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
        self._recorded: set[str] = set()  # without locks, another's record may replace ours
        with suppress(OSError):
            path.mkdir(parents=True, exist_ok=True)
            (path / _IN_USE).touch()
        with suppress(OSError):
            marker = (path / _IN_USE).open("rb")
            weakref.finalize(self, marker.close)
            _mark(marker, alone=False)

    def new_path(self) -> Path:
        return self.path / f"part-{self._host}-{os.getpid()}-{uuid.uuid4().hex}"

    def read(self, key: str) -> Record | None:
        """None if there is no such record, or if one of its files is gone or cut short."""
        with suppress(OSError, ValueError):
            record: Record = json.loads((self.path / f"{key}.json").read_bytes())
            if all((self.path / n).stat().st_size == size for n, size in record["files"].items()):
                return record
        return None

    def write(self, key: str, record: Record) -> None:
        for name in record["files"]:
            with (self.path / name).open("rb+") as file:
                os.fsync(file.fileno())
        write_json(self.path / f"{key}.json", record)
        self._recorded.update(record["files"])

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = partial(hold_lock, self.path / "lock", f"{self.path} is locked")
        with ExitStack() as stack:
            try:
                stack.enter_context(lock(_SILENT_WAIT_S))
            except UserError:
                log.info("Waiting for another process that is writing in %s", self.path)
                stack.enter_context(lock(math.inf))
            yield

    def remove_leftovers(self) -> list[str]:
        """Delete the files that no record names, under the lock. Returns their names."""
        named = set(self._recorded)
        for record in self.path.glob("*.json"):
            with suppress(ValueError):
                named.update(json.loads(record.read_bytes())["files"])
        removed = []
        for file in self.path.glob("part-*"):
            with suppress(OSError, ValueError):
                if file.name not in named and not self._may_be_in_work(file):
                    file.unlink()
                    removed.append(file.name)
        return removed

    def remove_outdated(self) -> None:
        """Delete this table's earlier states and long unused tables, unless a job has them open."""
        table = self.path.name.partition("-")[0]
        for other in set(self.path.parent.glob(_TABLE_FOLDERS)) - {self.path}:
            with suppress(OSError), (other / _IN_USE).open("rb+") as marker:
                if other.name.startswith(table) or _age_days(other / _IN_USE) > _UNUSED_DAYS:
                    _mark(marker, alone=True)
                    shutil.rmtree(other, ignore_errors=True)

    def _may_be_in_work(self, file: Path) -> bool:
        """Some file systems have no locks, or none that reach other machines."""
        _, host, process, _ = file.name.split("-")
        if host == self._host and (int(process) == os.getpid() or not _is_running(int(process))):
            return False
        return _age_days(file) < 1


def _is_running(process: int) -> bool:
    if sys.platform == "win32":  # where locks always work, and the probe below would be a Ctrl-C
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    return True


def _mark(marker: IO[bytes], *, alone: bool) -> None:
    """On NFS, deleting a file would crash the jobs of other machines that have it mapped."""
    if sys.platform != "win32":  # which does not delete open files anyway
        import fcntl

        fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)


def _age_days(path: Path) -> float:
    return (time.time() - path.stat().st_mtime) / _DAY_S
