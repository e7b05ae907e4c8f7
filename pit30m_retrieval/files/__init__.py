"""Writing files so that a crash never leaves half of one."""

import errno
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pit30m_retrieval.errors import UserError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def write_aside(path: Path) -> Iterator[Path]:
    """Yield a name beside `path`; what is written there replaces `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with explain_full_disk(path):
            yield aside
            with aside.open("rb+") as written:
                os.fsync(written.fileno())
            aside.replace(path)
    except OSError as error:
        if str(error.filename) == str(aside):  # a name that the user has never seen
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            aside.unlink()


@contextmanager
def explain_full_disk(path: Path) -> Iterator[None]:
    """Name `path` in the error, which libraries pass on without a name, or under one of theirs."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        if (cause := _lack_of_room(error)) is None:
            raise
        code = cause.errno or errno.ENOSPC
        raise OSError(code, os.strerror(code), cause.filename or str(path)) from error


def _lack_of_room(error: BaseException | None) -> OSError | None:
    while error is not None:
        # NumPy tells only of a short write.
        if isinstance(error, OSError) and (
            error.errno in _NO_ROOM or "requested and" in str(error)
        ):
            return error
        error = error.__cause__ or error.__context__
    return None


def require_writable(folder: Path) -> None:
    """Fail now, and not after hours of work, where results could not be written. Makes nothing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(nearest))


def write_text(path: Path, text: str) -> None:
    with write_aside(path) as aside:
        aside.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON: NaN and infinity become null."""
    write_text(path, json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
