import io
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from rosbags import rosbag1
from rosbags.typesys import get_types_from_msg

from pit30m_retrieval.datasets.readers.rosbag.messages import image_file
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from tests.datasets.readers.made_up_bags import HALF_TURN, START_NS, Bag, drive


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_clouds_get_the_pose_of_the_sensor_at_their_stamp(root, make, read, kind):
    table = read("rosbag", drive(kind, make).write(root / "drive"))
    assert table.numbers("x", "y", "z")[1] == pytest.approx([9, 0, 2])
    assert abs(table.yaw_rad[1]) == pytest.approx(np.pi)
    assert (table.row(1)["trip"], table.row(1)["timestamp_ns"]) == ("drive", START_NS + 10**9)
    assert np.array_equal(load_reading(table.row(1), "lidar"), make.cloud(1))


def test_bags_go_through_eval(root, make, errors_m):
    drive("ros1", make).write(root / "a")
    drive("mcap", make, y=0.5).write(root / "b")
    assert errors_m("rosbag", root, "lidar") == pytest.approx([0.5] * 3)


def test_poses_from_tf_alone_or_from_a_file(root, make, read):
    bag = drive("ros1", make)
    for second in np.arange(-0.25, 2.5, 0.5):
        bag.transform("/tf", second, "odom", "base_link", (0.0, 4 * second, 0.0))
        bag.transform("/tf", second, "map", "odom", (100.0, 0.0, 0.0), HALF_TURN)
    path = bag.write(root / "drive")
    assert read("rosbag", path, pose_topic="none").xy[1] == pytest.approx([99, -4])
    make.save(root / "slam.tum", "1700000000.5 0 0 0 0 0 0 1\n1700000001.5 0 6 0 0 0 0 1\n")
    assert read("rosbag", path, poses=str(root / "slam.tum")).xy == pytest.approx(
        np.array([[0, 3]])
    )


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_images_with_calibration_and_fixes(root, make, read, kind):
    bag = Bag(kind)
    matrix = np.array([50.0, 0, 32, 0, 51, 24, 0, 0, 1])
    region = bag.new("RegionOfInterest", 0, 0, 0, 0, False)
    lens = "plumb_bob", np.array([-0.1, 0, 0, 0, 0.2]), matrix, np.zeros(9), np.zeros(12)
    bag.add("/front/camera_info", "CameraInfo", 0, "camera", 48, 64, *lens, 0, 0, region)
    Image.fromarray(make.picture(0)).save(jpeg := io.BytesIO(), "JPEG")
    for second, status in enumerate([0, -1, 2]):
        content = np.frombuffer(jpeg.getvalue(), np.uint8)
        bag.add("/front/image/compressed", "CompressedImage", second, "camera", "jpeg", content)
        fix = bag.new("NavSatStatus", status, 1), 40 + second / 1000, -81.0, 0.0, np.zeros(9), 0
        bag.add("/fix", "NavSatFix", second, "gps", *fix)
    table = read("rosbag", bag.write(root / "drive"), max_gap_s=0.5)
    assert (len(table), table.crs) == (2, "EPSG:32617")
    assert np.diff(table.xy, axis=0)[0] == pytest.approx([0, 222], abs=0.1)
    assert table.numbers("fy", "k1", "k3")[0].tolist() == [51, -0.1, 0.2]
    assert load_reading(table.row(0), "image").shape == (48, 64, 3)


@pytest.mark.parametrize(
    ("encoding", "row", "rgb"),
    [
        ("rgb8", [200, 100, 50] * 4, (200, 100, 50)),
        ("bgra8", [50, 100, 200, 255] * 4, (200, 100, 50)),
        ("rgb16", [200, 200, 100, 100, 50, 50] * 4, (200, 100, 50)),
        ("bgr16", [50, 50, 100, 100, 200, 200] * 4, (200, 100, 50)),
        ("bayer_bggr16", [[50, 50, 100, 100] * 2, [100, 100, 200, 200] * 2], (200, 100, 50)),
        ("mono16", [128, 128] * 4, (128, 128, 128)),
        ("bayer_rggb8", [[200, 100] * 2, [100, 50] * 2], (200, 100, 50)),
    ],
)
def test_raw_images_with_padded_rows(tmp_path, encoding, row, rgb):
    rows = np.array(row, np.uint8, ndmin=2)
    data = np.pad(np.tile(rows, (4 // len(rows), 1)), ((0, 0), (0, 3)))
    size = {"width": 4, "height": 4, "step": data.shape[1]}
    image = SimpleNamespace(encoding=encoding, data=data.ravel(), is_bigendian=0, **size)
    (tmp_path / "a.png").write_bytes(image_file(image)[0])
    assert (load_reading({"image": tmp_path / "a.png"}, "image") == rgb).all()


def test_unclear_and_damaged_bags(root, make, read):
    bag = drive("ros1", make)
    bag.cloud(0, make.cloud(0), "/rear/points")
    path = bag.write(root / "drive")
    with pytest.raises(UserError, match=r"choose data\.lidar_topic from /points, /rear/points"):
        read("rosbag", path)
    assert len(read("rosbag", path, lidar_topic="rear/points")) == 1
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(UserError, match=r"cannot read the bag .*drive\.bag"):
        read("rosbag", path, lidar_topic="/points")


@pytest.mark.parametrize(
    ("form", "rgb"),
    [("bayer_rggb8; png compressed ", [200, 100, 20]), ("mono8; png compressed ", [200] * 3)],
)
def test_a_compressed_mosaic_gets_its_colours(tmp_path, form, rgb):
    mosaic = np.tile(np.array([[200, 100], [100, 20]], np.uint8), (4, 4))
    Image.fromarray(mosaic).save(png := io.BytesIO(), "PNG")
    message = SimpleNamespace(format=form, data=np.frombuffer(png.getvalue(), np.uint8))
    (tmp_path / "a.png").write_bytes(image_file(message)[0])
    assert load_reading({"image": tmp_path / "a.png"}, "image")[4, 4].tolist() == rgb


def camera_bag(topic, full_size=(64, 48), binning=0, window=(0, 0, 0, 0)):
    """Images of 64 x 48. K has fx 100 and P 80, and both the centre (63.5, 47.5)."""
    bag = Bag("ros1")
    matrix = np.array([100.0, 0, 63.5, 0, 100, 47.5, 0, 0, 1])
    projection = np.array([80.0, 0, 63.5, 0, 0, 80, 47.5, 0, 0, 0, 1, 0])
    lens = "plumb_bob", np.array([-0.3, 0, 0, 0, 0]), matrix, np.zeros(9), projection
    region = bag.new("RegionOfInterest", *window, False)
    info = *full_size[::-1], *lens, binning, binning, region
    bag.add("/cam/camera_info", "CameraInfo", 0, "cam", *info)
    bag.add(topic, "Image", 0, "cam", 48, 64, "mono8", 0, 64, np.zeros(64 * 48, np.uint8))
    return bag


@pytest.mark.parametrize(
    ("topic", "camera", "fx_cx_cy_k1"),
    [
        ("image_raw", {"full_size": (128, 96), "binning": 2}, [50, 31.5, 23.5, -0.3]),
        ("image_raw", {"full_size": (128, 96)}, [50, 31.5, 23.5, -0.3]),
        ("image_raw", {"binning": 2}, [100, 63.5, 47.5, -0.3]),
        (
            "image_raw",
            {"full_size": (128, 96), "window": (30, 20, 48, 64)},
            [100, 33.5, 27.5, -0.3],
        ),
        ("image_color_corrected", {}, [100, 63.5, 47.5, -0.3]),
        ("image_rect_color", {}, [80, 63.5, 47.5, np.nan]),
    ],
    ids=["binned", "resized", "already binned", "window", "corrected", "rectified"],
)
def test_intrinsics_are_those_of_the_recorded_pixels(root, read, topic, camera, fx_cx_cy_k1):
    table = read("rosbag", camera_bag(f"/cam/{topic}", **camera).write(root / "a"))
    np.testing.assert_allclose(table.numbers("fx", "cx", "cy", "k1")[0], fx_cx_cy_k1)


@pytest.mark.parametrize("kind", ["ros1", "sqlite3"])
def test_livox_messages(root, read, kind):
    bag = Bag(kind)
    point = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\n"
    cloud = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
    for name, text in (
        ("CustomPoint", point + "uint8 tag\nuint8 line"),
        ("CustomMsg", cloud + "uint8[3] rsvd\nCustomPoint[] points"),
    ):
        bag.store.register(get_types_from_msg(text, f"livox_ros_driver2/msg/{name}"))
    points = [bag.new("CustomPoint", 0, x, 2 * x, 0.0, 51, 0, 0) for x in (0.0, 1.5)]
    bag.add("/livox/lidar", "CustomMsg", 0, "livox", 0, 2, 0, np.zeros(3, np.uint8), points)
    frame = read("rosbag", bag.write(root / "a")).row(0)
    np.testing.assert_allclose(load_reading(frame, "lidar"), [[1.5, 3, 0, 0.2]])


def add_laser_scan(bag):
    ranges = np.array([2, np.inf, 3, 10, 0, np.nan, 4], np.float32)
    sweep = -np.pi / 2, np.pi, np.pi / 4, 0.0, 0.1, 0.1, 10.0
    bag.add("/scan", "LaserScan", 0, "laser", *sweep, ranges, np.zeros(0, np.float32))


def test_a_laser_scan_is_a_planar_cloud(root, read):
    add_laser_scan(bag := Bag("ros1"))
    points = load_reading(read("rosbag", bag.write(root / "a")).row(0), "lidar")
    np.testing.assert_allclose(points[:, :3], [[0, -2, 0], [3, 0, 0], [-4, 0, 0]], atol=1e-6)


def test_a_sensor_that_is_not_read_is_named_each_time(root, read, caplog):
    add_laser_scan(bag := camera_bag("/cam/image_raw"))
    path = bag.write(root / "a")
    for _ in range(2):
        caplog.clear()
        assert not read("rosbag", path).has("lidar")
        assert "data.lidar_topic=/scan reads it" in caplog.text
    assert read("rosbag", path, lidar_topic="/scan").has("lidar", "image")


def test_packets_are_listed_with_how_to_decode_them(root, read):
    bag = Bag("ros1")
    bag.store.register(get_types_from_msg("Header header", "velodyne_msgs/msg/VelodyneScan"))
    bag.add("/packets", "VelodyneScan", 0, "velodyne")
    with pytest.raises(UserError, match=r"/packets \(VelodyneScan\).*velodyne_pointcloud"):
        read("rosbag", bag.write(root / "a"))


def test_an_unused_topic_needs_no_definition(root, make, read):
    bag = Bag("ros1")
    bag.cloud(0, make.cloud(0))
    cloud = bag.messages[0][2]
    with rosbag1.Writer(root / "a.bag") as writer:
        leds = writer.add_connection("/leds", "leds/msg/Status", msgdef="", md5sum="5" * 32)
        points = writer.add_connection("/points", cloud.__msgtype__, typestore=bag.store)
        writer.write(leds, START_NS, b"abc")
        writer.write(points, START_NS, bag.store.serialize_ros1(cloud, cloud.__msgtype__))
    assert len(read("rosbag", root)) == 1


def test_a_ros_2_folder_may_be_named_like_a_ros_1_file(root, make, read):
    assert len(read("rosbag", drive("sqlite3", make).write(root / "drive.bag"))) == 3
