import numpy as np
import pyproj
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from tests.datasets.readers.made_up_bags import START_NS, Bag, drive


@pytest.mark.parametrize(
    ("world", "settings", "apart_m"),
    [
        ("odom", {}, 100_000),
        ("camera_init", {}, 100_000),
        ("lio_origin", {}, 100_000),
        ("robot/map", {}, 0),
        ("odom", {"shared_world": True}, 0),
        ("map", {"shared_world": False}, 100_000),
    ],
)
def test_only_a_lasting_frame_is_shared_between_bags(root, make, read, world, settings, apart_m):
    for name in "ab":
        drive("ros1", make, world=world).write(root / name)
    assert np.ptp(read("rosbag", root, **settings).xy[::3, 0]) == pytest.approx(apart_m)


def test_a_map_frame_that_nothing_localizes_in_is_not_shared(root, make, read):
    for name in "ab":
        bag = drive("ros1", make, world="odom")
        bag.transform("/tf_static", -1, "map", "odom", (0.0, 0.0, 0.0))
        bag.write(root / name)
    assert np.ptp(read("rosbag", root).xy[::3, 0]) == pytest.approx(100_000)


def test_the_map_corrects_odometry_however_rarely_it_is_published(root, make, read):
    bag = drive("ros1", make, world="odom")
    bag.transform("/tf", 0.5, "map", "odom", (0.0, 100.0, 0.0))
    bag.transform("/tf", 4.5, "map", "odom", (0.0, 104.0, 0.0))
    path = bag.write(root / "a")
    np.testing.assert_allclose(read("rosbag", path).xy, [[-1, 100], [9, 100.5], [19, 101.5]])
    assert read("rosbag", path, world_frame="odom").xy[:, 1] == pytest.approx([0] * 3)
    with pytest.raises(UserError, match="choose from odom, map"):
        read("rosbag", path, world_frame="mars")


def test_the_pieces_of_a_recording_are_one_drive(root, make, read):
    bag = drive("ros1", make, world="odom")
    bag.write(root / "run_0", seconds=(-9, 0.9))
    second = bag.write(root / "run_1", seconds=(0.9, 9))
    table = read("rosbag", root)
    assert set(table.columns["trip"].to_pylist()) == {"run"}
    np.testing.assert_allclose(table.numbers("x", "z"), [[-1, 2], [9, 2], [19, 2]])
    # Alone or by name, a piece still has the mount and the world of the first.
    np.testing.assert_allclose(read("rosbag", second).numbers("x", "z"), [[19, 2]])
    named = read("rosbag", root, map_trips="run_0")
    assert named.columns["role"].to_pylist() == ["map", "query"]
    assert named.xy[:, 0] == pytest.approx([-1, 19])


@pytest.mark.parametrize("late_s", [0, 3600], ids=["simulated twice", "an hour later"])
def test_numbered_recordings_are_not_joined(root, make, read, late_s):
    bag = drive("ros1", make, world="odom")
    bag.write(root / "run_0")
    bag.write(root / "run_1", late_s=dict.fromkeys(["/odom", "/points", "/tf_static"], late_s))
    assert read("rosbag", root).xy[3, 0] == pytest.approx(99_999)


@pytest.mark.parametrize("source", ["pose topic", "tf"])
@pytest.mark.parametrize("moved", [True, False], ids=["in the world", "only named so"])
def test_clouds_in_a_world_frame_return_to_the_robot(root, make, read, source, moved):
    bag = Bag("ros1")
    for second in range(3):
        place = (100.0 * second, 50.0, 0.0)
        if source == "tf":
            bag.transform("/tf", second, "odom", "base_link", place, (0.0, 0.0, 1.0, 0.0))
        else:
            bag.odometry(second, place, "odom", "body")
        in_world = make.cloud(second) * [-1, -1, 1, 1] + [*place, 0]
        bag.cloud(second, (in_world if moved else make.cloud(second)).astype("f4"), frame="odom")
    table = read("rosbag", bag.write(root / "a"))
    assert table.xy[:, 0].tolist() == [0, 100, 200]
    np.testing.assert_allclose(load_reading(table.row(2), "lidar"), make.cloud(2), atol=1e-4)


def test_stamps_since_boot_go_by_the_time_of_the_bag(root, make, read, caplog):
    bag = Bag("ros1")
    for second in range(3):
        bag.odometry(second, (10.0 * second, 0.0, 0.0))
        bag.cloud(second, make.cloud(0), frame="base_link")
        bag.messages[-1][2].header.stamp.sec = 1234 + second
    # Messages are recorded 0.3 s after their stamp, so the last cloud is past the last pose.
    table = read("rosbag", bag.write(root / "a"))
    assert table.xy[:, 0] == pytest.approx([3, 13])
    assert table.row(0)["timestamp_ns"] == START_NS + 300_000_000
    assert "different clocks" in caplog.text


def test_poses_that_were_added_later_keep_their_stamps(root, make, read):
    path = drive("ros1", make).write(root / "a", late_s={"/odom": 3600})
    assert read("rosbag", path).xy[:, 0] == pytest.approx([-1, 9, 19])


@pytest.mark.parametrize("start_deg", [-80.0, 179.9999])
def test_fixes_are_interpolated(root, make, read, start_deg):
    bag = Bag("ros1")
    for second, east_deg in ((0, 0), (1.01, 2.02e-4)):
        lon = (start_deg + east_deg + 180) % 360 - 180
        fix = bag.new("NavSatStatus", 0, 1), 40.0, lon, 0.0, np.zeros(9), 0
        bag.add("/fix", "NavSatFix", second, "gps", *fix)
    for second in (0.25, 0.75):
        bag.cloud(second, make.cloud(0))
    table = read("rosbag", bag.write(root / "a"))
    lon = pyproj.Transformer.from_crs(table.crs, 4326).transform(*table.xy.T)[1]
    assert (lon - start_deg) % 360 == pytest.approx([0.5e-4, 1.5e-4], abs=1e-8)
