import numpy as np
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames, map_frames, training_frames


def write_drive(folder, make, names=("8", "9", "10"), y=0.0, poses="poses.txt"):
    for place, name in enumerate(names):
        make.save(folder / "scans" / f"{name}.bin", make.cloud(place))
    rows = [make.pose([10 * i, y, 0])[:3].ravel() for i in range(len(names))]
    make.save(folder / poses, make.lines(rows))


def tum(make, start_s=1_700_000_000):
    return make.lines([[start_s + i / 2, 5 * i, 0, 0, 0, 0, 0, 1] for i in range(5)])


def test_poses_go_with_scans_in_the_order_of_their_numbers(root, make, read, errors_m):
    write_drive(root / "monday", make)
    write_drive(root / "tuesday", make, y=0.5)
    make.save(root / "monday" / "merged_map.pcd", "no scan")
    table = read("scans", root / "monday")
    assert (table.row(2)["lidar"], table.row(2)["x"]) == (f"{root}/monday/scans/10.bin", 20)
    assert len(map_frames(table)) == 3  # all of it is exported
    assert read("scans", root / "monday" / "scans").xy.tolist() == table.xy.tolist()
    assert errors_m("scans", root, "lidar") == pytest.approx([0.5] * 3)


@pytest.mark.parametrize(
    "name",
    ["1700000001.025", "1700000001025", "1700000001025000000", "cloud_1700000001_25000000"],
)
def test_scans_named_by_time_get_interpolated_poses(root, make, read, name):
    make.save(root / f"{name}.bin", make.cloud(0))
    make.save(root / "slam.tum", tum(make))
    frame = read("scans", root).row(0)
    assert (frame["timestamp_ns"], frame["x"]) == (1_700_000_001_025_000_000, pytest.approx(10.25))


def test_a_list_of_times_matches_numbered_scans(root, make, read):
    write_drive(root, make, ["0000000000", "0000000001"])
    make.save(root / "poses.txt", tum(make, 0))
    make.save(root / "times.txt", "0.25\n1.5\n")
    assert read("scans", root).xy[:, 0] == pytest.approx([2.5, 15])


def test_a_missing_scan_does_not_shift_the_poses(root, make, read):
    write_drive(root, make, ["000", "001", "002"])
    (root / "scans" / "001.bin").unlink()
    assert read("scans", root).xy[:, 0].tolist() == [0, 20]
    (root / "scans" / "000.bin").unlink()
    with pytest.raises(UserError, match="has 3 rows for 1 scans"):
        read("scans", root)


def test_unclear_poses_are_refused(root, make, read):
    write_drive(root, make, ["1600000000", "1600000001"], poses="poses_kitti.txt")
    make.save(root / "poses_tum.txt", tum(make))
    with pytest.raises(UserError, match="several pose files"):
        read("scans", root)
    with pytest.raises(UserError, match="one clock"):
        read("scans", root, poses="poses_tum.txt")


def test_camera_poses_are_not_taken_for_a_climbing_lidar(root, make, read):
    write_drive(root, make)
    make.save(
        root / "poses.txt", make.lines([make.pose([0, 0, 15 * i])[:3].ravel() for i in range(3)])
    )
    with pytest.raises(UserError, match="pose_axes=camera"):
        read("scans", root)
    assert read("scans", root, pose_axes="camera").xy[2] == pytest.approx([30, 0])


def trips_of(table):
    return "".join(table.columns["trip"].to_pylist())


def test_choosing_trips(root, make, read):
    for name in "abc":
        write_drive(root / name, make)

    def parts(**settings):
        return tuple(map(trips_of, benchmark_frames(read("scans", root, **settings))))

    assert parts() == ("aaa", "bbbccc")
    assert parts(map_trips=["b", "c"]) == ("bbbccc", "aaa")
    assert parts(map_share=0.6, trips="[ab]") == ("aabb", "ab")
    assert parts(train_trips="c") == ("ccc", "aaabbb")
    assert parts(train_trips=["a", "b"], map_trips="b") == ("bbb", "ccc")
    assert parts(spacing_m=15) == ("aa", "bbcc")
    table = read("scans", root, train_trips=["a", "b"], map_trips="b")
    assert set(trips_of(training_frames(table).train)) == {"a", "b"}
    with pytest.raises(UserError, match="no trip is named d; there are a, b, c"):
        parts(map_trips="d")


@pytest.mark.parametrize("count", [0, 9], ids=["empty", "all NaN"])
def test_a_degenerate_scan_is_named(root, make, run_cli, tmp_path, count):
    write_drive(root, make, list("0123"))
    make.save(root / "scans" / "3.bin", np.full((count, 4), np.nan, np.float32).tobytes())
    command = ["eval", "model=spectral", "data=scans", f"data.path={root}"]
    command += [f"output_dir={tmp_path / 'out'}", "loader.workers=0"]
    result = run_cli(*command)
    assert result.code == 1
    assert "scans/3.bin: it holds no valid points" in result.err
    assert run_cli(*command, "loader.on_unreadable=skip").code == 0


@pytest.mark.parametrize("count", [1, 900], ids=["tiny", "all ground"])
def test_a_scan_of_nothing_but_ground_is_named(root, make, run_cli, tmp_path, count):
    write_drive(root, make, list("0123"))
    ground = np.random.default_rng(0).uniform(-20, 20, (count, 4)) * [1, 1, 0.002, 0] - [
        0,
        0,
        1.7,
        0,
    ]
    make.save(root / "scans" / "3.bin", ground.astype(np.float32).tobytes())
    settings = [f"data.path={root}", f"output_dir={tmp_path / 'out'}", "loader.workers=0"]
    model = ["model=pointnet_max", "model.feature_size=16", "model.points.count=64"]
    result = run_cli(
        "eval", *(model if count == 1 else ["model=spectral"]), "data=scans", *settings
    )
    assert result.code == 1
    assert "scans/3.bin" in result.err


@pytest.mark.parametrize(
    ("names", "poses", "kept"),
    [("012", 2, "01"), ("123", 2, "12"), ("01", 3, "01")],
    ids=["last pose lost", "counted from 1", "last scan lost"],
)
def test_what_a_stopped_slam_system_leaves(root, make, read, caplog, names, poses, kept):
    write_drive(root, make, names)
    make.save(root / "poses.txt", make.lines([[i, 10 * i, 0, 0, 0, 0, 0, 1] for i in range(poses)]))
    table = read("scans", root)
    assert "".join(file[-5] for file in table.columns["lidar"].to_pylist()) == kept
    assert table.xy[:, 0].tolist() == [0, 10]
    assert "paired from the start" in caplog.text


def test_an_evident_layout_is_used_and_any_can_be_stated(root, make, read, caplog):
    points = make.cloud(0)
    make.save(root / "0.bin", np.column_stack([points, np.arange(len(points)) % 32]).astype("f4"))
    assert np.array_equal(load_reading(read("scans", root).row(0), "lidar"), points)
    assert "read as `nuscenes`" in caplog.text
    stated = read("scans", root, lidar_format=["y", "x", "z", "_", "intensity"], intensity_max=4)
    assert load_reading(stated.row(0), "lidar")[1].tolist() == [*points[1, [1, 0, 2]], 0.25]
    with pytest.raises(UserError, match=r"data\.lidar_format: .*must name x, y and z"):
        read("scans", root, lidar_format="x y intensity")
