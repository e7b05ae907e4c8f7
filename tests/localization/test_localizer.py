import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from pit30m_retrieval import Database, Localizer, UserError
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import make_table, read_table
from pit30m_retrieval.geometry.geodesy import unproject
from pit30m_retrieval.localization.drives import Answers
from pit30m_retrieval.localization.predictions import prediction_columns
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.encoder import new_encoder

LOADER = LoaderSettings(workers=0, batch_size=4)
SPECS = {
    "image": {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]},
    "lidar": {"encoder": "spectral"},
}


@pytest.fixture(scope="module")
def benchmark(tiny_city):
    map_frames, queries = benchmark_frames(read_table(tiny_city))
    return map_frames.take(np.arange(0, 90, 4)), queries


@pytest.fixture(scope="module")
def maps(benchmark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    for sensor, spec in SPECS.items():
        export_map(new_encoder(spec, 0), benchmark[0], folder / sensor, LOADER)
    return folder


def reading(frame, sensor):
    if sensor == "image":
        return {"image": np.asarray(Image.open(frame["image"]))}
    return {"points": np.fromfile(frame["lidar"], np.float32).reshape(-1, 4)}


def save_predictions(localizer, queries, path):
    estimates = localizer.localize_frames(queries, LOADER)
    write_csv(prediction_columns(Answers([localizer], estimates), queries), path)
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("mode", ["global", "gps"])
@pytest.mark.parametrize("sensor", SPECS)
def test_arrays_get_the_answers_of_a_table_without_poses(
    benchmark, maps, sensor, mode, monkeypatch
):
    monkeypatch.setattr("pit30m_retrieval.localization.shared_answers._QUERIES_PER_SEARCH", 5)
    queries, localizer = benchmark[1], Localizer.open(maps / sensor, radius_m=8)
    bare = replace(queries, columns=queries.columns.select([sensor, "gps_x", "gps_y"]))
    search = SearchSettings(mode=mode, radius_m=8)
    table = Localizer(localizer.database, localizer.encoder, search).localize_frames(bare, LOADER)
    for row in range(len(queries)):
        gps = tuple(queries.gps_xy[row]) if mode == "gps" else None
        estimate = localizer.localize(**reading(queries.row(row), sensor), gps=gps)
        assert estimate.match_index == table.candidates[row, 0]
        np.testing.assert_array_equal(estimate.T_world_sensor, table.T_world_sensor[row])
        assert estimate.confidence == pytest.approx(table.confidence[row], abs=1e-4)


@pytest.mark.parametrize(("sensor", "forward_axis"), [("image", 2), ("lidar", 0)])
def test_a_map_frame_gets_its_own_pose_in_its_sensors_axes(benchmark, maps, sensor, forward_axis):
    frame = benchmark[0].row(5)
    estimate = Localizer.open(maps / sensor).localize(**reading(frame, sensor))
    assert (estimate.x, estimate.y, estimate.match_index) == (frame["x"], frame["y"], 5)
    yaw_rad = 2 * np.arctan2(frame["qz"], frame["qw"])
    forward = estimate.T_world_sensor[:3, forward_axis]
    np.testing.assert_allclose(forward, [np.cos(yaw_rad), np.sin(yaw_rad), 0], atol=0.05)
    assert estimate.yaw_deg == pytest.approx(np.degrees(yaw_rad), abs=0.1) and estimate.accepted


@pytest.mark.parametrize("points", [np.empty((0, 3)), np.full((50, 4), np.nan)])
def test_a_sweep_with_nothing_in_it_gets_no_answer(maps, points):
    estimate = Localizer.open(maps / "lidar").localize(points=points)
    assert (estimate.outcome, estimate.match_index, estimate.accepted) == ("unreadable", -1, False)
    assert np.isnan(estimate.xy).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": np.ones((9, 3))}, "needs image="),
        ({"image": np.ones((3, 32, 32))}, "shape"),
        ({"image": np.ones((32, 32)), "gps": "40.4, -80.0"}, "gps must be"),
        ({"image": np.ones((32, 32)), "gps": (1, 2, 3)}, "gps must have shape"),
    ],
)
def test_bad_arguments_are_explained(maps, arguments, message):
    with pytest.raises(UserError, match=message):
        Localizer.open(maps / "image").localize(**arguments)


def test_a_database_without_an_encoder_says_what_to_do(tmp_path):
    Database.from_arrays(tmp_path, [[1.0]], [[0.0, 0.0]])
    with pytest.raises(UserError, match="no encoder"):
        Localizer.open(tmp_path)


def test_predictions_read_back_with_exact_positions_timestamps_and_names(benchmark, maps, tmp_path):
    known = benchmark[0].take(np.array([7, 2]))
    times_ns = [1_600_000_000_123_456_789, 1_600_000_000_123_456_790]
    queries = make_table({"lidar": known.columns["lidar"], "timestamp_ns": times_ns}, "queries")
    rows = save_predictions(Localizer.open(maps / "lidar"), queries, tmp_path / "predictions.csv")
    assert [row["match"] for row in rows] == known.columns["lidar"].to_pylist()
    assert [(row["match_index"], row["accepted"]) for row in rows] == [("7", "true"), ("2", "true")]
    back = read_table(tmp_path / "predictions.csv")
    np.testing.assert_array_equal(back.numbers(*"xyz"), known.numbers(*"xyz"))
    assert back.columns["timestamp_ns"].to_pylist() == times_ns


def test_a_map_in_degrees_is_answered_in_degrees_too(benchmark, tmp_path):
    files = benchmark[0].columns["lidar"][:2]
    frames = make_table({"lidar": files, "lat": [40.44, 40.45], "lon": [-80.0, -79.99]}, "map")
    encoder = new_encoder(SPECS["lidar"], 0)
    database = export_map(encoder, frames, tmp_path / "map", LOADER)
    localizer = Localizer(database, encoder, SearchSettings(mode="gps"))
    queries = {"lidar": files, "gps_lat": [40.44, 40.0], "gps_lon": [-80.0, -80.0]}
    path = tmp_path / "predictions.csv"
    found, missed = save_predictions(localizer, make_table(queries, "queries"), path)
    assert [float(found["lat"]), float(found["lon"])] == pytest.approx([40.44, -80], abs=1e-9)
    assert found["crs"] == "EPSG:32617" and found["yaw_deg"] == ""
    assert [missed[name] for name in ("x", "y", "lat", "match", "match_index")] == [""] * 5
    np.testing.assert_array_equal(read_table(path).xy[0], frames.xy[0])
    with pytest.raises(UserError, match="EPSG:32618, and the map into EPSG:32617"):
        localizer.localize_frames(make_table(queries, "queries", crs="EPSG:32618"), LOADER)


@pytest.mark.parametrize("passed", [True, None, False])
def test_nothing_is_accepted_from_a_map_that_failed_its_test(
    benchmark, maps, passed, tmp_path, monkeypatch, caplog
):
    check, attachment = tmp_path / "check.json", Database.attachment
    check.write_text(json.dumps({"passed": passed, "problem": "the clouds are upside down"}))
    monkeypatch.setattr(
        Database,
        "attachment",
        lambda self, name: check if name == "map-check.json" else attachment(self, name),
    )
    localizer, frames = Localizer.open(maps / "lidar"), benchmark[0].take(np.arange(2))
    estimate = localizer.localize(**reading(frames.row(0), "lidar"))
    row = save_predictions(localizer, frames, tmp_path / "predictions.csv")[0]
    failed = passed is False
    assert estimate.accepted == (row["accepted"].lower() == "true") == (not failed)
    assert (estimate.problem or "") == row["problem"] == "the clouds are upside down" * failed
    assert ("upside down" in caplog.text) == failed


def test_a_refining_localizer_pickles_and_takes_tensors(benchmark, maps):
    localizer = Localizer.open(maps / "lidar", refine="lidar")
    points = reading(benchmark[0].row(3), "lidar")["points"]
    expected = localizer.localize(points=points)
    copy = pickle.loads(pickle.dumps(localizer))
    found = copy.localize(points=torch.tensor(points, requires_grad=True))
    assert found.registered
    np.testing.assert_array_equal(found.T_world_sensor, expected.T_world_sensor)
    assert pickle.loads(pickle.dumps(found)).confidence == expected.confidence


def test_a_fix_that_is_not_in_the_maps_coordinates_is_named(benchmark, maps):
    localizer, frame = Localizer.open(maps / "lidar"), benchmark[0].row(0)
    localizer.database.crs, points = "EPSG:32617", reading(frame, "lidar")
    lat, lon = np.ravel(unproject(benchmark[0].xy[:1], "EPSG:32617"))
    for fix in ((lat, lon), (lon, lat)):
        with pytest.raises(UserError, match=rf"latitude and longitude.*gps=\({frame['x']:.1f}"):
            localizer.localize(**points, gps=fix)
    assert "far from the whole map" in localizer.localize(**points, gps=(0, 0)).problem
    assert localizer.localize(**points, gps=(frame["x"] + 900, frame["y"])).problem is None
