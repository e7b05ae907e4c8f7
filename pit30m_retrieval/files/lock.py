"""A lock that ends with its process, however that ends, and leaves no file after a clean end."""

import errno
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

_RETRY_S = 1.0
_held: set[Path] = set()  # the system does not keep a process's own threads apart


@contextmanager
def hold_lock(path: Path, refusal: str, wait_s: float = 0) -> Iterator[None]:
    """Folders that are made for the lock alone are removed with it."""
    path, deadline_s = path.resolve(), time.monotonic() + wait_s
    with ExitStack() as stack:
        if path in _held:
            raise UserError(refusal)
        _held.add(path)
        stack.callback(_held.remove, path)
        stack.callback(_remove_empty, [folder for folder in path.parents if not folder.exists()])
        while (handle := _try_lock(path)) is None:
            if time.monotonic() >= deadline_s:
                raise UserError(refusal)
            time.sleep(_RETRY_S)
        stack.callback(_release, path, handle)
        yield


def _try_lock(path: Path) -> int | None:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        handle = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            _lock(handle)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(handle)
                return None
            log.warning("%s has no file locks, so give each job its own folder", path.parent)
        with suppress(OSError):  # else its last holder has just removed it
            if os.path.samestat(os.fstat(handle), path.stat()):
                return handle
        os.close(handle)


def _lock(handle: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike filelock's flock, this is not passed on to forked loader workers, which can
        # outlive a killed job. NFS honours it between machines.
        fcntl.lockf(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(path: Path, handle: int) -> None:
    with suppress(OSError):
        path.unlink()
    os.close(handle)


def _remove_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
