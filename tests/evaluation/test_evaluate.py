import csv
import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.evaluate import EvalSettings, evaluate
from pit30m_retrieval.evaluation.printout import format_metrics
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.mapping.temporary import TemporaryMaps
from pit30m_retrieval.models.encoder import new_encoder

LOADER = LoaderSettings(workers=0, batch_size=4, on_unreadable="skip")
ENCODER = new_encoder({"encoder": "spectral"}, 0)


@pytest.fixture(scope="module")
def benchmark(tiny_city):
    map_frames, queries = benchmark_frames(read_table(tiny_city))
    return map_frames.take(np.arange(0, 90, 4)), queries


def with_columns(frames, **columns):
    cells = frames.columns.to_pydict() | columns
    return replace(frames, columns=pa.table(cells))


def run(map_frames, queries, folder, **search):
    data = DataSource.of(as_benchmark(map_frames, queries))
    settings = EvalSettings(data=data, checkpoint=ENCODER, loader=LOADER, search=search)
    with TemporaryMaps(folder) as maps:
        return evaluate(settings, maps)


@pytest.mark.parametrize("search", [{}, {"mode": "gps", "radius_m": 8}])
def test_errors_and_recall_equal_brute_force(benchmark, tmp_path, search, monkeypatch):
    monkeypatch.setattr("pit30m_retrieval.evaluation.metrics._ROWS_PER_TREE", 5)
    map_frames, queries = benchmark
    stored, asked = (encode_frames(ENCODER, part, LOADER, "").descriptors for part in benchmark)
    distances = np.linalg.norm(asked[:, None] - stored, axis=2)
    if search:
        distances[np.linalg.norm(queries.gps_xy[:, None] - map_frames.xy, axis=2) > 8] = np.inf
    apart_m = np.linalg.norm(queries.xy[:, None] - map_frames.xy, axis=2)
    reachable_m = np.where(np.isfinite(distances), apart_m, np.inf)
    ranked_m = np.take_along_axis(reachable_m, distances.argsort(axis=1), axis=1)

    result = run(map_frames, queries, tmp_path, **search)
    errors_m = np.nan_to_num(result.predictions["error_m"].to_numpy(), nan=np.inf)
    np.testing.assert_allclose(errors_m, ranked_m[:, 0])
    np.testing.assert_allclose(result.predictions["nearest_map_m"], apart_m.min(axis=1))
    recall = {str(n): 100 * (ranked_m[:, :n] <= 5).any(axis=1).mean() for n in (1, 5, 10, 20)}
    assert result.metrics["all"]["method"]["recall_pct"] == pytest.approx(recall)
    assert not list(tmp_path.iterdir())


def test_recall_with_a_bounded_rotation_equals_brute_force(benchmark, tmp_path):
    rng = np.random.default_rng(0)
    true = []
    for part in benchmark:  # turned at random, so that the angle decides too
        turns = Rotation.from_euler("z", rng.normal(0, 8, (len(part), 1)), degrees=True)
        true.append(Rotation.from_quat(part.numbers(*QUATERNION)) * turns)
    map_frames, queries = (
        with_columns(part, **dict(zip(QUATERNION, turns.as_quat().T, strict=True)))
        for part, turns in zip(benchmark, true, strict=True)
    )
    stored, asked = (encode_frames(ENCODER, part, LOADER, "").descriptors for part in benchmark)
    order = cdist(asked, stored).argsort(axis=1)
    metres = np.take_along_axis(cdist(queries.xyz, map_frames.xyz), order, axis=1)
    degrees = np.degrees([(own.inv() * true[0]).magnitude() for own in true[1]])
    degrees = np.take_along_axis(degrees, order, axis=1)

    metrics = run(map_frames, queries, tmp_path).metrics
    recall = metrics["all"]["pose"]["recall_pct"]
    for n in (1, 5, 10, 20):
        hits = [(metres <= m) & (degrees <= d) for m, d in ((1, 5), (5, 10), (10, 20))]
        expected = [100 * one[:, :n].any(axis=1).mean() for one in hits]
        assert list(recall[str(n)].values()) == pytest.approx(expected)
    assert recall["1"]["5 m, 10 deg"] < recall["20"]["5 m, 10 deg"]
    assert recall["1"]["5 m, 10 deg"] < metrics["all"]["method"]["recall_pct"]["1"]
    assert f"Recall@20 within (1 m, 5 deg) {expected[0]:.1f}" in format_metrics(metrics)


def test_moving_the_city_by_millions_of_metres_changes_no_metric(benchmark, tmp_path):
    origin = {"x": 585_000, "y": 4_477_000, "gps_x": 585_000, "gps_y": 4_477_000}
    local = [
        with_columns(part, **{name: part.numbers(name)[:, 0] - at for name, at in origin.items()})
        for part in benchmark
    ]
    near, far = (run(*parts, tmp_path, mode="gps").metrics for parts in (local, benchmark))
    assert near == far


def test_every_way_to_miss_is_counted_printed_and_saved(benchmark, tmp_path):
    # The queries stand on the last map frame, which a careless -1 would pick.
    map_frames = benchmark[0].take(np.arange(3))
    sweep, (x, _) = map_frames.row(2)["lidar"], map_frames.xy[2]
    queries = with_columns(
        map_frames.take(np.full(5, 2)),
        lidar=[sweep, sweep, sweep, str(tmp_path / "missing.bin"), sweep],
        gps_x=[x, x + 500, None, x, x],
        x=[x, x, x, x, None],
    )
    map_frames = with_columns(map_frames, lidar=[None, map_frames.row(1)["lidar"], sweep])
    result = run(map_frames, queries, tmp_path, mode="gps")
    result.save(tmp_path)

    metrics = json.loads((tmp_path / "metrics.json").read_text())
    expected = {"queries": 5, "matched": 2, "empty_neighbourhood": 2, "unreadable": 1}
    expected |= {"without_position": 1, "map_frames": 2, "unreadable_map_frames": 1}
    assert expected.items() <= metrics["counts"].items()
    method = metrics["all"]["method"]
    assert {*method["within_pct"].values(), *method["recall_pct"].values()} == {25}
    assert (method["mean_m"], method["median_m"], method["unanswered"]) == (0, None, 3)
    text = format_metrics(metrics)
    for part in (
        "2 map frames",
        "All 4 queries (each has a map frame within 5 m)",
        "2 queries had",
    ):
        assert part in text
    assert text.count("% within") == 1
    fewer = format_metrics(metrics | {"covered": metrics["covered"] | {"queries": 3}})
    assert "All 4 queries\n" in fewer and "The 3 covered" in fewer and fewer.count("% within") == 2
    rows = list(csv.DictReader((tmp_path / "predictions.csv").read_text().splitlines()))
    assert [row["match"] for row in rows] == [sweep, "", "", "", sweep]
    assert [row["error_m"] for row in rows] == ["0", "", "", "", ""]


@pytest.mark.parametrize(
    ("dropped", "search", "message"),
    [
        (["x", "y"], {}, "no positions"),
        (["gps_x", "gps_y"], {"mode": "gps"}, "needs a fix"),
        (["lidar"], {}, "no `lidar` column"),
        ([], {"candidates": 5}, "recall@20 needs"),
    ],
)
def test_a_hopeless_run_stops_before_the_map_is_read(benchmark, tmp_path, dropped, search, message):
    map_frames, queries = (
        replace(part, columns=part.columns.drop_columns(dropped)) for part in benchmark
    )
    map_frames = with_columns(map_frames, **dict(zip("xy", benchmark[0].xy.T, strict=True)))
    with pytest.raises(UserError, match=message):
        run(map_frames, queries, tmp_path / "scratch", **search)
    assert not (tmp_path / "scratch").exists()
