"""Small ROS bags, from poses that the tests know."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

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

    def cloud(self, second, points, topic="/points", frame="lidar"):
        padded = np.insert(points, 3, 0, axis=1)
        layout = {"x": 0, "y": 4, "z": 8, "intensity": 16}
        fields = [self.new("PointField", name, at, 7, 1) for name, at in layout.items()]
        values = 1, len(points), fields, False, 20, padded.nbytes, padded.view(np.uint8).ravel()
        self.add(topic, "PointCloud2", second, frame, *values, True)

    def transform(self, topic, second, parent, child, xyz, quaternion=(0.0, 0.0, 0.0, 1.0)):
        parts = self.new("Vector3", *xyz), self.new("Quaternion", *quaternion)
        header, transform = self.header(second, parent), self.new("Transform", *parts)
        stamped = self.new("TransformStamped", header, child, transform)
        self.messages.append((topic, second, self.new("TFMessage", [stamped])))

    def odometry(self, second, xyz, world="map", body="base_link"):
        pose = self.new("Pose", self.new("Point", *xyz), self.new("Quaternion", *HALF_TURN))
        twist = self.new("Twist", *[self.new("Vector3", 0.0, 0.0, 0.0)] * 2)
        pose = self.new("PoseWithCovariance", pose, np.zeros(36))
        twist = self.new("TwistWithCovariance", twist, np.zeros(36))
        self.add("/odom", "Odometry", second, world, body, pose, twist)

    def write(self, path, seconds=(-np.inf, np.inf), late_s=None):
        """Only the messages within `seconds`. `late_s` delays the recording of a topic."""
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
                if not seconds[0] <= second < seconds[1]:
                    continue
                kind, second = message.__msgtype__, second + (late_s or {}).get(topic, 0)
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
