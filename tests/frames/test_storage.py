import multiprocessing
import os

import fsspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import remote
from pit30m_retrieval.frames.storage.access import (
    MissingFileError,
    fetching_ahead,
    list_folders,
    read_bytes,
)
from pit30m_retrieval.frames.storage.disk_cache import DiskCache, Download
from tests.loopback_s3 import serve

CONTENT = bytes(range(256)) * 40


@pytest.fixture
def s3(monkeypatch, tmp_path):
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE", str(tmp_path))
    monkeypatch.delenv("PIT30M_RETRIEVAL_CACHE_GB", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(remote, "RETRY_DELAYS_S", (0.0, 0.0))
    with serve() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", server.endpoint)
        server.put("drives", "a", CONTENT)
        yield server


def stored_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("??/*"))


@pytest.mark.parametrize("fault", [429, 500, 503, "cut", "silence"])
def test_passing_faults_are_retried_and_never_cached(s3, monkeypatch, tmp_path, fault):
    s3.faults["/a"] += [fault] * 5
    with monkeypatch.context() as patch, pytest.raises(UserError, match="in 3 tries"):
        if fault == "silence":
            patch.setattr(remote, "TIMEOUT_S", (10, 0.1))
        read_bytes("s3://drives/a", 10**6)
    assert stored_bytes(tmp_path / "downloads") == 0
    assert read_bytes("s3://drives/a", 10**6) == CONTENT


def test_lasting_faults_are_not_retried(s3):
    s3.put("drives", "private", CONTENT, acl="private")
    with pytest.raises(MissingFileError):
        read_bytes("s3://drives/b", 10**6)
    with pytest.raises(UserError, match="access is denied"):
        read_bytes("s3://drives/private", 10**6)
    with pytest.raises(UserError, match="10,240 bytes, above the limit of 100"):
        read_bytes("s3://drives/a", 100)
    assert len(s3.requests) == 3


def test_the_cache_saves_the_transfer_but_never_hides_a_change(s3):
    assert [read_bytes("s3://drives/a", 10**6) for _ in range(2)] == [CONTENT] * 2
    s3.put("drives", "a", b"new")
    assert read_bytes("s3://drives/a", 10**6) == b"new"
    assert [status for _, status in s3.requests] == [200, 304, 200]


def test_the_cache_can_be_turned_off(s3, monkeypatch, tmp_path):
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE_GB", "0")
    assert read_bytes("s3://drives/a", 10**6) == CONTENT and not any(tmp_path.iterdir())
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE_GB", "much")
    with pytest.raises(UserError, match="give gigabytes"):
        read_bytes("s3://drives/a", 10**6)


def test_fetching_ahead_keeps_each_files_own_outcome(s3):
    s3.put("drives", "März 1/a+b#%.png", b"odd")
    urls = ["s3://drives/a", "s3://drives/b", "s3://drives/März 1/a+b#%.png"]
    with fetching_ahead([*urls, *urls, None, "local.png"], 4):
        assert [read_bytes(url, 10**6) for url in urls[::2]] == [CONTENT, b"odd"]
        with pytest.raises(MissingFileError):
            read_bytes(urls[1], 10**6)
    assert len(s3.requests) == 3


def test_a_listing_of_several_pages(s3):
    names = [f"{number:04}" for number in range(1518)]
    for name in names:
        s3.put("drives", f"all logs/{name}/x", b"")
    assert list_folders("s3://drives/all logs") == names
    assert len(s3.requests) == 2


@pytest.mark.parametrize(
    "body", [b"\n<HTML>\n<p>Log in", b'<?xml version="1.0"?>\n<Error><Code>SlowDown</Code></Error>']
)
def test_a_web_page_in_place_of_a_frame_is_never_cached(s3, body):
    s3.put("pit30m", "a", CONTENT)
    s3.faults["/a"] += [body]
    with pytest.raises(UserError, match="web page in place of the file"):
        read_bytes("s3://pit30m/a", 10**6)
    assert read_bytes("s3://pit30m/a", 10**6) == CONTENT


def test_other_xml_is_no_empty_listing(s3):
    s3.put("drives", "log/a", b"")
    s3.faults["/drives/"] += [b"<Status>busy</Status>"]
    assert list_folders("s3://drives") == ["log"]


def test_other_urls_go_through_fsspec():
    fsspec.filesystem("memory").pipe("/storage-test/log/a", CONTENT)
    assert read_bytes("memory://storage-test/log/a", 10**6) == CONTENT
    assert list_folders("memory://storage-test") == ["log"]
    with pytest.raises(UserError, match="Protocol not known"):
        read_bytes("nothing://a", 10**6)


@given(st.lists(st.tuples(st.sampled_from("abcdef"), st.integers(0, 1200)), max_size=20))
def test_the_cache_keeps_its_limit_and_the_latest_content(tmp_path_factory, puts):
    cache = DiskCache(tmp_path_factory.mktemp("cache"), 1000)
    for url, size in puts:
        cache.put(url, Download(CONTENT[:size], "v"))
        assert stored_bytes(cache.folder) <= 1000
        if size <= 990:
            assert cache.get(url) == (CONTENT[:size], "v")


def test_the_least_recently_used_file_goes_first(tmp_path):
    cache = DiskCache(tmp_path, 3500)
    for age, url in enumerate("abc"):
        cache.put(url, Download(CONTENT[:1000], "v"))
        os.utime(cache._path(url), (age, age))
    cache.get("a")
    cache.put("d", Download(CONTENT[:1000], "v"))
    assert [url for url in "abcd" if cache.get(url)] == ["a", "c", "d"]


def test_processes_share_the_limit(tmp_path):
    cache = DiskCache(tmp_path, 100_000)

    def fill(name):
        for number in range(40):
            cache.put(f"{name}{number}", Download(CONTENT, "v"))

    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=fill, args=(name,)) for name in "abc"]
    for step in ("start", "join"):
        for process in processes:
            getattr(process, step)()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert 70_000 < stored_bytes(tmp_path) <= 100_000


def test_a_damaged_or_unwritable_cache_is_only_a_miss(tmp_path, caplog):
    cache = DiskCache(tmp_path, 10**6)
    cache.put("a", Download(CONTENT, "v"))
    os.truncate(cache._path("a"), 5000)
    assert cache.get("a") is None
    blocked = DiskCache(cache._path("a"), 10**6)
    for _ in range(2):
        blocked.put("a", Download(CONTENT, "v"))
    assert blocked.get("a") is None and caplog.text.count("downloads are not kept") == 1
