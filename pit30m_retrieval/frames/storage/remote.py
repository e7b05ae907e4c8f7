"""Downloading and listing: HTTP and anonymous S3 directly, other URLs through fsspec.

S3 is read with plain requests. They look for no credentials and need no event loop, which is
what hangs in a forked loader worker.
"""

import os
import random
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit
from xml.etree import ElementTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import other_schemes, s3
from pit30m_retrieval.frames.storage.disk_cache import Download
from pit30m_retrieval.frames.storage.failures import DeniedError, PassingError
from pit30m_retrieval.frames.storage.limits import check_limit, join_bounded

if TYPE_CHECKING:
    import requests

RETRY_DELAYS_S = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
TIMEOUT_S = (10.0, 30.0)  # to connect, and of silence after that

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_BLOCK_BYTES = 2**20
_MAX_LISTING_BYTES = 2**24
_MAX_CONNECTIONS = 256
# No table or frame starts like this; a proxy's login page and S3's error document do.
_WEB_PAGE = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|error)[\s>]", re.I
)

Result = TypeVar("Result")


def resolve(url: str) -> str:
    """What a cache knows a URL by: its server and path, whichever region serves it."""
    return s3.address(url, None) if url.startswith(s3.SCHEME) else url


def download(url: str, max_bytes: int, known: Download | None = None) -> Download:
    """The whole file, or `known` itself if the server still has that version."""
    if not resolve(url).startswith(("http://", "https://")):
        return _with_retries(partial(other_schemes.download, resolve(url), max_bytes, known))
    fetch = _from_s3 if url.startswith(s3.SCHEME) else _from_web
    return _with_retries(partial(fetch, url, max_bytes, known))


def list_folders(url: str) -> list[str]:
    """The names of the folders directly under a URL."""
    if not url.startswith(s3.SCHEME):
        return _with_retries(partial(other_schemes.list_folders, url))
    bucket, prefix = s3.split(f"{url.rstrip('/')}/")
    query, names = {"list-type": "2", "delimiter": "/", "prefix": prefix}, []
    while True:
        page = _with_retries(partial(_listing_page, bucket, query))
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
        except PassingError as error:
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


def _from_s3(url: str, max_bytes: int, known: Download | None, query: str = "") -> Download:
    region = s3.region_of(url)

    def check_region(reply: "requests.Response", **_: Any) -> None:
        named = reply.headers.get("x-amz-bucket-region", "")
        if s3.learn_region(url, region, reply.status_code, named):
            reply.close()
            raise PassingError(f"the bucket is in the region {named}")
        if reply.status_code in (301, 400) and not reply.is_redirect:
            reply.close()
            raise UserError(
                f"the server answered with HTTP {reply.status_code}; check the bucket's name, "
                "and set AWS_REGION to its region"
            )

    return _from_web(s3.address(url, region) + query, max_bytes, known, check_region)


def _from_web(
    address: str,
    max_bytes: int,
    known: Download | None,
    on_reply: Callable[..., None] | None = None,
) -> Download:
    """`on_reply` sees each reply before a redirection is followed."""
    from requests import exceptions

    headers = {"If-None-Match": known.version} if known and known.version else {}
    hooks = {"response": on_reply} if on_reply else {}
    session = _session(os.getpid(), "://".join(urlsplit(address)[:2]))
    try:
        with session.get(
            address, headers=headers, stream=True, timeout=TIMEOUT_S, hooks=hooks
        ) as reply:
            if known and reply.status_code == 304:
                _ = reply.content  # an unread reply would close its connection
                return known
            _check_status(reply.status_code)
            if (length := reply.headers.get("Content-Length", "")).isdecimal():
                check_limit(int(length), max_bytes, "bytes")
            content = join_bounded(reply.iter_content(_BLOCK_BYTES), max_bytes)
            if _WEB_PAGE.match(content):
                raise UserError(
                    "the server sent a web page in place of the file; give the file's own "
                    "address, and check that no proxy is asking for a login"
                )
            return Download(content, reply.headers.get("ETag", ""))
    except (exceptions.ChunkedEncodingError, exceptions.ContentDecodingError) as error:
        raise PassingError("the server's reply was cut short") from error
    except exceptions.SSLError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            problem = "the server's certificate is not trusted; name it in REQUESTS_CA_BUNDLE"
            raise UserError(problem) from error
        raise PassingError("the secure connection broke off") from error
    except (exceptions.ConnectionError, exceptions.Timeout) as error:
        raise PassingError("the server did not answer") from error


def _check_status(status: int) -> None:
    if status in (404, 410):
        raise FileNotFoundError
    if status in _PASSING_STATUSES:
        raise PassingError(f"the server failed with HTTP {status}")
    if status in (401, 403):
        raise (DeniedError if status == 403 else UserError)(
            f"access is denied (HTTP {status}); `s3://` is read anonymously, so for a private "
            "bucket install s3fs and write `s3a://`. S3 may also say this of a missing file"
        )
    if status != 200:
        raise UserError(f"the server answered with HTTP {status}")


def _listing_page(bucket: str, query: dict[str, str]) -> ElementTree.Element:
    spelt = f"?{urlencode(query, quote_via=quote)}"
    content = _from_s3(s3.SCHEME + bucket, _MAX_LISTING_BYTES, None, spelt).content
    with suppress(ElementTree.ParseError):
        if (page := ElementTree.fromstring(content)).tag.endswith("ListBucketResult"):
            return page
    raise PassingError("the server's reply is no S3 listing")
