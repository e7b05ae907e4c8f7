import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pit30m_retrieval.mapping.adaptation.places import (
    Adaptation,
    EmbeddedViews,
    _places,
    fit_adaptation,
)
from pit30m_retrieval.mapping.adaptation.whitening import ViewWhitening


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def road(count, lighting, views=6, size=64):
    """A synthetic road whose look drifts, with lighting that moves four directions."""
    rng = np.random.default_rng(0)
    along = np.arange(count)
    looks = unit(np.exp(-(((along[:, None] - along) / 4) ** 2)) @ rng.normal(size=(count, size)))
    light = unit(rng.normal(size=(4, size)))
    seen = unit(looks[:, None] + lighting * rng.normal(size=(count, views + 1, 4)) @ light)
    xy = np.column_stack([along + 5e5, np.full(count, 5e6)])
    return EmbeddedViews(seen[:, 1:], np.repeat(xy[:, None], views, 1), np.zeros(count)), seen[:, 0]


def stored(adaptation, views):
    return np.vstack(list(adaptation.descriptors(views)))


def share_found(queries, vectors):
    return np.mean(np.abs(cdist(queries, vectors).argmin(axis=1) - np.arange(len(queries))) <= 2)


def test_places_are_gaussian_means_of_views():
    rng = np.random.default_rng(0)
    views = EmbeddedViews(
        rng.normal(size=(20, 3, 8)), rng.normal(size=(20, 3, 2)), rng.normal(size=20)
    )
    turns = np.repeat(2 - 2 * np.cos(views.yaw_rad[:, None] - views.yaw_rad), 3, axis=1)
    moves = cdist(views.xy[:, 0], views.xy.reshape(-1, 2), "sqeuclidean")
    weights = np.exp(-moves / 2 / 1.5**2 - turns / 2 / 0.7**2)
    expected = weights @ views.descriptors.reshape(-1, 8) / weights.sum(axis=1, keepdims=True)
    assert np.vstack(list(_places(views, np.arange(20), 1.5))) == pytest.approx(expected, abs=1e-5)


def test_a_search_ranks_as_a_dense_whitening():
    rng = np.random.default_rng(0)
    views = rng.normal(size=(50, 4, 32)) * np.r_[np.linspace(9, 3, 8), np.full(24, 0.2)] + 1
    whitening = ViewWhitening.fit(views, np.arange(50), rng)
    flat, spare = views.reshape(-1, 32), whitening.directions[-1]
    variances, axes = np.linalg.eigh(np.cov(flat.T))
    transform = axes / np.sqrt(np.maximum(variances, variances[-8]) + variances[-8])
    places, queries = (
        rows - np.outer((rows - flat.mean(axis=0)) @ spare, spare)
        for rows in (views.mean(axis=1), views[:, 0])
    )
    expected = cdist(*(unit((rows - flat.mean(axis=0)) @ transform) for rows in (queries, places)))
    distances = cdist(queries, whitening.stored(places))
    for ours, theirs in zip(distances, expected, strict=True):
        assert np.corrcoef(ours**2, theirs**2)[0, 1] > 0.999


def test_changing_light_is_learned_away_also_in_appended_frames(tmp_path):
    views, queries = road(300, lighting=1.0)
    old, new = (
        EmbeddedViews(views.descriptors[rows], views.xy[rows], views.yaw_rad[rows])
        for rows in (slice(200), slice(200, None))
    )
    adaptation = fit_adaptation(old)
    adaptation.save(tmp_path / "state")
    vectors = np.vstack(
        [stored(adaptation, old), stored(Adaptation.load(tmp_path / "state").extended(new), new)]
    )
    assert share_found(queries, views.descriptors[:, 0]) < 0.7
    assert share_found(queries, vectors) > 0.95


def test_a_large_map_is_read_from_a_float16_file(tmp_path, monkeypatch):
    monkeypatch.setattr("pit30m_retrieval.mapping.adaptation.places._SAMPLE_FRAMES", 256)
    monkeypatch.setattr("pit30m_retrieval.mapping.adaptation.whitening._VALUES_PER_READ", 5000)
    views, queries = road(400, lighting=1.0)
    np.save(tmp_path / "views.npy", views.descriptors.astype(np.float16))
    views = EmbeddedViews(
        np.load(tmp_path / "views.npy", mmap_mode="r"), views.xy, views.yaw_rad * np.nan
    )
    assert share_found(queries, stored(fit_adaptation(views), views)) > 0.95


def test_a_map_with_nothing_to_learn_stays_plain():
    views, _ = road(90, lighting=0.0)
    assert fit_adaptation(views) is None
    assert fit_adaptation(road(10, lighting=1.0)[0]) is None
    assert fit_adaptation(EmbeddedViews(views.descriptors, views.xy * 0, views.yaw_rad)) is None
    assert (
        fit_adaptation(EmbeddedViews(views.descriptors * 0 + 0.125, views.xy, views.yaw_rad))
        is None
    )
