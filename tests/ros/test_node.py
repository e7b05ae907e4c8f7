"""The command, with real ROS 2. DDS discovers by multicast, so all of it runs in `isolated`."""

import csv
import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

from pit30m_retrieval.models.checkpoint import save_checkpoint
from pit30m_retrieval.models.encoder import new_encoder
from tests.isolation import finish, isolated

HERE = Path(__file__).parent
NODE = [sys.executable, "-m", "pit30m_retrieval", "ros"]


def write_table(name, frames):
    with Path(name).open("w", newline="") as file:
        writer = csv.DictWriter(file, frames[0])
        writer.writeheader()
        writer.writerows(frames)


def as_laser_scan(frame, number):
    """The nearest point at about the sensor's height, in each of 180 directions."""
    points = np.fromfile(frame["lidar"], np.float32).reshape(-1, 4)
    x, y = points[np.abs(points[:, 2]) < 1, :2].T
    ranges = np.full(180, np.inf, np.float32)
    np.minimum.at(ranges, np.rint(np.degrees(np.arctan2(y, x)) / 2).astype(int), np.hypot(x, y))
    np.save(f"ranges-{number}.npy", ranges)
    (beams,) = np.isfinite(ranges).nonzero()
    hits = ranges[beams] * np.exp(1j * np.radians(2 * beams))
    np.save(f"scan-{number}.npy", np.column_stack([hits.real, hits.imag, 0 * hits.real]))
    return frame | {"lidar": f"scan-{number}.npy"}


@pytest.fixture
def maps(tiny_city, run_cli, tmp_path, monkeypatch):
    """Of one synthetic trip: `sweeps`, `scans` and `camera`. drive.csv is another trip."""
    monkeypatch.chdir(tmp_path)
    frames = [
        frame | {name: tiny_city.parent / frame[name] for name in ("image", "lidar")}
        for frame in csv.DictReader(tiny_city.read_text().splitlines())
    ]
    mapped = [frame | {"crs": "EPSG:32617"} for frame in frames if frame["trip"] == "train_00"]
    write_table("map.csv", mapped)
    write_table("scans.csv", [as_laser_scan(frame, at) for at, frame in enumerate(mapped)])
    write_table("drive.csv", [frame for frame in frames if frame["trip"] == "test_00"])
    model = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}
    save_checkpoint(Path("camera.ckpt"), new_encoder(model, seed=0))
    for typed in (
        "model=spectral refine=lidar data.path=map.csv output_dir=sweeps",
        "model=spectral data.path=scans.csv output_dir=scans",
        "checkpoint=camera.ckpt data.path=map.csv output_dir=camera",
    ):
        assert run_cli("export", "check_map=false", "loader.workers=0", *typed.split()).code == 0


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("rclpy"), reason="needs ROS 2")
def test_robots_are_localized(maps):
    car = "database=sweeps odometry_topic=odom gps_topic=fix mount=[1,0,2,0,0,90] lost_after_s=2"
    car += " origin=[585000,4477000,0] --ros-args -r __ns:=/car -r points:=velodyne"
    cart = "database=[camera,scans] lidar_topic=/cart/scan image_topic=/cart/eye/image_raw"
    cart += " search.min_confidence=0 track.enabled=false --ros-args -r __node:=cart --"
    with isolated() as network:
        network.environment |= {"PYTHONPATH": str(HERE.parents[1]), "ROS_LOG_DIR": str(Path.cwd())}
        nodes = [
            network.start("sh", "-c", f'echo $$ >{name}.pid; exec "$@"', "-", *NODE, *typed.split())
            for name, typed in (("car", car), ("cart", cart))
        ]
        network.run(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", HERE / "robots.py")
        network.run("sh", "-c", "kill -INT $(cat car.pid); kill -TERM $(cat cart.pid)")
        said = [finish(node) for node in nodes]
    assert "Traceback" not in "".join(said)
    assert "lost; waiting for PointCloud2 or LaserScan on /car/velodyne" in said[0]


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("", "database is not set"),
        ("database=nowhere", "nowhere"),
        ("database=map mount=[1,2]", "holds too few values"),
        ("database=map gps_topic=fix", "does not name its projection"),
        ("database=map", "pip install '.[ros]'"),
    ],
)
def test_a_mistake_is_named_before_ros_starts(typed, message, plain_map, run_cli, monkeypatch):
    monkeypatch.chdir(plain_map.parent)
    monkeypatch.setitem(sys.modules, "rclpy", None)
    result = run_cli("ros", *typed.split())
    assert (result.code, result.err.count("\n")) == (1, 1) and message in result.err
