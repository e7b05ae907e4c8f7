import io
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from pit30m_retrieval.datasets.readers.rosbag.messages import image_file
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading

START_NS = 1_700_000_000_000_000_001
HALF_TURN = (0.0, 0.0, 1.0, 0.0)


class Bag:
    """Collects messages, and writes them as ROS 1, or ROS 2 in SQLite or MCAP."""

    def __init__(self, kind):
        self.kind, self.messages = kind, []
        self.store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
        if "tf2_msgs/msg/TFMessage" not in self.store.types:
            definition = "geometry_msgs/TransformStamped[] transforms"
            self.store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))

    def new(self, name, *values):
        return next(t for key, t in self.store.types.items() if key.endswith(f"/{name}"))(*values)

    def header(self, second, frame):
        stamp = self.store.types["builtin_interfaces/msg/Time"]
        time = stamp(*divmod(START_NS + round(second * 1e9), 10**9))
        return self.new("Header", *[0] * (self.kind == "ros1"), time, frame)

    def add(self, topic, name, second, frame, *values):
        self.messages.append((topic, second, self.new(name, self.header(second, frame), *values)))

    def cloud(self, second, points, topic="/points"):
        padded = np.insert(points, 3, 0, axis=1)
        layout = {"x": 0, "y": 4, "z": 8, "intensity": 16}
        fields = [self.new("PointField", name, at, 7, 1) for name, at in layout.items()]
        values = 1, len(points), fields, False, 20, padded.nbytes, padded.view(np.uint8).ravel()
        self.add(topic, "PointCloud2", second, "lidar", *values, True)

    def transform(self, topic, second, parent, child, xyz, quaternion=(0.0, 0.0, 0.0, 1.0)):
        parts = self.new("Vector3", *xyz), self.new("Quaternion", *quaternion)
        header, transform = self.header(second, parent), self.new("Transform", *parts)
        stamped = self.new("TransformStamped", header, child, transform)
        self.messages.append((topic, second, self.new("TFMessage", [stamped])))

    def odometry(self, second, xyz, world="map"):
        pose = self.new("Pose", self.new("Point", *xyz), self.new("Quaternion", *HALF_TURN))
        twist = self.new("Twist", *[self.new("Vector3", 0.0, 0.0, 0.0)] * 2)
        pose = self.new("PoseWithCovariance", pose, np.zeros(36))
        twist = self.new("TwistWithCovariance", twist, np.zeros(36))
        self.add("/odom", "Odometry", second, world, "base_link", pose, twist)

    def write(self, path):
        if self.kind == "ros1":
            path = path.with_suffix(".bag")
            writer, serialise = rosbag1.Writer(path), self.store.serialize_ros1
        else:
            plugin = rosbag2.StoragePlugin[self.kind.upper()]
            writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
            serialise = self.store.serialize_cdr
        with writer:
            connections = {}
            for topic, second, message in sorted(self.messages, key=lambda each: each[1]):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=self.store)
                received_ns = START_NS + round((second + 0.3) * 1e9)
                writer.write(connections[topic], received_ns, serialise(message, kind))
        return path


def drive(kind, make, y=0.0, world="map"):
    """Backwards along x at 10 m/s, with the LiDAR 1 m ahead of the vehicle and 2 m up."""
    bag = Bag(kind)
    bag.transform("/tf_static", -1, "/base_link", "lidar", (1.0, 0.0, 2.0))
    for second in np.arange(-0.25, 2.5, 0.5):
        bag.odometry(second, (10 * second, y, 0.0), world)
    for place in range(3):
        bag.cloud(place, make.cloud(place))
    return bag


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


def test_odometry_is_not_shared_between_bags(root, make, read):
    for name in "ab":
        drive("ros1", make, world="odom").write(root / name)
    assert np.ptp(read("rosbag", root).xy[::3, 0]) == pytest.approx(100_000)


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
