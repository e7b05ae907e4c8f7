"""Somewhere to cache when the home folder is read-only, as it is in many containers."""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_TEMPORARY_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")  # a read-only container still has the last


def redirect_unwritable_caches() -> None:
    """numba refuses even to define a cached function without one, so this precedes every import.

    Caches of model weights are left alone: a read-only image may well bring them along.
    """
    cache = _folder("XDG_CACHE_HOME", "~/.cache")
    needs = {
        "NUMBA_CACHE_DIR": [_folder("NUMBA_CACHE_DIR", cache / "numba")],
        "MPLCONFIGDIR": [
            _folder("MPLCONFIGDIR", home / "matplotlib")
            for home in (cache, _folder("XDG_CONFIG_HOME", "~/.config"))
        ],
    }
    ours = cache / "pit30m-retrieval"
    if not os.environ.get("PIT30M_RETRIEVAL_CACHE") and not os.access(ours, os.R_OK):
        needs["PIT30M_RETRIEVAL_CACHE"] = [ours]
    lacking = [name for name, folders in needs.items() if not all(map(_can_make, folders))]
    if not lacking:
        return
    if spare := _private_temporary_folder():
        os.environ.update({name: str(spare / name.lower()) for name in lacking})
        if numba := sys.modules.get("numba"):  # which has read its variables already
            numba.config.reload_config()
    elif "NUMBA_CACHE_DIR" in lacking:
        from numba.core.dispatcher import Dispatcher

        Dispatcher.enable_caching = lambda self: None  # type: ignore[method-assign]


def _folder(variable: str, default: str | Path) -> Path:
    return Path(os.path.expanduser(os.environ.get(variable) or default))  # noqa: PTH111 (no error)


def _can_make(folder: Path) -> bool:
    """By trying, as permissions do not tell it on every file system. Leaves nothing."""
    if str(folder).startswith("~"):  # this user has no home
        return False
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path | None:
    """numba unpickles its cache, so nobody else may be able to write there."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    for parent in filter(None, (os.environ.get("TMPDIR"), *_TEMPORARY_FOLDERS)):
        folder = Path(parent, f"pit30m-retrieval-{user}")
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            is_private = found.st_uid == user and not found.st_mode & 0o077
            if stat.S_ISDIR(found.st_mode) and is_private and _can_make(folder):
                return folder
    return None
