"""MulRan, HeLiPR, Boreas, KITTI raw, KITTI-360 and MSLS."""

import struct

import numpy as np
import pyproj
import pytest

from pit30m_retrieval.datasets.recognition import reader_for
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames, training_frames

TIME_NS = 1_700_000_000_000_000_000
# A camera's axes in those of a LiDAR that looks the same way, and the reverse.
CAMERA_IN_LIDAR, LIDAR_IN_CAMERA = "0 0 1 {} -1 0 0 {} 0 -1 0 {}", "0 -1 0 0 0 -1 1 0 0"


@pytest.fixture
def read_recognised(read):
    def recognise_and_read(reader, path, **settings):
        assert reader_for(str(path)) == reader
        return read("table", path, **settings)

    return recognise_and_read


@pytest.mark.parametrize("scans", ["Ouster", "sensor_data/Ouster"])
def test_mulran_mounts_the_lidar_backwards_on_the_vehicle(root, make, read_recognised, scans):
    make.save(root / "KAIST01" / scans / f"{TIME_NS + 5_000_000}.bin", make.cloud(0))
    northwards = [make.pose([353_000, 4_026_000 + i, 19], 90)[:3].ravel() for i in range(2)]
    rows = [[TIME_NS + i * 10**7, *pose] for i, pose in enumerate(northwards)]
    make.save(root / "KAIST01/global_pose.csv", make.lines(rows, ","))
    table = read_recognised("mulran", root, intensity_max=2)
    expected = [353_000.021, 4_026_000.5 + 1.7042, 20.8047]
    assert table.numbers("x", "y", "z")[0] == pytest.approx(expected, abs=1e-6)
    assert np.degrees(table.yaw_rad[0]) == pytest.approx(90 + 179.6654 - 360, abs=1e-3)
    assert table.crs == "EPSG:32652"
    assert load_reading(table.row(0), "lidar")[:, 3] == pytest.approx(make.cloud(0)[:, 3] / 2)


@pytest.mark.parametrize(
    ("lidar", "time_ns", "packed"),
    [
        ("Ouster", TIME_NS, struct.pack("<4fI3H", 1, 2, 3, 51, 9, 9, 9, 9)),
        ("Velodyne", TIME_NS, struct.pack("<4fHf", 1, 2, 3, 51, 9, 9)),
        ("Avia", TIME_NS, struct.pack("<3f3BI", 1, 2, 3, 51, 9, 9, 9)),
        ("Aeva", TIME_NS, struct.pack("<5fiBf", 1, 2, 3, 51, 9, 9, 9, -9)),
        ("Aeva", 1_691_936_557_946_849_179, struct.pack("<5fiB", 1, 2, 3, 51, 9, 9, 9)),
    ],
    ids=["Ouster", "Velodyne", "Avia", "Aeva", "early Aeva"],
)
def test_each_lidar_of_helipr(root, make, read_recognised, lidar, time_ns, packed):
    make.save(root / f"Town01/LiDAR/{lidar}/{time_ns}.bin", packed * 2)
    make.save(root / f"Town01/LiDAR_GT/{lidar}_gt.txt", f"{time_ns} 1 2 3 0 0 1 0\n")
    assert read_recognised("helipr", root, lidar=lidar).xy.tolist() == [[1, 2]]
    in_utm = f"{time_ns} 302000 4124000 3 0 0 1 0\n"
    make.save(root / f"Town01/LiDAR_GT/global_{lidar}_gt.txt", in_utm)
    table = read_recognised("helipr", root, lidar=lidar)
    assert (table.xy.tolist(), table.crs) == ([[302_000, 4_124_000]], "EPSG:32652")
    np.testing.assert_allclose(load_reading(table.row(0), "lidar"), [[1, 2, 3, 0.2]] * 2)


def test_boreas_angles_turn_the_world_into_the_sensor(root, make, read_recognised):
    time_us, quarter = TIME_NS // 1000, np.pi / 2
    header = "GPSTime,easting,northing,altitude,vel_east,vel_north,vel_up,roll,pitch,heading,a,b,c"
    for sensor, angles in (("lidar", [0, 0, 0.5]), ("camera", [quarter, quarter, 0])):
        row = [time_us, 623_000, 4_848_000, 195, 0, 0, 0, *angles, 0, 0, 0]
        make.save(root / f"applanix/{sensor}_poses.csv", make.lines([row], ",", header))
    make.save(root / f"lidar/{time_us}.bin", np.array([1, 2, 3, 51, 7, 0.01], "f4"))
    make.save(root / f"camera/{time_us}.png", make.picture(0))
    make.save(root / "calib/P_camera.txt", "50 0 32 0\n0 51 24 0\n0 0 1 0\n0 0 0 1\n")
    table = read_recognised("boreas", root)
    assert (table.yaw_rad[0], table.row(0)["timestamp_ns"]) == (pytest.approx(-0.5), TIME_NS)
    np.testing.assert_allclose(load_reading(table.row(0), "lidar"), [[1, 2, 3, 0.2]])
    images = read_recognised("boreas", root, camera=True)
    # The devkit's roll matrix times its pitch matrix, worked by hand.
    expected = [[0, 0, -1], [1, 0, 0], [0, -1, 0]]
    np.testing.assert_allclose(images.rotations("image")[0], expected, atol=1e-9)
    assert images.numbers("fy", "cx")[0].tolist() == [51, 32]


def test_kitti_raw_faces_the_way_it_drives_on_the_grid(root, make, read_recognised):
    drive = root / "2011_09_26/2011_09_26_drive_0001_sync"
    for frame in (0, 2):  # due north, far from the zone's middle
        record = [49 + frame * 1e-4, 6.5, 116, 0, 0, np.pi / 2, *[0] * 24]
        make.save(drive / f"oxts/data/{frame:010d}.txt", make.lines([record]))
        make.save(drive / f"velodyne_points/data/{frame:010d}.bin", make.cloud(frame))
        make.save(drive / f"image_02/data/{frame:010d}.png", make.picture(frame))
    times = "2011-09-26 13:02:25.000000001\n\n2011-09-26 13:02:25.200000001\n"
    make.save(drive / "velodyne_points/timestamps.txt", times)
    assert read_recognised("kitti_raw", root).row(0)["z"] == pytest.approx(116.8, abs=0.01)

    level = "1 0 0 0 1 0 0 0 1"
    make.save(drive.parent / "calib_imu_to_velo.txt", f"calib_time: x\nR: {level}\nT: -1 0 -2\n")
    make.save(drive.parent / "calib_velo_to_cam.txt", f"R: {LIDAR_IN_CAMERA}\nT: 0 0 -3\n")
    lenses = f"R_rect_00: {level}\nP_rect_02: 50 0 32 25 0 50 24 0 0 0 1 0\n"
    make.save(drive.parent / "calib_cam_to_cam.txt", lenses)
    table = read_recognised("kitti_raw", root)
    imu = np.array(pyproj.Transformer.from_crs(4326, 32632).transform(49, 6.5))
    ahead = (step := table.xy[1] - table.xy[0]) / np.linalg.norm(step)
    assert table.yaw_rad[0] == pytest.approx(np.arctan2(ahead[1], ahead[0]), abs=1e-5)
    assert table.numbers("x", "y", "z")[0] == pytest.approx([*imu + ahead, 118], abs=1e-4)
    assert table.row(1)["timestamp_ns"] == 1_317_042_145_200_000_001
    images, left = read_recognised("kitti_raw", root, camera="image_02"), ahead[::-1] * [-1, 1]
    assert images.xy[0] == pytest.approx(imu + 4 * ahead + 0.5 * left, abs=1e-4)
    assert images.yaw_rad[0] == pytest.approx(table.yaw_rad[0])


def test_kitti_360_lists_poses_by_frame_for_an_imu_whose_z_is_down(root, make, read_recognised):
    drive = "2013_05_28_drive_0000_sync"
    for frame in range(4):
        scan = f"data_3d_raw/{drive}/velodyne_points/data/{frame:010d}.bin"
        make.save(root / scan, make.cloud(frame))
    make.save(root / f"data_2d_raw/{drive}/image_01/data_rect/0000000003.png", make.picture(0))
    rows = [f"{frame} 1 0 0 {800 + frame} 0 -1 0 3700 0 0 -1 115\n" for frame in (1, 3)]
    make.save(root / f"data_poses/{drive}/poses.txt", "".join(rows))
    assert read_recognised("kitti_360", root).rotations("lidar")[0, 2, 2] > 0.99

    mounts = "image_00: 0 0 1 2 1 0 0 0 0 1 0 -1\nimage_01: 0 0 1 2 1 0 0 0.6 0 1 0 -1\n"
    make.save(root / "calibration/calib_cam_to_pose.txt", mounts)
    make.save(root / "calibration/calib_cam_to_velo.txt", CAMERA_IN_LIDAR.format(0.5, 0.25, 0))
    # Rectifying turns the camera by 37 degrees to its left.
    lenses = "R_rect_01: 0.8 0 0.6 0 1 0 -0.6 0 0.8\nP_rect_01: 50 0 32 -30 0 50 24 0 0 0 1 0\n"
    make.save(root / "calibration/perspective.txt", lenses)
    table = read_recognised("kitti_360", root)
    assert table.row(1)["lidar"].endswith("0000000003.bin")
    expected = [make.pose([801.5 + frame, 3699.75, 116]) for frame in (1, 3)]
    np.testing.assert_allclose(table.sensor_poses("lidar"), expected, atol=1e-9)
    images = read_recognised("kitti_360", root / "data_2d_raw" / drive, camera="image_01")
    assert images.numbers("x", "y", "z", "fx")[0] == pytest.approx([805, 3699.4, 116, 50])
    assert images.yaw_rad[0] == pytest.approx(np.arctan2(0.6, 0.8))


def test_msls_follows_its_devkit(root, make, read_recognised, caplog):
    keys = ["007", "pano", "other"]
    for at, city in enumerate(["train_val/london", "train_val/cph", "test/miami"]):
        for role in ("database", "query"):
            folder = root / city / role
            for key in keys:
                make.save(folder / "images" / f"{key}.jpg", make.picture(0))
            rows = [[i, key, key != "other"] for i, key in enumerate(keys)]
            make.save(folder / "subtask_index.csv", make.lines(rows, ",", ",key,all"))
            if "test" not in city:
                rows = [[i, key, 3e5 * (at + 1) + i, 6e6, False] for i, key in enumerate(keys)]
                header = ",key,easting,northing,night"
                make.save(folder / "postprocessed.csv", make.lines(rows, ",", header))
                rows = [[i, key, key == "pano"] for i, key in enumerate(keys)]
                make.save(folder / "raw.csv", make.lines(rows, ",", ",key,pano"))
    table = read_recognised("msls", root)
    assert "test cities" in caplog.text
    assert "1 panoramas" in caplog.text
    assert training_frames(table).train.xy[:, 0].tolist() == [300_000, 300_002] * 2
    for frames, role in zip(benchmark_frames(table), ("database", "query"), strict=True):
        assert frames.xy.tolist() == [[600_000, 6e6]]
        assert frames.row(0)["image"].endswith(f"cph/{role}/images/007.jpg")
    assert len(benchmark_frames(read_recognised("msls", root / "train_val/london"))[1]) == 2
    assert len(read_recognised("msls", root, trips="miami/*")) == 4
