"""The web address of an `s3://` URL, by Amazon's rules for regions and bucket names."""

import os
import re
from urllib.parse import quote

SCHEME = "s3://"

_REGION = re.compile(r"[a-z]{2}(-[a-z]+)+-\d+")
# Amazon's wildcard certificate covers one label, so a name with dots cannot stand in the host.
_FITS_HOST = re.compile(r"[a-z0-9-]+")
_WRONG_REGION_STATUSES = (301, 307, 400)

_learned_regions: dict[str, str] = {}


def split(url: str) -> tuple[str, str]:
    """The bucket and the key."""
    bucket, _, key = url.removeprefix(SCHEME).partition("/")
    return bucket, key


def address(url: str, region: str | None) -> str:
    """At the endpoint that AWS's usual variables name, or else at Amazon's in that region."""
    bucket, key = split(url)
    if endpoint := _endpoint():
        return f"{endpoint.rstrip('/')}/{bucket}/{quote(key)}"
    host = f"s3.{region}.amazonaws.com" if region else "s3.amazonaws.com"
    if region and region.startswith("cn-"):
        host += ".cn"
    if _FITS_HOST.fullmatch(bucket):
        return f"https://{bucket}.{host}/{quote(key)}"
    return f"https://{host}/{bucket}/{quote(key)}"


def region_of(url: str) -> str | None:
    """The region that the server has named for this bucket, or else the user's."""
    given = (os.environ.get(name, "") for name in ("AWS_REGION", "AWS_DEFAULT_REGION"))
    return _learned_regions.get(split(url)[0]) or next(filter(_REGION.fullmatch, given), None)


def learn_region(url: str, asked: str | None, status: int, named: str) -> bool:
    """Whether a reply sends us from the `asked` region to another, which is then remembered."""
    elsewhere = status in _WRONG_REGION_STATUSES and named != asked and not _endpoint()
    if not (elsewhere and _REGION.fullmatch(named)):
        return False
    _learned_regions[split(url)[0]] = named
    return True


def _endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
