"""The one place that reads the bytes of a table or a frame, local or remote."""

import gzip
import io
import re
import zlib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.limits import check_limit

URL_PATTERN = r"^[A-Za-z][A-Za-z0-9+.-]+://"

_GZIP_MAGIC = b"\x1f\x8b\x08"
_BLOCK_BYTES = 2**24


def is_url(location: str) -> bool:
    return re.match(URL_PATTERN, location) is not None


def without_query(location: str) -> str:
    """The location without a URL's `?...`, which would hide the file's extension and folder."""
    return location.partition("?")[0] if is_url(location) else location


def read_bytes(location: str, max_bytes: int) -> bytes:
    """The content of a path or an fsspec URL; a gzipped `.gz` file is decompressed.

    A failure is a `UserError` with the cause alone, for the caller to put after the file's name.
    """
    try:
        content = _fetch(location, max_bytes)
        # The name counts too, as a headerless cloud may start with any bytes.
        if content.startswith(_GZIP_MAGIC) and without_query(location).lower().endswith(".gz"):
            return read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), max_bytes)
        return content
    except FileNotFoundError as error:
        raise UserError("there is no such file") from error
    except (OSError, EOFError, zlib.error, ValueError) as error:
        raise UserError(getattr(error, "strerror", None) or describe(error)) from error


def describe(error: Exception) -> str:
    """A library's error on one line."""
    return " ".join(str(error).split())[:300] or type(error).__name__


def _fetch(location: str, max_bytes: int) -> bytes:
    if not is_url(location):
        path = Path(location)
        size = path.stat().st_size
        check_limit(size, max_bytes, "bytes")
        with path.open("rb") as file:
            # Pipes and devices report a size of 0, however much they hold.
            return file.read(size) if size else read_bounded(file, max_bytes)
    try:
        with _open_url(location) as remote:
            check_limit(getattr(remote, "size", None) or 0, max_bytes, "bytes")
            return read_bounded(remote, max_bytes)
    except (OSError, UserError):
        raise
    except Exception as error:  # each fsspec back end has error types of its own
        raise UserError(describe(error)) from error


def _open_url(url: str) -> AbstractContextManager[IO[bytes]]:
    import fsspec

    filesystem, path = fsspec.url_to_fs(url)
    # Streaming takes one request, and works on servers that do not serve byte ranges.
    options = {"block_size": 0} if url.startswith(("http://", "https://")) else {}
    return filesystem.open(path, "rb", **options)


def read_bounded(file: IO[bytes] | gzip.GzipFile, max_bytes: int) -> bytes:
    content = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        if content.tell() + len(block) > max_bytes:
            raise UserError(f"it holds more than the limit of {max_bytes:,} bytes")
        content.write(block)
    return content.getvalue()
