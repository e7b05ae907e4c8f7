from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from pit30m_retrieval import Localizer, UserError, evaluate, export_map, read_table
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.mapping.adaptation import places, storing
from pit30m_retrieval.models.encoder import new_encoder

ENCODER = new_encoder(
    {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}, 0
)


@pytest.fixture(scope="module")
def city(tiny_city):
    return benchmark_frames(read_table(tiny_city))


@pytest.fixture(autouse=True)
def _always_adapt(monkeypatch):
    monkeypatch.setattr(storing, "_VIEWS_PER_FRAME", 4)
    monkeypatch.setattr(places, "_held_out_gains", lambda *_: np.ones(4))


def stored(database):
    (segment,) = database.segments
    return np.asarray(segment.descriptors)[np.argsort(segment.rows)]


def test_an_adapted_map_is_searched_and_labelled(city, tmp_path):
    frames, queries = city
    database = export_map(frames, tmp_path, checkpoint=ENCODER, adapt=True, index="IVF4,Flat")
    asked = encode_frames(ENCODER, queries, LoaderSettings(), "").descriptors
    distances = cdist(asked, stored(database))
    assert database.search(asked).indices[:, 0].tolist() == distances.argmin(axis=1).tolist()
    distances[cdist(queries.xy, frames.xy) > 5] = np.inf
    near = database.search(asked, near=queries.xy, radius_m=5).indices[:, 0]
    assert near.tolist() == distances.argmin(axis=1).tolist()
    table = as_benchmark(frames, queries)
    kept, fresh = (
        evaluate(table, database=database),
        evaluate(table, checkpoint=ENCODER, adapt=True),
    )
    assert (
        kept.metrics["all"]
        == fresh.metrics["all"]
        != evaluate(table, checkpoint=ENCODER).metrics["all"]
    )
    assert kept.metrics["run"]["adapted"] and "(adapted map)" in str(fresh)
    with pytest.raises(UserError, match="give adapt=true to `export`"):
        evaluate(table, database=database, adapt=True)


def test_shards_and_unreadable_frames_change_no_other_descriptor(city, tmp_path):
    frames = city[0]
    files = frames.columns["image"].to_pylist()
    files[0] = files[89] = str(tmp_path / "missing.jpg")
    at = frames.columns.column_names.index("image")
    holed = replace(frames, columns=frames.columns.set_column(at, "image", pa.array(files)))
    options = {"checkpoint": ENCODER, "adapt": True, "loader": {"on_unreadable": "skip"}}
    whole = export_map(holed, tmp_path / "whole", **options)
    shards = [export_map(holed, tmp_path / "shards", shards=2, shard=n, **options) for n in (1, 0)]
    assert shards[0] is None and whole.xy.tolist() == frames.xy[1:89].tolist()
    np.testing.assert_allclose(stored(shards[1]), stored(whole), atol=1e-4)


def test_appended_frames_are_adapted_without_being_asked(city, tmp_path):
    export_map(city[0].take(np.arange(60)), tmp_path, checkpoint=ENCODER, adapt=True)
    database = export_map(city[0].take(np.arange(60, 90)), tmp_path, append=True)
    mean = places.Adaptation.load(database.attachment(storing.ADAPTATION_FILE)).whitening.mean
    lengths = [np.linalg.norm(segment.descriptors - mean, axis=1) for segment in database.segments]
    np.testing.assert_allclose(lengths[1], lengths[0][0], rtol=1e-3)  # so that scores compare
    assert len(Localizer.open(tmp_path).database) == 90


def test_without_a_gain_the_map_keeps_its_plain_descriptors(city, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(places, "_held_out_gains", lambda *_: np.zeros(4))
    database = export_map(city[0], tmp_path, checkpoint=ENCODER, adapt=True)
    plain = encode_frames(ENCODER, city[0], LoaderSettings(), "").descriptors
    np.testing.assert_allclose(stored(database), plain, atol=1e-5)
    assert "it stays plain" in caplog.text and not storing.is_adapted(database)
