"""The official devkit reads the made-up copy, and agrees with our reader."""

import importlib.util

import numpy as np
import pytest

from pit30m_retrieval.frames.loading import load_reading
from tests.datasets.readers.pit30m import made_up_logs as made

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("pit30m"),
    reason="needs `pip install joblib utm && pip install --no-deps pit30m==0.0.2`",
)


@pytest.fixture
def devkit(copy, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # importing it makes a cache folder there
    from pit30m.data import log_reader

    monkeypatch.setattr(log_reader, "PARTITIONS_BASEPATH", f"file://{copy}/partitions/")
    return lambda log: log_reader.LogReader(f"file://{copy}/{log}")


def test_the_copy_has_the_official_types_and_cameras(devkit):
    from pit30m import camera, indexing

    from pit30m_retrieval.datasets.readers.pit30m.layout import CAMERAS

    assert made.CAMERA_INDEX == indexing.CAM_INDEX_V2_0_DTYPE
    assert made.LIDAR_INDEX == indexing.LIDAR_INDEX_V2_0_DTYPE
    assert set(CAMERAS) == {name.value for name in camera.CamName}


def test_frames_times_poses_and_fixes(devkit, read):
    from pit30m.camera import CamName
    from pit30m.time_utils import gps_seconds_to_utc

    official, table = devkit(made.CLEAN), read(logs=made.CLEAN)
    index = official.get_lidar_geo_index()
    assert len(index) == len(table) == made.FRAMES
    for row, entry in enumerate(index):
        frame, sweep = table.row(row), official.get_lidar(row)
        points = load_reading(frame, "lidar")
        assert np.array_equal(points[:, :3], sweep.xyz_sensor)
        np.testing.assert_allclose(points[:, 3] * 255, sweep.intensity, atol=1e-4)
        image = official.get_image(CamName.MIDDLE_FRONT_WIDE, row)
        assert np.array_equal(load_reading(frame, "image"), image.image)
        utc = np.datetime64(gps_seconds_to_utc(entry["lidar_time"]), "ns")
        assert frame["timestamp_ns"] == utc.astype(int)
    vehicle = table.sensor_poses("lidar") @ [-1.40, 0, -1.92, 1]
    np.testing.assert_allclose(vehicle[:, :3].T, [index[f"utm_{a}"] for a in "xyz"], 0, 1e-6)
    np.testing.assert_allclose(table.yaw_rad, index["mrp_yaw"])
    fixes = official.raw_wgs84_poses_as_utm[official.raw_wgs84_poses["latitude"] != 0][::-1]
    gps = [np.interp(index["lidar_time"], fixes[:, 0], fixes[:, axis]) for axis in (1, 2)]
    np.testing.assert_allclose(table.gps_xy.T, gps, rtol=0, atol=0.002)
    matrix = official.calib()["MONOCULAR_RECTIFIED"][made.FRONT]["camera_matrix"]
    assert (frame["fx"], frame["cy"]) == (matrix[0, 0], matrix[1, 2])


@pytest.mark.parametrize("size", ["tiny", "mid", "full"])
def test_partitions(devkit, read, size):
    from pit30m.data import partitions as kinds

    table = read(sensors="image", split_by="area", size=size)
    compared = 0
    for log in (made.CLEAN, made.FAULTY, made.NO_GPS, made.WITHHELD):
        official = devkit(log)
        for area in kinds.GeoPartition:
            for role, part in zip(("query", "map"), kinds.QueryBasePartition, strict=True):
                wanted = (kinds.PreProcessPartition.VALID, kinds.SizePartition[size.upper()])
                index = official.get_cam_geo_index(partitions=(*wanted, area, part))
                if log == made.FAULTY:  # the devkit leaves bad poses to its user
                    index = index[index["img_time"] > made.start_s(log) + made.WHITE / 10]
                rows = table.where("trip", log) & table.where("split", area.name.lower())
                ours = table.take(rows & table.where("role", role)).columns["image"].to_pylist()
                folder = f"/{made.FRONT}/"
                assert [file.split(folder)[1] for file in ours] == [
                    name.strip() for name in index["rel_path"]
                ]
                compared += len(ours)
    assert compared == len(table) > 10
