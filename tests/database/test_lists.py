"""The lists and the codes of a large map, held to brute force. The maps are synthetic."""

import tempfile
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

from pit30m_retrieval import faiss_runtime
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.search import codes, index_building, list_building
from pit30m_retrieval.database.search.trial import Trial
from pit30m_retrieval.database.storage.manifest import checksum_files
from pit30m_retrieval.errors import UserError

pytestmark = pytest.mark.slow  # whichever runs first compiles the kernels

RNG = np.random.default_rng(0)
ROAD_M, TRIPS, DIM = 600, 10, 40
LOOKS = 4 * gaussian_filter1d(RNG.normal(size=(2, ROAD_M, DIM)), 4, axis=1)


def drive(heading):
    """A frame each metre. The road looks different in each direction."""
    noise = 0.3 * RNG.normal(size=DIM) + 0.3 * RNG.normal(size=(ROAD_M, DIM))
    return (LOOKS[heading] + noise).astype(np.float32)


DESCRIPTORS = np.concatenate([drive(trip % 2) for trip in range(TRIPS)])
XY = np.tile(np.arange(ROAD_M), TRIPS)[:, None] * [0.6, 0.8]
QUERIES = np.concatenate([drive(0), drive(1)])


@pytest.fixture(autouse=True)
def small_maps_are_large(monkeypatch):
    monkeypatch.setattr(index_building, "_SMALLEST_INDEXED_MAP", 1000)
    monkeypatch.setattr(index_building, "_SMALLEST_INDEXED_SEGMENT", 500)
    monkeypatch.setattr(list_building, "_AFFORDED_COMPARISONS", 0)
    monkeypatch.setattr(list_building, "_FEWEST_LISTS_PER_AREA", 40)


@pytest.fixture
def database(tmp_path):
    return Database.from_arrays(tmp_path, DESCRIPTORS, XY)


def agreement(database, descriptors, queries, k=1):
    """The share of exact search's k best that the index finds, at their exact distances."""
    with mock.patch.object(faiss_runtime, "knn", side_effect=AssertionError("an exact search")):
        hits = database.search(queries, k)
    distances = cdist(queries, descriptors)
    np.testing.assert_allclose(hits.distances, np.take_along_axis(distances, hits.indices, 1))
    assert all(len(set(rows)) == k for rows in hits.indices.tolist())
    return np.mean(hits.distances <= np.sort(distances)[:, k - 1 : k] * (1 + 1e-9))


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_new_drive_is_found_in_a_few_lists(tmp_path, dtype):
    database = Database.from_arrays(tmp_path, DESCRIPTORS, XY, dtype=dtype)
    (record,) = database.indexes
    assert record.factory.startswith("Lists") and record.candidates < len(database) / 20
    assert record.agreement >= 0.99
    assert (database.segments[0].codes is None) == (dtype == "float16")
    for k in (1, 25, 1000):
        assert agreement(database, DESCRIPTORS.astype(dtype), QUERIES[::3], k) >= 0.99


@pytest.mark.parametrize("positions", ["true", "shuffled", "all alike"])
def test_rows_in_no_order_and_positions_that_tell_nothing(tmp_path, positions):
    order = np.random.default_rng(1).permutation(len(XY))
    xy = {"true": XY[order], "shuffled": XY, "all alike": 0 * XY}[positions]
    database = Database.from_arrays(tmp_path, DESCRIPTORS[order], xy)
    assert agreement(database, DESCRIPTORS[order], QUERIES) >= 0.99


def test_a_query_unlike_the_map_reads_further_lists(database):
    strangers = np.random.default_rng(1).normal(size=(300, DIM)).astype(np.float32)
    assert agreement(database, DESCRIPTORS, strangers) >= 0.95
    index = database.segments[0].index
    index.loaded = index.loaded._replace(slack=np.array(-1e9))
    assert agreement(database, DESCRIPTORS, strangers) < 0.9


def test_fewer_lists_are_skipped_until_the_trial_passes(tmp_path):
    with mock.patch.object(Trial, "agreement", side_effect=[0.99, 0.998]):
        database = Database.from_arrays(tmp_path, DESCRIPTORS, XY)
    assert database.segments[0].index.loaded.share == 0.4
    assert database.indexes[0].agreement == 0.998


def test_descriptors_without_clusters_get_a_faiss_index(tmp_path, monkeypatch):
    monkeypatch.setattr(index_building, "_MOST_LISTED_ROWS", 300)
    noise = np.random.default_rng(1).normal(size=(2300, 16)).astype(np.float32)
    database = Database.from_arrays(tmp_path, noise[300:], XY[:2000])
    assert "IVF" in database.indexes[0].factory and not list(tmp_path.rglob("lists.npz"))
    assert agreement(database, noise[300:], noise[:300]) >= 0.99


@pytest.mark.parametrize("scale", [0, 1e-25, 1e25])
def test_equal_tiny_and_huge_descriptors(tmp_path, scale):
    stored, queries = (np.float32(scale) * values for values in (DESCRIPTORS[:1800], QUERIES[:300]))
    assert agreement(Database.from_arrays(tmp_path, stored, XY[:1800]), stored, queries) >= 0.99


def test_only_long_drives_in_a_large_map_are_indexed_and_all_are_searched(tmp_path):
    for start, stop, indexes in ((0, 900, 0), (900, 3000, 1), (3000, 3400, 1), (3400, 6000, 2)):
        rows = slice(start, stop)
        database = Database.from_arrays(
            tmp_path, DESCRIPTORS[rows], XY[rows] + start, append=start > 0
        )
        assert len(database.indexes) == indexes
    hits, nearest = database.search(QUERIES), cdist(QUERIES, DESCRIPTORS).argmin(axis=1)
    assert np.mean(hits.indices[:, 0] == nearest) >= 0.99
    stored = database.stored_descriptors(hits.stored_at)
    np.testing.assert_array_equal(stored, DESCRIPTORS[hits.indices])


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    dim=st.sampled_from([16, 32, 37, 700]),
    k=st.sampled_from([1, 7, 600]),
    scale=st.sampled_from([1e-35, 1, 1e35]),
    shape=st.sampled_from(["plain", "ties", "offset", "one large axis", "tight clusters"]),
    radius_m=st.sampled_from([0, 5, 13, np.inf]),
)
def test_gps_search_through_codes_is_exact(seed, dim, k, scale, shape, radius_m):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(1010, dim))
    values = {
        "plain": values,
        "ties": (values / 3).round(),
        "offset": values / 1000 + 100,
        "one large axis": values * np.r_[300, np.ones(dim - 1)],
        "tight clusters": values / 1e4 + rng.choice([-1, 1], (1010, 1)),
    }[shape]
    stored, queries = np.split((values * scale).astype(np.float32), [1000])
    xy, near = rng.integers(-20, 20, (1000, 2)), rng.integers(-25, 25, (10, 2))
    with tempfile.TemporaryDirectory() as path:
        database = Database.from_arrays(path, stored, xy, index="exact")
        assert database.segments[0].codes is not None
        hits = database.search(queries, k, near, radius_m)
    distances = np.where(cdist(near, xy) <= radius_m, cdist(queries, stored), np.inf)
    nearest = distances.argsort(axis=1, kind="stable")[:, :k]
    distances = np.take_along_axis(distances, nearest, axis=1)
    np.testing.assert_allclose(hits.distances, distances, rtol=1e-12)
    np.testing.assert_array_equal(hits.indices, np.where(np.isinf(distances), -1, nearest))


def test_a_disc_of_more_rows_than_are_taken_at_once(tmp_path):
    stored = np.random.default_rng(1).normal(size=(20_000, 16)).astype(np.float32)
    database = Database.from_arrays(tmp_path, stored, stored[:, :2], index="exact")
    hits = database.search(stored[:3], len(stored), [0, 0])
    np.testing.assert_array_equal(hits.indices, cdist(stored[:3], stored).argsort(axis=1))


def test_codes_are_within_their_error_and_that_is_small():
    coded = codes.encode(DESCRIPTORS, codes.centre_of(DESCRIPTORS))
    squared, error = codes.compare(QUERIES[0], coded, None)
    distances = cdist(QUERIES[:1], DESCRIPTORS)[0]
    assert np.abs(np.sqrt(squared) - distances).max() <= error < 0.02 * distances.mean()


@pytest.mark.parametrize("name", ["lists.npz", "code_centre.npy", "code_values.npy"])
def test_a_damaged_file_is_named(database, name):
    (path,) = database.path.rglob(name)
    path.write_bytes(path.read_bytes()[:-2] + b"\x55\x55")
    with pytest.raises(UserError, match=f"{name} does not match its checksum"):
        Database.open(database.path).search(QUERIES[0])


@pytest.mark.parametrize("name", ["members", "starts", "probes", "values", None])
def test_lists_that_lead_outside_the_map_are_refused(database, name):
    (path,) = database.path.rglob("lists.npz")
    arrays = dict(np.load(path))
    if name:
        arrays[name] = arrays[name][:, :8] if name == "values" else arrays[name] + 10**6
    np.savez(path, **(arrays if name else {}))
    files = database.manifest.files | checksum_files(database.path, path)
    (database.path / "manifest.json").write_text(replace(database.manifest, files=files).to_json())
    with pytest.raises(UserError, match=r"lists\.npz does not f"):
        Database.open(database.path).search(QUERIES[0])
