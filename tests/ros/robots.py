"""The other side of test_node.py's nodes. It runs these tests in their namespace and folder."""

import csv
import socket
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import PIL.Image
import pyproj
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Image, LaserScan, NavSatFix, PointCloud2, PointField
from std_msgs.msg import Bool

PATIENCE_S = 150


class Robot:
    def __init__(self, node_name):
        self.node, self.name = rclpy.create_node(f"robot_{len(node_name)}"), node_name
        self.heard, self.publishers = defaultdict(list), {}
        for topic in ("pose", "initialpose"):
            self.listen(topic, PoseWithCovarianceStamped, f"{node_name}/{topic}")
        self.listen("lost", Bool, f"{node_name}/lost")
        self.listen("diagnostics", DiagnosticArray, "/diagnostics")
        self.wait(lambda: self.heard["lost"] and self.status)

    def listen(self, name, kind, topic):
        self.node.create_subscription(kind, topic, self.heard[name].append, 100)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline, self.status
            rclpy.spin_once(self.node, timeout_sec=0.05)

    def send(self, topic, message, time_s):
        """Best effort, as sensors' drivers are."""
        if topic not in self.publishers:
            publisher = self.node.create_publisher(type(message), topic, qos_profile_sensor_data)
            self.publishers[topic] = publisher
            self.wait(publisher.get_subscription_count)
            time.sleep(0.5)  # until the other side has matched too
        message.header.stamp.sec, message.header.stamp.nanosec = time_s, 123
        self.publishers[topic].publish(message)

    def pose_at(self, time_s):
        self.wait(lambda: self.heard["pose"] and self.heard["pose"][-1].header.stamp.sec == time_s)
        return self.heard["pose"][-1]

    @property
    def status(self):
        reports = (report.status[0] for report in reversed(self.heard["diagnostics"]))
        return next((status for status in reports if status.name == self.name), None)

    def count(self, key):
        return next(int(pair.value) for pair in self.status.values if pair.key == key)


@pytest.fixture(scope="module", autouse=True)
def _ros():
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    rclpy.init()
    yield
    rclpy.shutdown()


def rows(table):
    return list(csv.DictReader(Path(table).read_text().splitlines()))


def true_pose(frame):
    turn = Rotation.from_quat([float(frame[f"q{axis}"]) for axis in "xyzw"])
    return np.array([float(frame[axis]) for axis in "xyz"]), turn


def assert_near(message, position, turn, metres, degrees):
    pose = message.pose.pose
    assert np.linalg.norm([getattr(pose.position, axis) for axis in "xyz"] - position) < metres
    found = Rotation.from_quat([getattr(pose.orientation, axis) for axis in "xyzw"])
    assert np.degrees((found * turn.inv()).magnitude()) < degrees


def sweep(frame):
    content = Path(frame["lidar"]).read_bytes()
    fields = [
        PointField(name=name, offset=4 * at, datatype=PointField.FLOAT32, count=1)
        for at, name in enumerate(["x", "y", "z", "intensity"])
    ]
    size = {"height": 1, "width": len(content) // 16, "point_step": 16, "row_step": len(content)}
    return PointCloud2(fields=fields, data=content, **size)


def test_a_car_with_sweeps_odometry_and_gps():
    car, drive = Robot("/car/pit30m_retrieval"), rows("drive.csv")
    to_degrees = pyproj.Transformer.from_crs("EPSG:32617", "EPSG:4326").transform
    assert car.heard["lost"][-1].data

    def drive_to(frame, time_s, fix_off_m=0):
        """The sensor is 1 m ahead of the car's origin and 2 m above, and looks to its left."""
        position, turn = true_pose(frame)
        latitude, longitude = to_degrees(position[0] + fix_off_m, position[1])
        turn = turn * Rotation.from_euler("z", -90, degrees=True)
        position = position - turn.apply([1, 0, 2]) - [585000, 4477000, 0]
        odometry = Odometry()
        point, quaternion = odometry.pose.pose.position, odometry.pose.pose.orientation
        point.x, point.y, point.z = position.tolist()
        quaternion.x, quaternion.y, quaternion.z, quaternion.w = turn.as_quat().tolist()
        car.send("/car/odom", odometry, time_s)
        car.send("/car/fix", NavSatFix(latitude=latitude, longitude=longitude), time_s)
        time.sleep(0.2)
        car.send("/car/velodyne", sweep(frame), time_s)
        return position, turn

    for time_s, frame in enumerate(drive[:3], start=100):
        truth = drive_to(frame, time_s)
        assert_near(message := car.pose_at(time_s), *truth, metres=0.2, degrees=1)
        assert (message.header.frame_id, message.header.stamp.nanosec) == ("map", 123)
        variances = np.linalg.eigvalsh(np.reshape(message.pose.covariance, (6, 6)))
        assert variances.min() > 0 and variances.max() < 1
    car.wait(lambda: car.heard["initialpose"] and not car.heard["lost"][-1].data)
    assert car.heard["initialpose"][0] in car.heard["pose"]

    cut_short = sweep(drive[3])
    cut_short.data = cut_short.data[:99]
    car.send("/car/velodyne", cut_short, 103)
    car.wait(lambda: "points: it is cut short" in car.status.message)
    car.send("/car/velodyne", PointCloud2(), 104)
    car.wait(lambda: "too little" in car.status.message)
    drive_to(drive[3], 105, fix_off_m=50_000)
    car.wait(lambda: "GPS fix is far" in car.status.message and car.heard["lost"][-1].data)

    first_poses, frames = len(car.heard["initialpose"]), car.count("frames")
    burst = sweep(drive[4])
    for time_s in range(200, 300):
        car.send("/car/velodyne", burst, time_s)
        time.sleep(0.001)
    car.pose_at(299)
    car.wait(lambda: car.count("dropped") and len(car.heard["initialpose"]) > first_poses)
    assert sum(pose.header.stamp.sec >= 200 for pose in car.heard["pose"]) < 50
    assert car.count("frames") - frames < 50


def test_a_cart_with_a_camera_and_a_laser_that_drops_out():
    cart, frames = Robot("/cart"), rows("map.csv")
    lens = [32.0, 0.0, 31.5, 0.0, 32.0, 31.2, 0.0, 0.0, 1.0]
    cart.send("/cart/eye/camera_info", CameraInfo(width=64, height=48, k=lens), 1)

    def show(number, time_s):
        pixels = np.asarray(PIL.Image.open(frames[number]["image"]))[..., ::-1].tobytes()
        image = Image(height=48, width=64, encoding="bgr8", step=192, data=pixels)
        cart.send("/cart/eye/image_raw", image, time_s)

    ranges = np.load("ranges-7.npy").tolist()
    scan = LaserScan(angle_increment=np.pi / 90, range_max=999.0, ranges=ranges)
    cart.send("/cart/scan", scan, 10)
    assert_near(cart.pose_at(10), *true_pose(frames[7]), metres=1, degrees=5)
    show(7, 11)
    time.sleep(0.2)
    cart.send("/cart/scan", scan, 11)
    cart.wait(lambda: cart.status.message == "localized")  # with no sensor missing
    time.sleep(1.5)
    show(20, 12)
    assert_near(cart.pose_at(12), *true_pose(frames[20]), metres=1, degrees=5)
    cart.wait(lambda: "/cart/scan: no message" in cart.status.message)
