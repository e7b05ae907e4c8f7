import numpy as np
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import make_table

CAMERA_FACING_X = {"qx": [-0.5], "qy": [0.5], "qz": [-0.5], "qw": [0.5]}
LIDAR_FACING_X = {"qx": [0], "qy": [0], "qz": [0], "qw": [1]}


@pytest.fixture
def table():
    columns = {
        "lidar": ["a.bin", "b.bin", "c.bin"],
        "trip": ["out", None, "out"],
        "x": [10, 20, None],
        "y": [5, 6, None],
        "z": [None] * 3,
        "yaw_deg": [90, 270, None],
        "rain": [0, 1, 0],
    }
    return make_table(columns, "drive")


def test_empty_cells(table):
    assert table.has("x", "y") and not table.has("z") and not table.has("image")
    assert table.row(2)["x"] is None
    assert table.filled("x").tolist() == [True, True, False]
    assert table.where("trip", "out").tolist() == [True, False, True]
    assert table.trip_ids.tolist() == [0, 1, 0]
    assert table.metadata_names == ["rain"]
    assert np.isnan(table.gps_xy).all()
    np.testing.assert_allclose(table.yaw_rad, [np.pi / 2, -np.pi / 2, np.nan])


def test_take_by_index_or_mask(table):
    assert table.take(np.array([1, 0])).xy.tolist() == [[20, 6], [10, 5]]
    assert table.take(np.array([False, True, False])).xy.tolist() == [[20, 6]]


def test_both_sensors_look_along_the_yaw(table):
    np.testing.assert_allclose(table.sensor_poses("lidar")[0] @ [1, 0, 0, 1], [10, 6, 0, 1])
    np.testing.assert_allclose(table.sensor_poses("image")[0] @ [0, 0, 1, 1], [10, 6, 0, 1])


@pytest.mark.parametrize(("axes", "turn"), [("image", CAMERA_FACING_X), ("lidar", LIDAR_FACING_X)])
def test_quaternion_axes_with_one_sensor_or_both(axes, turn):
    for files in ({axes: ["a"]}, {"image": ["a"], "lidar": ["b"]}):
        table = make_table(files | turn, "drive")
        assert table.quaternion_axes == axes
        assert table.yaw_rad == pytest.approx([0])


def test_a_missing_sensor_is_named(table):
    with pytest.raises(UserError, match="drive has no `image`"):
        table.require_sensor("image")
