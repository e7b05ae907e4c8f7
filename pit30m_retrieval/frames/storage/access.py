"""The one place that reads the bytes of a table or a frame, local or remote."""

import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import IO

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits, remote
from pit30m_retrieval.frames.storage.disk_cache import DiskCache

URL_PATTERN = r"^[A-Za-z][A-Za-z0-9+.-]+://"
PIT30M_BUCKET = "s3://pit30m/"

_GZIP_MAGIC = b"\x1f\x8b\x08"
_BLOCK_BYTES = 2**24
_ahead: ContextVar[Mapping[str, Future[bytes]] | None] = ContextVar("ahead", default=None)


class MissingFileError(UserError):
    """The file is not there, as opposed to there but out of reach."""


def is_url(location: str) -> bool:
    return re.match(URL_PATTERN, location) is not None


def without_query(location: str) -> str:
    """The location without a URL's `?...`, which would hide the file's extension and folder."""
    return location.partition("?")[0] if is_url(location) else location


def read_bytes(location: str, max_bytes: int, cached: bool = True) -> bytes:
    """The content of a path or URL; a gzipped `.gz` file is decompressed.

    A failure is a `UserError` with the cause alone, for the caller to put after the file's name.
    `cached=False` keeps a download that is needed only once out of the disk cache.
    """
    with _as_user_error(location):
        if future := (_ahead.get() or {}).get(location):
            content = future.result()
        elif is_url(location):
            content = _download(location, max_bytes, DiskCache.from_environment(), cached)
        else:
            content = _read_file(Path(location), max_bytes)
        limits.check_limit(len(content), max_bytes, "bytes")
        # The name counts too, as a headerless cloud may start with any bytes.
        if content.startswith(_GZIP_MAGIC) and without_query(location).lower().endswith(".gz"):
            return read_bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), max_bytes)
        return content


@contextmanager
def fetching_ahead(locations: Iterable[str | None], at_once: int) -> Iterator[None]:
    """Download these frames side by side, for `read_bytes` to pick up inside the block.

    No thread outlives the block, so the process can fork safely afterwards.
    """
    urls = [url for url in dict.fromkeys(locations) if url and is_url(url)]
    if not urls:
        yield
        return
    fetch = partial(_download, max_bytes=limits.MAX_FRAME_BYTES, cache=DiskCache.from_environment())
    pool = ThreadPoolExecutor(at_once)
    token = _ahead.set({url: pool.submit(fetch, url) for url in urls})
    try:
        yield
    finally:
        _ahead.reset(token)
        pool.shutdown(cancel_futures=True)


def list_folders(location: str) -> list[str]:
    """The sorted names of the folders in a folder, local or remote."""
    with _as_user_error(location):
        if is_url(location):
            return sorted(remote.list_folders(location))
        return sorted(path.name for path in Path(location).iterdir() if path.is_dir())


def read_bounded(file: IO[bytes] | io.BufferedIOBase, max_bytes: int) -> bytes:
    return limits.join_bounded(iter(partial(file.read, _BLOCK_BYTES), b""), max_bytes)


def error_reason(error: Exception) -> str:
    """A library's error on one line."""
    return " ".join(str(error).split())[:300] or type(error).__name__


@contextmanager
def _as_user_error(location: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except FileNotFoundError as error:
        raise MissingFileError("there is no such file") from error
    except (OSError, EOFError, zlib.error, ValueError) as error:
        raise UserError(getattr(error, "strerror", None) or error_reason(error)) from error
    except Exception as error:
        if not is_url(location):
            raise
        raise UserError(
            error_reason(error)
        ) from error  # fsspec's back ends have types of their own


def _read_file(path: Path, max_bytes: int) -> bytes:
    size = path.stat().st_size
    limits.check_limit(size, max_bytes, "bytes")
    with path.open("rb") as file:
        # Pipes and devices report a size of 0, however much they hold.
        return file.read(size) if size else read_bounded(file, max_bytes)


def _download(url: str, max_bytes: int, cache: DiskCache, cached: bool = True) -> bytes:
    address = remote.resolve(url)
    known = cache.get(address) if cached else None
    # A published dataset does not change. Of any other file, the server is asked whether it has.
    if known and url.startswith(PIT30M_BUCKET):
        return known.content
    fetched = remote.download(url, max_bytes, known)
    if cached and fetched.version and fetched is not known:
        cache.put(address, fetched)
    return fetched.content
