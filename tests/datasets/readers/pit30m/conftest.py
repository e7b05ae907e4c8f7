import pytest

from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.storage import remote
from tests.datasets.readers.pit30m.made_up_logs import make_copy


@pytest.fixture(autouse=True)
def _stay_on_this_machine(monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "unset://loopback-server-only")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PIT30M_RETRIEVAL_CACHE_GB", raising=False)
    monkeypatch.setattr(remote, "RETRY_DELAYS_S", (0.0, 0.0))


@pytest.fixture(scope="package")
def copy(tmp_path_factory):
    """Shared: never change it."""
    return make_copy(tmp_path_factory.mktemp("Pit30M März"))


@pytest.fixture(scope="package")
def _server(copy):
    from tests.loopback_s3 import serve

    with serve() as server:
        server.put_folder("pit30m", copy)
        yield server


@pytest.fixture
def s3(_server, _stay_on_this_machine, monkeypatch):
    """The copy as the bucket `pit30m` of a server on loopback."""
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", _server.endpoint)
    _server.behave()
    return _server


@pytest.fixture
def read(copy):
    def read(path=copy, crs=None, **settings):
        return DataSource(reader="pit30m", path=str(path), **settings).read(crs)

    return read
