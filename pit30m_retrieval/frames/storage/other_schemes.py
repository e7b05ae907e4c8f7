"""Downloading and listing through fsspec, for URLs that are neither HTTP nor `s3://`."""

from functools import partial

from pit30m_retrieval.frames.storage.disk_cache import Download
from pit30m_retrieval.frames.storage.failures import PassingError
from pit30m_retrieval.frames.storage.limits import check_limit, join_bounded

_BLOCK_BYTES = 2**20


def download(url: str, max_bytes: int, known: Download | None) -> Download:
    import fsspec

    filesystem, path = fsspec.url_to_fs(url)
    try:
        details = filesystem.info(path)
        size = details.get("size")
        check_limit(size or 0, max_bytes, "bytes")
        version = str(details.get("ETag") or details.get("etag") or "")
        if known and version and version == known.version:
            return known
        with filesystem.open(path, "rb") as file:
            content = join_bounded(iter(partial(file.read, _BLOCK_BYTES), b""), max_bytes)
    except (ConnectionError, TimeoutError) as error:
        raise PassingError("the server did not answer") from error
    if size and len(content) < size:
        raise PassingError("the server's reply was cut short")
    return Download(content, version)


def list_folders(url: str) -> list[str]:
    import fsspec

    filesystem, path = fsspec.url_to_fs(url)
    try:
        entries = filesystem.ls(path, detail=True)
    except (ConnectionError, TimeoutError) as error:
        raise PassingError("the server did not answer") from error
    folders = (entry["name"] for entry in entries if entry["type"] == "directory")
    return [folder.rstrip("/").rpartition("/")[2] for folder in folders]
