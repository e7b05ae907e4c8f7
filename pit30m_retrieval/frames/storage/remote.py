"""Downloading and listing: HTTP and anonymous S3 directly, other URLs through fsspec.

S3 is read with plain requests. They look for no credentials and need no event loop, which is
what hangs in a forked loader worker.
"""

import os
import random
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import quote, urlencode, urlsplit
from xml.etree import ElementTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.disk_cache import Download
from pit30m_retrieval.frames.storage.limits import check_limit, join_bounded

if TYPE_CHECKING:
    import requests

RETRY_DELAYS_S = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
TIMEOUT_S = (10.0, 30.0)  # to connect, and of silence after that

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_BLOCK_BYTES = 2**20
_MAX_LISTING_BYTES = 2**24
_MAX_CONNECTIONS = 256

Result = TypeVar("Result")


class _PassingError(Exception):
    """A failure that the next try may not have."""


def resolve(url: str) -> str:
    """The web address of an `s3://` URL, at the endpoint that AWS's usual variables name."""
    if not url.startswith("s3://"):
        return url
    bucket, _, key = url.removeprefix("s3://").partition("/")
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if endpoint:
        return f"{endpoint.rstrip('/')}/{bucket}/{quote(key)}"
    return f"https://{bucket}.s3.amazonaws.com/{quote(key)}"


def download(url: str, max_bytes: int, known: Download | None = None) -> Download:
    """The whole file, or `known` itself if the server still has that version."""
    address = resolve(url)
    fetch = _from_web if address.startswith(("http://", "https://")) else _from_fsspec
    return _with_retries(partial(fetch, address, max_bytes, known))


def list_folders(url: str) -> list[str]:
    """The names of the folders directly under a URL."""
    if not url.startswith("s3://"):
        return _with_retries(partial(_list_fsspec, url))
    bucket, _, prefix = f"{url.removeprefix('s3://').rstrip('/')}/".partition("/")
    query, names = {"list-type": "2", "delimiter": "/", "prefix": prefix}, []
    while True:
        address = f"{resolve(f's3://{bucket}')}?{urlencode(query, quote_via=quote)}"
        page = _with_retries(partial(_listing_page, address))
        for folder in page.iterfind("{*}CommonPrefixes/{*}Prefix"):
            names.append((folder.text or "").removeprefix(prefix).rstrip("/"))
        if not (token := page.findtext("{*}NextContinuationToken")):
            return names
        query["continuation-token"] = token


def _with_retries(attempt: Callable[[], Result]) -> Result:
    delays_s = list(RETRY_DELAYS_S)
    while True:
        try:
            return attempt()
        except _PassingError as error:
            if not delays_s:
                raise UserError(f"{error}, in {len(RETRY_DELAYS_S) + 1} tries") from error
            # Spread out, so that a batch does not return all at once; and from no seeded stream.
            time.sleep(delays_s.pop(0) * random.SystemRandom().uniform(0.5, 1.0))


@lru_cache(maxsize=32)
def _session(process_id: int, server: str) -> "requests.Session":
    """Each process has its own, as a forked worker must not read from its parent's connections."""
    import requests

    session = requests.Session()
    # Searching the environment for each request would slow it, and would send `.netrc`'s login.
    found = session.merge_environment_settings(server, {}, None, None, None)
    session.proxies, session.verify, session.trust_env = found["proxies"], found["verify"], False
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=_MAX_CONNECTIONS))
    return session


def _from_web(address: str, max_bytes: int, known: Download | None) -> Download:
    from requests import exceptions

    headers = {"If-None-Match": known.version} if known and known.version else {}
    session = _session(os.getpid(), "://".join(urlsplit(address)[:2]))
    try:
        with session.get(address, headers=headers, stream=True, timeout=TIMEOUT_S) as reply:
            if known and reply.status_code == 304:
                _ = reply.content  # an unread reply would close its connection
                return known
            _check_status(reply.status_code)
            if (length := reply.headers.get("Content-Length", "")).isdecimal():
                check_limit(int(length), max_bytes, "bytes")
            content = join_bounded(reply.iter_content(_BLOCK_BYTES), max_bytes)
            return Download(content, reply.headers.get("ETag", ""))
    except (exceptions.ChunkedEncodingError, exceptions.ContentDecodingError) as error:
        raise _PassingError("the server's reply was cut short") from error
    except exceptions.SSLError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            problem = "the server's certificate is not trusted; name it in REQUESTS_CA_BUNDLE"
            raise UserError(problem) from error
        raise _PassingError("the secure connection broke off") from error
    except (exceptions.ConnectionError, exceptions.Timeout) as error:
        raise _PassingError("the server did not answer") from error


def _check_status(status: int) -> None:
    if status in (404, 410):
        raise FileNotFoundError
    if status in _PASSING_STATUSES:
        raise _PassingError(f"the server failed with HTTP {status}")
    if status in (401, 403):
        raise UserError(
            f"access is denied (HTTP {status}); `s3://` is read anonymously, so for a private "
            "bucket install s3fs and write `s3a://`"
        )
    if status != 200:
        raise UserError(f"the server answered with HTTP {status}")


def _listing_page(address: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(_from_web(address, _MAX_LISTING_BYTES, None).content)
    except ElementTree.ParseError as error:
        raise _PassingError("the server's reply is no S3 listing") from error


def _from_fsspec(url: str, max_bytes: int, known: Download | None) -> Download:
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
        raise _PassingError("the server did not answer") from error
    if size and len(content) < size:
        raise _PassingError("the server's reply was cut short")
    return Download(content, version)


def _list_fsspec(url: str) -> list[str]:
    import fsspec

    filesystem, path = fsspec.url_to_fs(url)
    try:
        entries = filesystem.ls(path, detail=True)
    except (ConnectionError, TimeoutError) as error:
        raise _PassingError("the server did not answer") from error
    folders = (entry["name"] for entry in entries if entry["type"] == "directory")
    return [folder.rstrip("/").rpartition("/")[2] for folder in folders]
