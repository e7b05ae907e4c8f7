"""Both searches against brute force in float64."""

import tempfile
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.search import kernels, scanning
from pit30m_retrieval.errors import UserError

PITTSBURGH = np.array([585_000.0, 4_477_000.0])


def assert_exact(hits, descriptors, queries, k, allowed=None):
    gaps = queries.astype(np.float64)[:, None] - descriptors.astype(np.float64)
    distances = np.linalg.norm(gaps, axis=2)
    if allowed is not None:
        distances[~allowed] = np.inf
    distances = np.pad(distances, ((0, 0), (0, k)), constant_values=np.inf)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :k]
    distances = np.take_along_axis(distances, nearest, axis=1)
    assert hits.indices.dtype == np.int64
    np.testing.assert_array_equal(hits.indices, np.where(np.isinf(distances), -1, nearest))
    np.testing.assert_allclose(hits.distances, distances, rtol=1e-12)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 1000),
    count=st.sampled_from([1, 2, 17, 150, 400]),
    query_count=st.sampled_from([1, 19, 20, 21]),
    dim=st.sampled_from([1, 3, 37]),
    k=st.sampled_from([1, 2, 7, 160]),
    dtype=st.sampled_from(["float32", "float16"]),
    duplicates=st.booleans(),
    offset=st.sampled_from([0, 1000]),
    radius_m=st.sampled_from([0, 5, 13, 20, np.inf]),
    origin=st.sampled_from([np.zeros(2), PITTSBURGH, -PITTSBURGH]),
)
def test_searches_equal_brute_force(
    seed, count, query_count, dim, k, dtype, duplicates, offset, radius_m, origin
):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count + query_count, dim))
    values = ((values.round() if duplicates else values) + offset).astype(dtype)
    descriptors, queries = values[:count], values[count:]
    # On a lattice, many rows lie exactly on a circle of 5, 13 or 20 m, and on strip borders.
    xy = rng.integers(-20, 20, (count, 2)) + origin
    near = rng.integers(-40, 40, (query_count, 2)) + origin
    with tempfile.TemporaryDirectory() as path:
        database = Database.from_arrays(path, descriptors, xy, dtype=dtype)
        with mock.patch.object(scanning, "_CHUNK_BYTES", 4 * dim * 130):
            assert_exact(database.search(queries, k), descriptors, queries, k)
        allowed = np.linalg.norm(near[:, None] - xy, axis=2) <= radius_m
        hits = database.search(queries, k, near, radius_m)
        assert_exact(hits, descriptors, queries, k, allowed)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e4, 1e25])
def test_tight_clusters_far_from_the_origin_are_ranked_in_any_batch(tmp_path, scale):
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], (521, 1)) + 1e-5 * rng.normal(size=(521, 16))
    descriptors, queries = np.split((values * scale).astype(np.float32), [500])
    database = Database.from_arrays(tmp_path, descriptors, np.zeros((500, 2)))
    for count in (1, 19, 20, 21):
        for near in (None, [0, 0]):
            assert_exact(database.search(queries[:count], 3, near), descriptors, queries[:count], 3)


@pytest.mark.parametrize("offset", [0, 1000])
def test_faiss_spares_the_full_scan_on_ordinary_descriptors(tmp_path, offset):
    values = np.random.default_rng(0).normal(size=(1030, 32)) + offset
    database = Database.from_arrays(tmp_path, values[30:], np.zeros((1000, 2)))
    with mock.patch.object(kernels, "scan_places", wraps=kernels.scan_places) as scan:
        hits = database.search(values[:30], k=5)
    rows_read_per_query = sum(call.args[2].shape[1] for call in scan.call_args_list)
    assert 5 <= rows_read_per_query < len(database) / 10
    stored = values.astype(np.float32)
    assert_exact(hits, stored[30:], stored[:30], 5)


def test_ties_go_to_the_lowest_input_row(tmp_path):
    xy = np.linspace([10, 10], [-10, -10], 200)  # stored in reverse
    database = Database.from_arrays(tmp_path, np.ones((200, 4)), xy)
    for near in (None, [0, 0]):
        assert database.search(np.ones(4), 3, near).indices.tolist() == [[0, 1, 2]]


def test_every_float16_value_is_read_exactly(tmp_path):
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    values = values[np.isfinite(values)][:, None]
    database = Database.from_arrays(tmp_path, values, np.zeros((len(values), 2)), dtype="float16")
    query = np.ones((1, 1))
    assert_exact(database.search(query, len(values), [0, 0]), values, query, len(values))


def test_the_radius_is_inclusive_to_the_micrometre_far_from_the_origin(tmp_path):
    xy = PITTSBURGH + np.array([[0, 20.000001], [12, 16], [-20, 0], [0, -20], [-20.000001, 0]])
    database = Database.from_arrays(tmp_path, np.zeros((5, 1)), xy)
    assert database.search([0], 5, PITTSBURGH).indices.tolist() == [[1, 2, 3, -1, -1]]
    np.testing.assert_array_equal(database.xy, xy)


def test_threads_and_query_batches_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(scanning, "_CANDIDATES_PER_CALL", 2000)
    rng = np.random.default_rng(0)
    descriptors, queries = rng.normal(size=(2, 300, 8)).astype(np.float32)
    xy, near = rng.uniform(0, 200, (2, 300, 2))
    database = Database.from_arrays(tmp_path, descriptors, xy)
    assert_exact(database.search(queries, 4), descriptors, queries, 4)
    allowed = np.linalg.norm(near[:, None] - xy, axis=2) <= 20
    assert_exact(database.search(queries, 4, near), descriptors, queries, 4, allowed)


@pytest.fixture
def database(tmp_path):
    return Database.from_arrays(str(tmp_path), [[0, 0], [3, 4]], [[0, 0], [100, 0]])


def test_a_missing_fix_or_an_empty_neighbourhood_is_a_miss(database):
    near = [[np.nan, 0], [None, None], [np.inf, 0], [50, 0], [1e300, -1e300], [99, 0]]
    hits = database.search(np.zeros((6, 2)), near=near)
    assert hits.indices[:, 0].tolist() == [-1] * 5 + [1]
    assert hits.distances[:, 0].tolist() == [np.inf] * 5 + [5]


def test_a_miss_is_never_read_as_the_last_frame(database):
    hits = database.search([3, 4], k=np.int64(3))
    np.testing.assert_array_equal(
        database.frames_at(hits.indices).xy, [[100, 0], [0, 0], [np.nan, np.nan]]
    )
    assert len(database.frames_at([])) == 0
    for indices in ([2], [-2], [0.5], [True]):
        with pytest.raises(UserError):
            database.frames_at(indices)


def test_no_queries_give_no_hits(database):
    for near in (None, [0, 0], np.zeros((0, 2))):
        assert database.search(np.zeros((0, 2)), 3, near).indices.shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"queries": [0, 0, 0]}, "3 dimensions"),
        ({"queries": [[0, 0], [np.nan, 0]]}, "query 1 is NaN"),
        ({"queries": [1e300, 0]}, "infinite in float32"),
        ({"queries": [[0, 0], [0]]}, "must be numbers"),
        ({"queries": ["a", "b"]}, "real numbers"),
        ({"queries": np.zeros((1, 1, 2))}, "shape"),
        ({"k": 0}, "k must"),
        ({"k": 1.5}, "k must"),
        ({"near": [0, 0, 0]}, "near must have shape"),
        ({"near": np.zeros((2, 2))}, "2 positions for 1 queries"),
        ({"near": [0, 0], "radius_m": -1}, "radius_m"),
        ({"near": [0, 0], "radius_m": np.nan}, "radius_m"),
    ],
)
def test_bad_arguments_are_explained(database, arguments, message):
    with pytest.raises(UserError, match=message):
        database.search(**{"queries": [0, 0], **arguments})
