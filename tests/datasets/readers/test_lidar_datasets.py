import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_image_with_intrinsics, load_reading
from pit30m_retrieval.frames.splits import benchmark_frames

# Camera 0 sits 0.3 m ahead of the LiDAR; camera 2 is 0.06 m to its left.
TR = "Tr: 0 -1 0 0 0 0 -1 0 1 0 0 -0.3\n"
PROJECTIONS = "P0: 50 0 32 0 0 50 24 0 0 0 1 0\nP2: 50 0 32 3 0 50 24 0 0 0 1 0\n"
START_US = 1326652795280148


def write_kitti(root, make, sequence="00"):
    """Two passes along the first camera's z axis."""
    folder = root / "dataset" / "sequences" / sequence
    for frame in range(6):
        make.save(folder / f"velodyne/{frame:06d}.bin", make.cloud(frame % 3))
        make.save(folder / f"image_2/{frame:06d}.png", make.picture(frame % 3))
    make.save(folder / "calib.txt", PROJECTIONS + TR)
    make.save(folder / "times.txt", make.lines([[f"{frame / 10:e}"] for frame in range(6)]))
    rows = [[1, 0, 0, frame // 3, 0, 1, 0, 0, 0, 0, 1, 10 * (frame % 3)] for frame in range(6)]
    make.save(root / "dataset" / "poses" / f"{sequence}.txt", make.lines(rows))
    return folder


def test_kitti_poses_become_level_lidar_poses(root, make, read, errors_m):
    write_kitti(root, make)
    table = read("kitti", root)
    assert table.numbers("x", "y", "z")[4] == pytest.approx([10, -1, 0])
    assert table.yaw_rad == pytest.approx(np.zeros(6))
    assert (table.row(4)["trip"], table.row(4)["timestamp_ns"]) == ("00", 400_000_000)
    assert errors_m("kitti", root, "lidar") == pytest.approx([1, 1, 1])


def test_kitti_camera_poses_include_the_stereo_offset(root, make, read, errors_m):
    sequence = write_kitti(root, make)
    table = read("kitti", sequence, pose_of="image")
    assert table.numbers("x", "y")[1] == pytest.approx([10.3, 0.06])
    assert table.rotations("image")[0, :, 2] == pytest.approx([1, 0, 0])
    assert table.numbers("fx", "cy")[0] == pytest.approx([50, 24])
    assert errors_m("kitti", sequence, "image") == pytest.approx([1, 1, 1])


def test_kitti_sequences_never_overlap(root, make, read):
    write_kitti(root, make)
    write_kitti(root, make, "05")
    map_frames, queries = benchmark_frames(read("kitti", root))
    assert map_frames.xy[:, 0].tolist() == queries.xy[:, 0].tolist()
    assert queries.xy[3, 0] - queries.xy[0, 0] == 100_000
    assert read("kitti", root, trips="05").xy[0] == pytest.approx([0, 0])


def test_kitti_says_which_download_is_missing(root, make, read):
    sequence = write_kitti(root, make)
    make.save(sequence / "calib.txt", PROJECTIONS)
    with pytest.raises(UserError, match="no `Tr` line"):
        read("kitti", root)
    assert read("kitti", root, pose_of="image").xy[1] == pytest.approx([10, 0.06])
    make.save(sequence / "times.txt", "0\n0.1\n")
    with pytest.raises(UserError, match="2 rows, too few for frame 000005"):
        read("kitti", root)


def nclt_bytes(points):
    hits = np.zeros(len(points), [("xyz", "<u2", 3), ("intensity", "u1"), ("laser", "u1")])
    hits["xyz"] = np.rint((points[:, :3] * [1, -1, -1] + 100) / 0.005)
    hits["intensity"] = points[:, 3] * 255
    return hits.tobytes()


def write_nclt(root, make, date, north_m):
    """Eastwards at 10 m/s, 2 m above the origin, with scans between the poses."""
    for place in range(3):
        name = f"{START_US + place * 10**6}.bin"
        make.save(root / date / "velodyne_sync" / name, nclt_bytes(make.cloud(place)))
    rows = [
        [START_US + round(second * 1e6), north_m, 10 * second, -2, 0, 0, np.pi / 2]
        for second in np.arange(-0.25, 2.5, 0.5)
    ]
    rows.insert(0, [START_US - 10**6, *["NaN"] * 6])
    make.save(root / "ground_truth" / f"groundtruth_{date}.csv", make.lines(rows, ","))


def test_nclt_is_east_north_up(root, make, read, errors_m):
    write_nclt(root, make, "2012-01-08", north_m=0)
    write_nclt(root, make, "2012-01-15", north_m=0.5)
    fix = [START_US, 3, 8, *np.radians([42.293227 + 0.001, -83.709657]), "nan", 0, 0]
    make.save(root / "sensor_data" / "2012-01-08_sen" / "gps.csv", make.lines([fix], ","))
    table = read("nclt", root)
    assert table.numbers("x", "y", "z")[4] == pytest.approx([10, 0.5, 2])
    assert table.rotations("lidar")[0] == pytest.approx(np.eye(3))
    assert table.gps_xy[0] == pytest.approx([0, 111.08], abs=0.01)
    assert np.isnan(table.gps_xy[2:]).all()
    assert load_reading(table.row(1), "lidar") == pytest.approx(make.cloud(1), abs=0.005)
    assert errors_m("nclt", root, "lidar") == pytest.approx([0.5] * 3)


def test_nclt_images_are_undistorted_and_upright(root, make, read):
    write_nclt(root, make, "2012-01-08", north_m=0)
    # The map shifts by 2 pixels, so a spot stored at (14, 5) is at (12, 5) without distortion.
    stored = np.zeros((12, 16, 3), np.uint8)
    stored[5, 14] = (255, 0, 0)
    make.save(root / f"2012-01-08/lb3/Cam5/{START_US}.tiff", stored)
    shift = [[row, column, row, column + 2] for row in range(12) for column in range(16)]
    make.save(root / "U2D_Cam5_16X12.txt", make.lines(shift, header="16,12"))
    make.save(root / "cam_params/K_cam5.csv", "10,0,8\n0,20,6\n0,0,1\n")
    make.save(root / "cam_params/x_lb3_c5.csv", "0.04,0,0,0,90,0\n")
    table = read("nclt", root, camera=5)
    image, camera = load_image_with_intrinsics(table.row(0))

    rig = Rotation.from_euler("xyz", [-179.93, -0.23, 0.5], degrees=True)
    ray = (rig * Rotation.from_euler("y", 90, degrees=True)).apply([4 / 10, -1 / 20, 1])
    pixel = camera @ table.rotations("image")[0].T @ (ray * [1, -1, -1])
    assert np.argwhere(image)[0] == pytest.approx([*(pixel[1::-1] / pixel[2]), 0])
    assert table.rotations("image")[0, 2, 1] < -0.99  # the image's y points down


def test_the_real_nclt_sweep_is_unsigned_and_upright(real_data, read):
    points = load_reading(read("nclt", real_data / "formats" / "nclt").row(0), "lidar")
    assert len(points) == 23_546
    assert np.abs(points[:, :3]).max() > 80 and np.percentile(points[:, 2], 99) > 3
    assert np.percentile(points[:, 2], 5) > -1.5


def test_real_kitti_sweeps_need_no_poses(real_data, read):
    table = read("kitti", real_data / "formats" / "kitti")
    assert [len(load_reading(table.row(i), "lidar")) for i in range(2)] == [121_618, 121_671]


def test_newer_college_matches_by_time_and_turns_to_the_lidar(root, make, read, errors_m):
    rows = []
    for frame, nanoseconds in enumerate([5, 40, 99_000_000, 100_000_000, 200_000_000, 3 * 10**8]):
        points = make.cloud(frame % 3)
        header = f"FIELDS x y z intensity\nSIZE 4 4 4 4\nTYPE F F F F\nPOINTS {len(points)}\n"
        name = f"01_short/raw_format/ouster_scan/cloud_1583836591_{nanoseconds}.pcd"
        make.save(root / name, f"{header}DATA binary\n".encode() + points.tobytes())
        rows.append([1583836591, nanoseconds, 10 * (frame % 3), frame // 3, 0, 0, 0, 0, 1])
    text = make.lines(rows[::-1], ",", "#sec,nsec,x,y,z,qx,qy,qz,qw")
    make.save(root / "01_short/ground_truth/registered_poses.csv", text)
    table = read("newer_college", root)
    assert table.numbers("x", "y", "z")[1] == pytest.approx([9.916, -0.025, 0.05])
    assert table.numbers("qz", "qw")[1] == pytest.approx([0.924, 0.383], abs=1e-3)
    assert errors_m("newer_college", root, "lidar") == pytest.approx([1, 1, 1])
