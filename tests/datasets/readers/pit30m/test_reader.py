import io
import pickle
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.datasets.readers.pit30m import catalogue, clock, recognises, splits
from pit30m_retrieval.datasets.readers.pit30m.calibration import parse_calibration
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import table_cache
from pit30m_retrieval.frames.table_io import read_table, write_table
from tests.datasets.readers.pit30m import made_up_logs as made
from tests.datasets.readers.pit30m.made_up_logs import CLEAN, EAST, FAULTY, FRONT, NORTH, SIDE, UP


def places(table, sensor="lidar"):
    return [int(Path(file).name[:6]) for file in table.columns[sensor].to_pylist()]


def of(table, log):
    return table.take(table.where("trip", log))


@pytest.mark.parametrize(
    ("settings", "offset_m", "yaw_deg"),
    [
        ({"sensors": "lidar"}, (0, 1.40, 1.92), 90),
        ({"sensors": "image"}, (-0.1, 1.5 + 0.2, 1.7), 90),
        ({"sensors": "image", "camera": SIDE}, (0.5, 1.0 + 0.2, 1.7), -30),
        ({"sensors": "both", "camera": SIDE}, (0, 1.40, 1.92), 90),
    ],
)
def test_poses_are_the_sensors(read, copy, settings, offset_m, yaw_deg):
    table = read(copy / CLEAN, **settings)
    expected = [np.add((EAST, NORTH + place, UP), offset_m) for place in range(made.FRAMES)]
    np.testing.assert_allclose(table.numbers("x", "y", "z"), expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.degrees(table.yaw_rad), yaw_deg)
    assert table.has("fx") == (settings["sensors"] == "image")


def test_roll_and_pitch_swing_the_sensor(read, copy, tmp_path):
    log = shutil.copytree(copy / CLEAN, tmp_path / "renamed log")
    read(log)
    path = log / "lidars" / made.LIDAR / "index/index_v02.npz"
    index = np.load(path)["index"]
    index["mrp_roll"], index["mrp_pitch"] = np.pi / 2, np.pi / 6
    path.write_bytes(made.npz(index=index))
    # Facing north and 30 degrees down, on its right side: the roof points east.
    expected = [EAST + 1.92, NORTH + 1.4 * 3**0.5 / 2, UP - 0.7]
    np.testing.assert_allclose(read(log).numbers("x", "y", "z")[0], expected, rtol=0, atol=1e-6)


def test_each_log_has_its_own_lidar_mount(read, copy, tmp_path, caplog):
    root = shutil.copytree(copy, tmp_path / "copy")
    read(root, split_by=None)
    mount = made.raw_calibration_file((1.0, 0.25, "2e0", 0, 0, np.radians(10)))
    (root / CLEAN / "raw_calibration.yml").write_bytes(mount)
    table = read(root, split_by=None)
    # The vehicle faces north, so its left is west.
    for log, offset_m, yaw_deg in ((CLEAN, (-0.25, 1, 2), 100), (made.NO_GPS, (0, 1.4, 1.92), 90)):
        position = of(table, log).numbers("x", "y", "z")[0]
        np.testing.assert_allclose(position - (EAST, NORTH, UP), offset_m, atol=1e-6)
        np.testing.assert_allclose(np.degrees(of(table, log).yaw_rad), yaw_deg)
    assert "raw_calibration.yml" not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        *(b"", b"lidar: [", b"lidar: {}", b"\xff\0"),
        *map(made.raw_calibration_file, [[0] * 6, [1, 0, 2], [140, 0, 192, 0, 0, 0], ["nan"] * 6]),
    ],
)
def test_an_unusable_mount_becomes_the_nominal_one(read, copy, tmp_path, caplog, content):
    log = shutil.copytree(copy / CLEAN, tmp_path / CLEAN)
    (log / "raw_calibration.yml").write_bytes(content)
    position = read(log, sensors="lidar").numbers("x", "y", "z")[0]
    np.testing.assert_allclose(position - (EAST, NORTH, UP), (0, 1.4, 1.92), atol=1e-6)
    assert "(a nominal LiDAR mount): 1," in caplog.text


def test_a_paired_row(read, copy):
    row = read(copy / CLEAN).row(4)
    assert row["image"] == f"{copy}/{CLEAN}/cameras/{FRONT}/0000/000004.day.webp"
    assert row["lidar"] == f"{copy}/{CLEAN}/lidars/{made.LIDAR}/0000/000004.npz.lz4"
    assert row["timestamp_ns"] == np.datetime64("2017-06-21T17:22:00.4", "ns").astype(int)
    assert [row[name] for name in ("fx", "fy", "cx", "cy")] == [30, 31, 16, 10]
    assert (row["gps_x"], row["gps_y"]) == pytest.approx((EAST + 3, NORTH + 4), abs=1e-4, rel=0)
    assert row["image_delay_s"] == pytest.approx(0.02, abs=1e-6)
    assert row["submap_id"] == str(made.SUBMAP)
    assert row["sun_altitude_deg"] == pytest.approx(90 - 40.44 + 23.43, abs=0.02)  # the solstice


def test_known_faults_are_left_out_and_counted(read, caplog):
    table = read(split_by=None)
    assert places(of(table, FAULTY)) == places(of(table, FAULTY), "image") == [5, 6, 8, 9, 10, 11]
    assert places(of(table, made.WITHHELD)) == list(range(3, 12))
    assert not of(table, made.NO_GPS).has("gps_x")
    assert set(table.columns["trip"].to_pylist()) == {*made.LOGS} - {
        made.NO_CAMERA_INDEX,
        made.EMPTY,
    }
    assert "readable image index: 2, first in 00000004" in caplog.text
    assert "valid pose: 8," in caplog.text
    assert "partner in time: 1," in caplog.text
    assert "(no GPS prior): 1," in caplog.text
    assert of(table, FAULTY).row(0)["sun_altitude_deg"] == pytest.approx(-26.1, abs=0.1)  # midnight


def test_the_official_partitions(read, caplog):
    table = read(sensors="lidar", split_by="area")
    assert Counter(
        zip(*table.columns.select(["split", "role"]).to_pydict().values(), strict=True)
    ) == {
        ("train", "query"): 3,
        ("train", "map"): 7 + 5,
        ("val", "query"): 6,
        ("val", "map"): 14,
        ("test", "query"): 3,
        ("test", "map"): 7,
    }
    withheld = of(table, made.WITHHELD)
    assert np.isnan(withheld.xy[:, 0]).tolist() == [True] * 3 + [False] * 7
    assert withheld.filled("gps_x").all() and withheld.filled("sun_altitude_deg").all()
    assert "withheld (score on data.split=val): 3," in caplog.text
    assert "partitions or all_poses.npz: 1," in caplog.text
    assert places(read(split_by="area", size="tiny", logs=CLEAN)) == [0, 3, 6, 9]
    assert places(read(split_by="area", size="mid", logs=CLEAN)) == [1, 2, 4, 5, 7, 8]


def test_the_papers_split_has_the_papers_counts():
    names = [f"log {number}" for number in range(1343)]
    dealt = splits.split_trips(names, names, seed=0)
    assert Counter(dealt.values()) == {"train": 941, "val": 134, "test": 268}
    assert splits.split_trips(names[::-1], names[100:], seed=0) == dealt
    assert splits.split_trips(names, names, seed=1) != dealt


@given(st.integers(1, 12), st.integers(0, 5), st.integers(0, 99))
def test_a_small_copy_gets_every_split_that_it_can(usable, lost, seed):
    names = [str(number) for number in range(usable + lost)]
    dealt = splits.split_trips(names, names[:usable], seed)
    assert {dealt[name] for name in names[:usable]} == set(("train", "test", "val")[:usable])


def test_queries_are_drawn_evenly_and_repeatably():
    logs = np.split(1_500_000_000 * 10**9 + np.arange(30_000) * 10**8, 3)
    first, again, other = (np.array(splits.draw_queries(logs, 10_000, seed)) for seed in (0, 0, 1))
    assert first.sum() == 10_000 and np.abs(first.sum(axis=1) - 3333).max() < 150
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    "settings", [{"queries": 4}, {"split_by": "area"}, {"crs": "EPSG:32618", "every": 2}]
)
def test_a_large_copy_is_mapped_from_the_cache(read, settings, monkeypatch, caplog):
    in_memory, warnings = read(**settings), caplog.messages
    monkeypatch.setattr(table_cache, "LARGE_ROWS", 2)
    read(**settings)
    monkeypatch.delattr(catalogue.LogIndex, "read")
    caplog.clear()
    mapped = read(**settings)
    assert mapped.columns.equals(in_memory.columns) and mapped.crs == in_memory.crs
    assert caplog.messages == warnings != []


def test_a_changed_log_renews_the_mapped_table(read, copy, tmp_path, monkeypatch):
    monkeypatch.setattr(table_cache, "LARGE_ROWS", 2)
    log = shutil.copytree(copy / CLEAN, tmp_path / "part" / CLEAN)
    assert len(read(log, sensors="image")) == 12
    shutil.rmtree(log / "cameras" / FRONT / "0000")
    assert places(read(log, sensors="image"), "image") == [10, 11]


def test_choosing_logs_frames_and_queries(read):
    assert places(read(logs=[CLEAN], every=5)) == [0, 5, 10]
    table = read(queries=4)
    assert table.where("split", "test").sum() == table.where("split", "val").sum() == 4
    pairs = set(zip(*table.columns.select(["trip", "split"]).to_pydict().values(), strict=True))
    assert len(pairs) == len(dict(pairs)) == 5
    few = set(read(logs=3, sensors="lidar").columns["trip"].to_pylist())
    assert few == set(splits.shuffled(made.LOGS, 0)[-3:]) - {made.EMPTY}


def test_part_of_a_log_with_one_sensor_and_no_calibration(read, copy, tmp_path, caplog):
    log = tmp_path / "part" / CLEAN
    shutil.copytree(copy / CLEAN / "cameras", log / "cameras")
    assert len(read(log.parent)) == 12
    shutil.rmtree(log / "cameras" / FRONT / "0000")
    table = read(log.parent)
    assert places(table, "image") == [10, 11] and not table.has("lidar") and not table.has("fx")
    assert "not copied: 10," in caplog.text
    np.testing.assert_allclose(np.degrees(read(log, camera=SIDE).yaw_rad), -30)


def test_damaged_files_cost_only_their_log(read, copy, tmp_path, caplog):
    root = shutil.copytree(copy, tmp_path / "copy")
    for path in (root / CLEAN / "all_poses.npz", *(root / FAULTY).glob("lidars/*/index/*")):
        path.write_bytes(path.read_bytes()[:-40])
    trips = set(read(root, split_by="area").columns["trip"].to_pylist())
    assert trips == {made.NO_GPS, made.WITHHELD}
    assert "partitions or all_poses.npz: 2," in caplog.text


def test_a_cache_that_cannot_be_written_is_done_without(read, copy, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file")
    assert len(read(copy / CLEAN)) == 12
    assert "set PIT30M_RETRIEVAL_CACHE" in caplog.text


def test_another_projection_and_a_written_table(read, tmp_path):
    table = read(split_by="area")
    write_table(table, tmp_path / "frames.parquet")
    assert read_table(tmp_path / "frames.parquet").columns.to_pylist() == table.columns.to_pylist()
    expected = pyproj.Transformer.from_crs(32617, 32618).transform(*table.xy[0])
    moved = read(split_by="area", crs="EPSG:32618")
    np.testing.assert_allclose(moved.xy[0], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"camera": "front"}, "data.camera: front is not known; choose from hdcam_12"),
        ({"logs": ["nothing"]}, "has no log nothing; remove it from data.logs"),
        ({"size": "tiny"}, "add data.split_by=area"),
        ({"camera": "hdcam_08_port_rear_roof_wide"}, "no usable frames .* image index: 7"),
        ({"path": "nowhere"}, "there is no such folder"),
        ({"path": CONF_DIR}, "holds no Pit30M logs"),
    ],
)
def test_mistakes(read, settings, message):
    with pytest.raises(UserError, match=message):
        read(**settings)


def test_recognising_a_copy(copy):
    assert all(
        map(recognises, [str(copy), str(copy / CLEAN), "s3://pit30m", f"s3://pit30m/{CLEAN}/"])
    )
    assert not any(map(recognises, [str(CONF_DIR), "s3://pit30m/frames.csv", "s3://other", "none"]))


def test_leap_seconds():
    utc = np.array(["2016-12-31T23:59:59", "2017-01-01T00:00:00", "2015-06-30T23:59:59"], "M8[s]")
    gps_s = (utc - np.datetime64("1980-01-06")).astype(float) + np.array([17, 18, 16])
    assert clock.unix_ns(gps_s).tolist() == utc.astype("M8[ns]").astype(int).tolist()


@given(*[st.lists(st.floats(0, 9), max_size=9).map(np.array)] * 2)
def test_nearest_times_against_brute_force(times, others):
    for time, row in zip(times, clock.rows_at(others, times), strict=True):
        gap = np.abs(others - time).min(initial=np.inf)
        assert (row == -1) if gap > 0.5 else (abs(others[row] - time) == gap)


@pytest.mark.parametrize("protocol", [2, 3, 4])
def test_calibration_runs_nothing_that_its_pickle_names(tmp_path, protocol):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    content = made.calibration_file()
    stored = np.load(io.BytesIO(content), allow_pickle=True)
    stored.item()["other"] = Touch()
    camera = parse_calibration(content[:128] + pickle.dumps(stored, protocol), SIDE)
    assert camera.T_vehicle_camera.tolist() == made.MOUNTINGS[SIDE]
    assert not (tmp_path / "ran").exists()


def test_calibration_in_either_axes_and_implausible_ones():
    def parse(mounting):
        return parse_calibration(made.calibration_file({FRONT: mounting}), FRONT)

    upright = np.eye(4)
    upright[:3, 3] = 1.5, 0.1, 1.7
    assert parse(upright).T_vehicle_camera.tolist() == made.MOUNTINGS[FRONT]
    for wrong in (made.MOUNTINGS[SIDE], np.zeros((4, 4)), np.full((4, 4), np.nan), np.eye(3)):
        assert parse(wrong) is None
    assert parse_calibration(made.calibration_file()[:300], FRONT) is None
