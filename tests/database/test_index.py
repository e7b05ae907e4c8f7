"""Global search through an index, held to brute force."""

import json
import pickle
from functools import cache
from unittest import mock

import numpy as np
import pytest

from pit30m_retrieval import faiss_runtime
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.search import faiss_building, index_building
from pit30m_retrieval.database.storage import float16
from pit30m_retrieval.database.storage.inputs import narrow, non_finite_rows
from pit30m_retrieval.errors import UserError

RNG = np.random.default_rng(0)
PLACES = RNG.normal(size=(300, 16))
DESCRIPTORS, QUERIES = np.split(
    (np.tile(PLACES, (5, 1)) + 0.2 * RNG.normal(size=(1500, 16))).astype(np.float32), [1200]
)
XY = RNG.uniform(0, 100, (1200, 2))
DISTANCES = np.linalg.norm(QUERIES[:, None].astype(float) - DESCRIPTORS, axis=2)


@pytest.fixture
def lists_do_not_suit(monkeypatch):
    monkeypatch.setattr(index_building, "_add_lists", lambda *given: None)
    monkeypatch.setattr(index_building, "_SMALLEST_INDEXED_MAP", 1000)
    monkeypatch.setattr(index_building, "_SMALLEST_INDEXED_SEGMENT", 500)


@pytest.fixture
def indexed(tmp_path):
    return Database.from_arrays(tmp_path, DESCRIPTORS, XY, index="IVF32,SQ4")


@pytest.mark.parametrize("index", ["HNSW8", "SQ8", "IVF16,Flat"])
def test_an_index_finds_the_best_match_and_exact_distances(tmp_path, index):
    database = pickle.loads(
        pickle.dumps(Database.from_arrays(tmp_path, DESCRIPTORS, XY, index=index))
    )
    (record,) = database.indexes
    assert record.factory == index
    with mock.patch.object(faiss_runtime, "knn", side_effect=AssertionError("an exact search")):
        hits = database.search(QUERIES, k=3)
    assert np.mean(hits.indices[:, 0] == DISTANCES.argmin(axis=1)) >= 0.99
    assert record.agreement >= 0.99
    np.testing.assert_allclose(hits.distances, np.take_along_axis(DISTANCES, hits.indices, 1))


@pytest.mark.parametrize("dim", [16, 50, 256, 513, 4096])
@pytest.mark.parametrize("count", [250_000, 30_000_000])
def test_a_large_map_gets_an_index_that_faiss_can_train_and_memory_can_hold(count, dim):
    faiss = faiss_runtime.faiss()
    index = faiss.index_factory(dim, faiss_building.factory_for(count, dim))
    lists = faiss.extract_index_ivf(index)
    assert count / lists.nlist >= 39  # the fewest rows a list that FAISS trains on without warning
    assert lists.nlist >= 100  # or a search would read much of the map
    float32_bytes = 4 * dim
    assert lists.code_size <= float32_bytes / 16
    assert count * lists.code_size < 2 * 2**30


def test_a_poor_index_says_so_or_is_left_out(tmp_path, lists_do_not_suit, monkeypatch, caplog):
    monkeypatch.setattr(faiss_building, "_EFFORTS", (2,))
    monkeypatch.setattr(faiss_building, "factory_for", lambda count, dim: "PCA2,Flat")
    assert Database.from_arrays(tmp_path / "auto", DESCRIPTORS, XY).indexes == []
    poor = Database.from_arrays(tmp_path / "asked", DESCRIPTORS, XY, index="PCA2,Flat")
    agreement = np.mean(poor.search(QUERIES).indices[:, 0] == DISTANCES.argmin(axis=1))
    assert agreement - 0.15 < poor.indexes[0].agreement < agreement < 0.9  # its trial is harder
    assert "no index suits" in caplog.text and "often misses" in caplog.text
    assert (poor.search(QUERIES, exact=True).indices[:, 0] == DISTANCES.argmin(axis=1)).all()


@pytest.mark.parametrize(("copies", "probes"), [(1, 8), (5, 2)])
def test_two_lists_are_probed_where_they_suffice_and_are_long(tmp_path, copies, probes):
    clusters = np.tile(np.repeat(10 * PLACES[:20], 60, axis=0), (copies, 1))
    clusters += np.random.default_rng(0).normal(size=clusters.shape)
    database = Database.from_arrays(tmp_path, clusters, clusters[:, :2], index="IVF8,Flat")
    assert database.indexes[0].parameters == f"nprobe={probes}"


def test_appended_rows_are_searched_beside_the_indexed_ones(indexed):
    database = Database.from_arrays(indexed.path, QUERIES[:5], XY[:5] + 1, append=True)
    hits = database.search(QUERIES[:5], k=2)
    assert len(database.indexes) == 1
    assert hits.indices.tolist() == [[1200 + row, DISTANCES[row].argmin()] for row in range(5)]


def test_a_query_that_the_index_serves_too_few_rows_is_searched_exactly(tmp_path):
    database = Database.from_arrays(tmp_path, DESCRIPTORS, XY, index="IVF256,Flat")
    for k in (250, 1200):
        np.testing.assert_array_equal(
            database.search(QUERIES, k).indices, DISTANCES.argsort()[:, :k]
        )


class FakeGpu:
    """FAISS's GPU calls, answered on the CPU. It ignores any selector, as real GPUs have."""

    def __init__(self, monkeypatch, takes_index):
        faiss, self.calls = faiss_runtime.faiss(), []

        def knn_gpu(resources, queries, rows, count, device):
            self.calls.append("knn")
            return faiss.knn(queries, rows, count)

        def index_cpu_to_gpu(resources, device, index):
            if not takes_index:
                raise RuntimeError("This index type is not implemented on GPU.")
            return mock.Mock(
                search=lambda *given: self.calls.append("index") or index.search(*given)
            )

        for name, value in [
            ("get_num_gpus", lambda: 1),
            ("StandardGpuResources", object),
            ("knn_gpu", knn_gpu),
            ("index_cpu_to_gpu", index_cpu_to_gpu),
        ]:
            monkeypatch.setattr(faiss, name, value, raising=False)
        monkeypatch.setattr(
            faiss_runtime, "_claim_gpu", cache(faiss_runtime._claim_gpu.__wrapped__)
        )


@pytest.mark.parametrize("takes_index", [False, True])
def test_searches_are_routed_to_a_mock_gpu_and_fall_back_if_it_refuses(
    indexed, monkeypatch, takes_index
):
    gpu = FakeGpu(monkeypatch, takes_index)
    for exact in (True, False):
        found = indexed.search(QUERIES, exact=exact).indices[:, 0]
        assert np.mean(found == DISTANCES.argmin(axis=1)) >= 0.99
    assert gpu.calls == (["knn", "index"] if takes_index else ["knn"])


@pytest.mark.parametrize("on_gpu", [False, True])
def test_gps_search_is_exact_whatever_the_index_and_device(indexed, monkeypatch, on_gpu):
    if on_gpu:
        FakeGpu(monkeypatch, takes_index=True)
    inside = np.linalg.norm(XY[:300, None] + 1 - XY, axis=2) <= 15
    expected = np.where(inside, DISTANCES, np.inf).argsort(axis=1)[:, :5]
    np.testing.assert_array_equal(indexed.search(QUERIES, 5, XY[:300] + 1, 15).indices, expected)


def test_faiss_alone_reads_the_index(indexed):
    (segment,) = json.loads((indexed.path / "manifest.json").read_text())["segments"]
    folder, faiss = indexed.path / segment["folder"], faiss_runtime.faiss()
    index = faiss.read_index(str(folder / "index.faiss"))
    faiss.ParameterSpace().set_index_parameters(index, segment["index"]["parameters"])
    rows = np.load(folder / "rows.npy")[index.search(QUERIES, 8)[1]]
    assert (rows == DISTANCES.argmin(axis=1)[:, None]).any(axis=1).all()


def test_a_damaged_index_is_named_before_faiss_reads_it(indexed):
    path = next(indexed.path.rglob("index.faiss"))
    with path.open("rb+") as file:
        file.write(b"junk")
    with pytest.raises(UserError, match=r"index\.faiss does not match its checksum"):
        Database.open(indexed.path).search(QUERIES)


def test_an_open_database_keeps_its_index_when_the_map_is_replaced(indexed):
    Database.from_arrays(indexed.path, QUERIES, XY[:300], overwrite=True)
    assert indexed.search(DESCRIPTORS[7]).indices.tolist() == [[7]]


@pytest.mark.parametrize(
    ("index", "message"),
    [("IVF", "no FAISS index"), ("PQ7", "no FAISS index"), ("IVF2048,Flat", "more lists")],
)
def test_a_wrong_factory_string_is_explained(tmp_path, index, message):
    with pytest.raises(UserError, match=message):
        Database.from_arrays(tmp_path, DESCRIPTORS, XY, index=index)


def test_float16_is_rounded_and_widened_as_numpy_does():
    bits = np.arange(2**16, dtype=np.uint16)
    values = bits.view(np.float16)[:, None]
    finite = np.isfinite(values[:, 0])
    assert non_finite_rows(values).tolist() == np.flatnonzero(~finite).tolist()
    singles = values[finite].astype(np.float32)
    np.testing.assert_array_equal(float16.as_float32(values[finite]), singles)
    assert list(map(float16._widen_in_software, bits[finite])) == singles[:, 0].tolist()
    between = np.r_[(singles[1:] + singles[:-1]) / 2, singles * np.float32(1.0003)]
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(narrow(between, np.float16), between.astype(np.float16))


def test_the_search_widens_to_all_lists_where_they_tell_little(tmp_path, monkeypatch):
    monkeypatch.setattr(faiss_building, "_EFFORTS", (8,))
    descriptors = np.random.default_rng(0).normal(size=(3200, 128)).astype(np.float32)
    stored, queries = descriptors[:3000], descriptors[3000:]
    database = Database.from_arrays(tmp_path, stored, stored[:, :2], index="IVF32,Flat")
    (record,) = database.indexes
    assert int(record.parameters.removeprefix("nprobe=")) > 16 and record.agreement >= 0.997
    nearest = (np.square(stored).sum(axis=1) - 2 * queries @ stored.T).argmin(axis=1)
    assert np.mean(database.search(queries).indices[:, 0] == nearest) >= 0.98
