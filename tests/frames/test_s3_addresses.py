"""The addresses that would be asked for. A stand-in for the transport answers them all."""

import io

import pytest
import requests

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import remote, s3
from pit30m_retrieval.frames.storage.access import list_folders, read_bytes

LISTING = b"<ListBucketResult><CommonPrefixes><Prefix>log/</Prefix></CommonPrefixes>"


class Transport(requests.adapters.BaseAdapter):
    def __init__(self):
        self.asked, self.replies = [], []  # replies are (status, headers); then all is well

    def send(self, request, **_):
        self.asked.append(request.url)
        reply = requests.Response()
        reply.status_code, headers = self.replies.pop(0) if self.replies else (200, {})
        reply.headers.update(headers)
        reply.raw = io.BytesIO(LISTING + b"</ListBucketResult>")
        reply.request, reply.url = request, request.url
        return reply


@pytest.fixture
def transport(monkeypatch):
    for name in ("ENDPOINT_URL_S3", "ENDPOINT_URL", "REGION", "DEFAULT_REGION"):
        monkeypatch.delenv(f"AWS_{name}", raising=False)
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE_GB", "0")
    monkeypatch.setattr(s3, "_learned_regions", {})
    monkeypatch.setattr(remote, "RETRY_DELAYS_S", (0.0, 0.0))
    session, transport = requests.Session(), Transport()
    session.trust_env, session.adapters = False, {"": transport}
    monkeypatch.setattr(remote, "_session", lambda *_: session)
    return transport


@pytest.mark.parametrize(
    ("bucket", "variables", "start"),
    [
        ("drives", {}, "drives.s3.amazonaws.com"),
        ("drives", {"AWS_REGION": "auto"}, "drives.s3.amazonaws.com"),
        ("drives", {"AWS_DEFAULT_REGION": "eu-west-1"}, "drives.s3.eu-west-1.amazonaws.com"),
        (
            "drives",
            {"AWS_REGION": "cn-north-1", "AWS_DEFAULT_REGION": "eu-west-1"},
            "drives.s3.cn-north-1.amazonaws.com.cn",
        ),
        ("Old_Drives", {}, "s3.amazonaws.com/Old_Drives"),
        ("my.drives", {"AWS_REGION": "us-gov-west-1"}, "s3.us-gov-west-1.amazonaws.com/my.drives"),
        ("d", {"AWS_REGION": "eu-west-1", "AWS_ENDPOINT_URL": "https://own.test/"}, "own.test/d"),
    ],
)
def test_regions_and_bucket_names(transport, monkeypatch, bucket, variables, start):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    read_bytes(f"s3://{bucket}/a b", 1000)
    assert transport.asked == [f"https://{start}/a%20b"]


@pytest.mark.parametrize(
    ("status", "headers"), [(301, {}), (400, {}), (307, {"Location": "https://elsewhere.test/"})]
)
def test_the_region_that_a_reply_names_is_used_from_then_on(transport, status, headers):
    known_as = remote.resolve("s3://my.drives/a")
    transport.replies.append((status, {"x-amz-bucket-region": "af-south-1"} | headers))
    assert list_folders("s3://my.drives") == ["log"]
    read_bytes("s3://my.drives/a", 1000)
    assert [url.partition("?")[0] for url in transport.asked] == [
        "https://s3.amazonaws.com/my.drives/",
        "https://s3.af-south-1.amazonaws.com/my.drives/",
        "https://s3.af-south-1.amazonaws.com/my.drives/a",
    ]
    assert remote.resolve("s3://my.drives/a") == known_as


@pytest.mark.parametrize("headers", [{}, {"x-amz-bucket-region": "not.a/region"}])
def test_a_move_to_an_unnamed_region_says_what_to_set(transport, headers):
    transport.replies.append((301, headers))
    with pytest.raises(UserError, match=r"HTTP 301; .*set AWS_REGION"):
        read_bytes("s3://drives/a", 1000)
    assert len(transport.asked) == 1
