"""A map with `dim=` shortens its own descriptors, its queries' and those of later frames alike."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import Localizer, evaluate, export_map, read_table, train
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.mapping import reducing
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import new_encoder

ENCODER = new_encoder({"encoder": "spectral"}, 0)
QUICK = {"check_map": False, "loader": {"workers": 0, "batch_size": 4}}


@pytest.fixture(scope="module")
def frames(tiny_city):
    """A map, frames to append, and queries."""
    map_frames, queries = benchmark_frames(read_table(tiny_city))
    rows = np.arange(0, 30, 2), np.arange(40, 43)
    return *map(map_frames.take, rows), queries.take(np.arange(4))


def reduced_by_numpy(fitted_on, *tables):
    fit, *others = (
        encode_frames(ENCODER, one, LoaderSettings(workers=0), "").descriptors.astype(float)
        for one in (fitted_on, *tables)
    )
    axes = np.linalg.svd(fit - fit.mean(axis=0), full_matrices=False)[2][:5]
    short = [(one - fit.mean(axis=0)) @ axes.T for one in (fit, *others)]
    return [one / np.linalg.norm(one, axis=1, keepdims=True) for one in short]


@given(st.integers(0, 1000), st.integers(1, 8))
def test_descriptors_of_few_dimensions_keep_their_distances(seed, dim):
    rng = np.random.default_rng(seed)
    values = torch.tensor(rng.normal(size=(30, dim)) @ rng.normal(size=(dim, 60)) + 3).float()
    layer = reducing.principal_axes(values, dim)
    short = values @ layer["weight"].T + layer["bias"]
    np.testing.assert_allclose(torch.pdist(short), torch.pdist(values), atol=1e-3)


@pytest.mark.parametrize("again", [{}, {"checkpoint": ENCODER}])
def test_queries_and_appends_get_the_maps_reduction(frames, tmp_path, again):
    before = fingerprint(ENCODER)
    export_map(frames[0], tmp_path, checkpoint=ENCODER, dim=5, **QUICK)
    database = export_map(frames[1], tmp_path, append=True, **again, **QUICK)
    assert database.dim == 5 and fingerprint(ENCODER) == before

    *stored, asked = reduced_by_numpy(*frames)
    expected = np.linalg.norm(asked[0] - np.concatenate(stored), axis=1)
    encoder = Localizer.open(tmp_path).encoder
    query = encoder.embed(encoder.preprocess(load_reading(frames[2].row(0), "lidar"))[None])
    hits = database.search(query, len(database))
    np.testing.assert_allclose(hits.distances[0], expected[hits.indices[0]], atol=2e-3)


def test_eval_searches_the_short_descriptors(frames):
    stored, asked = reduced_by_numpy(frames[0], frames[2])
    nearest = np.linalg.norm(asked[:, None] - stored, axis=2).argmin(axis=1)
    result = evaluate(as_benchmark(frames[0], frames[2]), checkpoint=ENCODER, dim=5, **QUICK)
    np.testing.assert_array_equal(result.matches.xy, frames[0].xy[nearest])


def test_shards_use_the_first_fit(frames, tmp_path, monkeypatch):
    options = {"checkpoint": ENCODER, "dim": 5, "shards": 2, **QUICK}
    assert export_map(frames[0], tmp_path, shard=1, **options) is None
    monkeypatch.delattr(reducing, "principal_axes")
    assert len(export_map(frames[0], tmp_path, shard=0, **options)) == 15


def test_a_dim_that_cannot_be_met_is_refused(frames, tmp_path):
    with pytest.raises(UserError, match=r"dim=15 must be below .* 15 frames"):
        export_map(frames[0], tmp_path, checkpoint=ENCODER, dim=15, **QUICK)
    for dim in (1, True):
        with pytest.raises(UserError, match="greater than or equal to 2"):
            export_map(frames[0], tmp_path, checkpoint=ENCODER, dim=dim, **QUICK)
    database = export_map(frames[0], tmp_path, checkpoint=ENCODER, dim=5, **QUICK)
    with pytest.raises(UserError, match="ends in a map's reduction"):
        train(frames[0], tmp_path / "run", init_from=database.attachment("encoder.ckpt"))
    with pytest.raises(UserError, match="has 5 values a frame"):
        export_map(frames[1], tmp_path, append=True, dim=4, **QUICK)
