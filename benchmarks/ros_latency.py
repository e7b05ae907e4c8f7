"""Replay NCLT's queries to the ROS 2 node at 10 Hz, and time each pose's way back.

    pit30m-retrieval export model=spectral refine=lidar data.path=nclt_scans/frames.csv output_dir=map
    unshare --map-root-user --net sh -c 'ip link set lo up; python benchmarks/ros_latency.py nclt_scans/frames.csv map'

The baseline is `Localizer.localize` on the same scans, without ROS. It runs only where loopback is
the one network, as a replay must not reach a real robot.
"""  # noqa: E501

import argparse
import os
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from stopwatch import timed

from pit30m_retrieval import Localizer, read_table
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames

FIELDS = [
    PointField(name=name, offset=4 * at, datatype=PointField.FLOAT32, count=1)
    for at, name in enumerate(["x", "y", "z", "intensity"])
]


def replay(scans, rate_hz, process):
    """For each scan that was answered: its number, the seconds that it took, and x and y."""
    node, executor = rclpy.create_node("replay"), SingleThreadedExecutor()
    sent, heard = {}, []
    publisher = node.create_publisher(PointCloud2, "points", qos_profile_sensor_data)
    node.create_subscription(
        PoseWithCovarianceStamped,
        "pit30m_retrieval/pose",
        lambda pose: heard.append((time.time_ns(), pose)),
        100,
    )
    executor.add_node(node)
    threading.Thread(target=executor.spin, daemon=True).start()

    def send(points):
        cloud = PointCloud2(height=1, width=len(points), point_step=16, fields=FIELDS)
        cloud.data.frombytes(points.tobytes())
        cloud.header.stamp = Time(nanoseconds=(stamp_ns := time.time_ns())).to_msg()
        publisher.publish(cloud)
        return stamp_ns

    while len(heard) < 3 and process.poll() is None:  # until the node has started and compiled
        send(scans[0])
        time.sleep(1)
    start_s = time.monotonic()
    for number, points in enumerate(scans):
        time.sleep(max(start_s + number / rate_hz - time.monotonic(), 0))
        sent[send(points)] = number
    time.sleep(3)
    executor.shutdown()
    return np.array(
        [
            [sent[stamp_ns], (heard_ns - stamp_ns) / 1e9, (at := pose.pose.pose.position).x, at.y]
            for heard_ns, pose in heard
            if (stamp_ns := Time.from_msg(pose.header.stamp).nanoseconds) in sent
        ]
    )


def in_ms(times_s):
    return "{:.0f} / {:.0f} ms".format(*1000 * np.percentile(times_s, [50, 95]))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table")
    parser.add_argument("map")
    parser.add_argument("--rate-hz", type=float, default=10)
    parser.add_argument("--refine", default="auto")
    arguments = parser.parse_args()
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("run this where loopback is the only network; --help shows how")
    queries = benchmark_frames(read_table(arguments.table))[1]
    scans = [load_reading(queries.row(row), "lidar") for row in range(len(queries))]
    localizer = Localizer.open(arguments.map, refine=arguments.refine)
    localizer.localize(points=scans[0])
    direct_s = [timed(lambda one=one: localizer.localize(points=one), "wall")[0] for one in scans]

    command = [sys.executable, "-m", "pit30m_retrieval", "ros", f"database={arguments.map}"]
    command += [f"refine={arguments.refine}"] * (arguments.refine != "auto")
    rclpy.init()
    with subprocess.Popen(command) as process:
        try:
            answers = replay(scans, arguments.rate_hz, process)
        finally:
            process.terminate()
    errors_m = np.linalg.norm(answers[:, 2:] - queries.xy[answers[:, 0].astype(int)], axis=1)
    print(f"load average {os.getloadavg()[0]:.1f}; times are the median / the 95th percentile")
    print(f"localize alone: {in_ms(direct_s)}")
    print(f"from scan to pose, through the node: {in_ms(answers[:, 1])}")
    print(f"ratio of the medians: {np.median(answers[:, 1]) / np.median(direct_s):.2f}")
    print(f"poses for {len(answers)} of {len(scans)} scans at {arguments.rate_hz:g} Hz")
    print(
        f"error: median {np.median(errors_m):.3f} m, {np.mean(errors_m < 0.25):.1%} within 0.25 m"
    )


if __name__ == "__main__":
    main()
