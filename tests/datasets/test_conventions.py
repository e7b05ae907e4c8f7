import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table

QUATERNION = ("qx", "qy", "qz", "qw")
# Each column is one of these axes, written in forward, left and up.
CAMERA = np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]).T
OPENGL = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]).T


def table(root="/", **columns):
    return make_table(columns, "made up", root)


@given(
    seed=st.integers(0, 1000),
    sensor=st.sampled_from(["image", "lidar"]),
    order=st.sampled_from(["xyzw", "wxyz"]),
    direction=st.sampled_from(["sensor_to_world", "world_to_sensor", "inverse_rotation"]),
    axes=st.sampled_from(["vehicle", "camera", "opengl"]),
)
def test_poses_in_any_convention_come_back(seed, sensor, order, direction, axes):
    rng = np.random.default_rng(seed)
    true, places = Rotation.from_quat(rng.normal(size=(3, 4))), rng.normal(0, 1e6, (3, 3))
    in_axes = {"vehicle": np.eye(3), "camera": CAMERA, "opengl": OPENGL}[axes]
    written = true * Rotation.from_matrix(in_axes)
    written = written if direction == "sensor_to_world" else written.inv()
    shifts = -written.apply(places) if direction == "world_to_sensor" else places
    numbers = np.hstack([shifts, written.as_quat(scalar_first=order == "wxyz")])
    frames = table(
        **{sensor: list("abc")}, **dict(zip([*"xyz", *QUATERNION], numbers.T, strict=True))
    )
    mend = Conventions(quaternion_order=order, pose_direction=direction, sensor_axes=axes)
    poses = mend.apply(frames).sensor_poses("lidar")
    np.testing.assert_allclose(poses[:, :3, :3], true.as_matrix(), atol=1e-9)
    np.testing.assert_allclose(poses[:, :3, 3], places, atol=1e-6, rtol=0)


def test_a_level_mount_keeps_a_table_planar_and_a_query_unposed():
    frames = table(lidar=["a", "b"], x=[1000, None], y=[2000, None], yaw_deg=[90, None])
    mounted = Conventions(mount=(2, 1, 3, 0, 0, 45)).apply(frames)
    assert mounted.row(0) == pytest.approx({"lidar": "/a", "x": 999, "y": 2002, "yaw_deg": 135})
    assert mounted.row(1) == frames.row(1)


def test_a_camera_mounted_to_look_down_and_left():
    frames = table(image=["a"], x=[0], y=[0], z=[0], qx=[0], qy=[0], qz=[0], qw=[1])
    mend = Conventions(sensor_axes="vehicle", mount=(0, 0, 2, 0, 30, 90))
    (pose,) = mend.apply(frames).sensor_poses("image")
    np.testing.assert_allclose(pose[:3, 2:].T, [[0, 0.75**0.5, -0.5], [0, 0, 2]], atol=1e-12)


def test_a_mount_without_orientations_says_that_it_does_nothing(caplog):
    frames = table(lidar=["a"], x=[1000], y=[2000])
    assert Conventions(mount=(1, 0, 0, 0, 0, 0)).apply(frames).row(0) == frames.row(0)
    assert "data.mount changes nothing" in caplog.text


@pytest.mark.parametrize(
    ("cloud_frame", "columns", "stored", "expected"),
    [
        (
            "world",
            {"x": [5e5], "y": [4e6], "yaw_deg": [90]},
            [5e5 - 2, 4e6 + 0.01, 3],
            [0.01, 2, 3],
        ),
        ("world", {"x": [500], "y": [400]}, [501, 402, 3], [1, 2, 3]),
        ("world", {}, [1, 2, 3], [1, 2, 3]),
        ("upside_down", {}, [1, 2, 3], [1, -2, -3]),
        ("upside_down", {"cloud_z": [1]}, [1, 2, 3], [1, -2, -4]),
    ],
)
def test_clouds_reach_the_frame_of_an_upright_sensor(
    tmp_path, cloud_frame, columns, stored, expected
):
    np.save(tmp_path / "a.npy", np.array([stored], float))
    frames = Conventions(cloud_frame=cloud_frame).apply(table(tmp_path, lidar=["a.npy"], **columns))
    np.testing.assert_allclose(load_reading(frames.row(0), "lidar")[0, :3], expected, atol=1e-5)


def test_intrinsics_are_scaled_about_the_corner_of_the_image():
    frames = table(image=["a"], fx=[100], fy=[200], cx=[319.5], cy=[239.5])
    mended = Conventions(focal_scale=1.1, intrinsics_scale=0.5).apply(frames)
    np.testing.assert_allclose(mended.numbers("fx", "fy", "cx", "cy"), [[55, 110, 159.5, 119.5]])


def test_the_settings_are_applied_once_to_a_file_or_a_table_in_memory(tmp_path):
    (tmp_path / "frames.csv").write_text("image,fx,fy,cx,cy\na.jpg,100,100,50,50\n")
    source = DataSource(path=tmp_path / "frames.csv", focal_scale=2)
    for in_memory in (None, DataSource(path=source.path).read(), source.read()):
        assert source.model_copy(update={"in_memory": in_memory}).read().row(0)["fx"] == 200


@pytest.mark.parametrize("reader", ["table", "kitti", "pit30m"])
def test_every_reader_lists_the_settings(reader):
    config = compose("inspect", [f"data={reader}", "data.path=x", "data.mount=[1,0,0.5,0,0,-90]"])
    assert config["data"].keys() >= Conventions.model_fields.keys()
    assert DataSource.parse(config["data"]).overrides == ["data.mount=[1,0,0.5,0,0,-90]"]


def test_a_short_mount_is_refused():
    with pytest.raises(UserError, match=r"data.mount=\[1, 2\] holds too few"):
        DataSource.parse({"path": "x", "mount": [1, 2]}, "data")
