import shutil

import numpy as np
import pyproj
import pytest
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.readers.four_seasons.nmea import read_fixes
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_image_with_intrinsics
from pit30m_retrieval.frames.splits import benchmark_frames, training_frames

START_NS = 1403715273262142977
# A camera 0.1 m ahead of the IMU, looking along its x.
T_IMU_CAMERA = np.array([[0, 0, 1, 0.1], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
RECORDING = "recording_2020-10-07_14-47-51"


def write_asl(folder, make, seconds):
    names = [START_NS + second * 10**9 for second in seconds]
    for frame, name in enumerate(names):
        make.save(folder / "data" / f"{name}.png", make.picture(frame % 3))
    rows = [[name, f"{name}.png"] for name in [*names, START_NS + 1]]
    make.save(folder / "data.csv", make.lines(rows, ",", "#timestamp [ns],filename"))


def imu_poses(make, places, header):
    """Facing +y, with qw first, 50 ms before and after each frame."""
    rows = [
        [START_NS + second * 10**9 + side * 50_000_000, x + side, y, 0, 0.707107, 0, 0, 0.707107]
        for second, x, y in places
        for side in (-1, 1)
    ]
    return make.lines(rows, ",", header)


def test_euroc_rooms_share_a_world(root, make, read, errors_m, caplog):
    for name, y in (("V1_01_easy", 0), ("V1_02_medium", 0.5)):
        vehicle = root / name / "mav0"
        write_asl(vehicle / "cam0", make, range(3))
        make.save(
            vehicle / "cam0" / "sensor.yaml",
            f"%YAML:1.0\nT_BS:\n  data: {T_IMU_CAMERA.ravel().tolist()}\n"
            "intrinsics: [50, 51, 32, 24]\ndistortion_model: radial-tangential\n"
            "distortion_coefficients: [-0.2, 0.07, 0.001, 2e-05]\n",
        )
        poses = imu_poses(make, [(i, 3 * i, y) for i in range(3)], None)
        make.save(vehicle / "state_groundtruth_estimate0" / "data.csv", poses)
    table = read("euroc", root)
    assert "lacks 1 of 4 listed files" in caplog.text
    assert table.xy[4] == pytest.approx([3, 0.6])
    assert table.yaw_rad[4] == pytest.approx(np.pi / 2)
    assert table.row(1)["timestamp_ns"] == START_NS + 10**9
    assert table.numbers("fy", "k1", "p2")[0] == pytest.approx([51, -0.2, 2e-5])
    assert errors_m("euroc", root, "image") == pytest.approx([0.5] * 3)


def test_the_real_euroc_folder(real_data, read):
    table = read("euroc", real_data / "formats" / "euroc")
    image, camera = load_image_with_intrinsics(table.row(2))
    assert (len(table), image.shape, camera[0, 0]) == (3, (480, 752, 3), 458.654)
    assert table.row(0)["k1"] == -0.28340811


def test_uma_vi_has_no_poses_across_its_gap(root, make, read, errors_m):
    write_asl(root / "lab" / "cam2", make, [0, 1, 2, 50, 51, 52, 25])
    places = [(start + i, 3 * i, start / 100) for start in (0, 50) for i in range(3)]
    header = "#timestamp [ns],tx,ty,tz,qw,qx,qy,qz"
    make.save(root / "lab" / "imu0_trajectory.csv", imu_poses(make, places, header))
    with pytest.raises(UserError, match=r"no camchain-imu-ueye\.yaml near"):
        read("uma_vi", root, camera="cam2")
    make.save(
        root / "calibration_files" / "camchain-imu-ueye.yaml",
        f"cam0:\n  T_cam_imu: {np.linalg.inv(T_IMU_CAMERA).tolist()}\n"
        "  intrinsics: [50, 50, 32, 24]\n  distortion_model: equidistant\n"
        "  distortion_coeffs: [0.1, 0.2, 0.3, 0.4]\n",
    )
    table = read("uma_vi", root / "lab", camera="cam2", keep_unposed=True)
    assert np.isnan(table.xy[:, 0]).tolist() == [False] * 3 + [True] + [False] * 3
    assert table.xy[1] == pytest.approx([3, 0.1])
    assert (table.row(0)["distortion_model"], table.row(0)["k3"]) == ("fisheye", 0.3)
    assert errors_m("uma_vi", root, "image", "data.camera=cam2") == pytest.approx([0.5] * 3)


def test_four_seasons_recordings_meet_on_the_earth(root, make, read, errors_m):
    # Local east, north and up at 48 N, 9 E, where grid north is true north.
    origin = pyproj.Transformer.from_crs(4979, 4978).transform(48, 9, 500)

    tilt = Rotation.from_euler("xz", [90 - 48, 90 + 9], degrees=True).as_quat()
    for name, shift_m in (("recording_a", 0), ("recording_b", 100)):
        rows = [
            [START_NS + i, (10 * i + shift_m) / 2, 0, 0, -0.707107, 0, 0, 0.707107, 2, 2]
            for i in range(3)
        ]
        make.save(root / name / "GNSSPoses.txt", make.lines(rows, ","))
        make.save(
            root / name / "Transformations.txt",
            f"# transform_S_AS: x\n0,0,0,0,0,0,1\n\n# transform_w_gpsw: x\n{shift_m},0,0,0,0,0,1\n"
            f"# transform_e_gpsw: x\n{','.join(map(str, [*origin, *tilt]))}\n# GNSS scale\n2\n",
        )
        for i in range(3):
            make.save(root / name / f"undistorted_images/cam0/{START_NS + i}.png", make.picture(i))
    table = read("four_seasons", root)
    assert table.xy[:, 0] == pytest.approx([500_000, 500_009.996, 500_019.992] * 2, abs=0.003)
    assert table.yaw_rad == pytest.approx([np.pi / 2] * 6, abs=1e-4)
    assert errors_m("four_seasons", root, "image") == pytest.approx([0] * 3, abs=1e-6)


def test_real_four_seasons_poses_lie_on_its_rtk_fixes(real_data, root, read):
    skipped = shutil.ignore_patterns("KeyFrameData")
    folder = shutil.copytree(real_data / "formats" / "4seasons", root / "4s", ignore=skipped)
    (folder / RECORDING).chmod(0o755)
    (images := folder / RECORDING / "undistorted_images" / "cam0").mkdir(parents=True)
    for line in (folder / RECORDING / "GNSSPoses.txt").read_text().splitlines()[1:]:
        (images / f"{line.split(',')[0]}.png").touch()
    table = read("four_seasons", folder)
    assert (len(table), table.row(0)["fx"]) == (2874, 501.4757919305817)
    to_ecef = pyproj.Transformer.from_crs(pyproj.CRS(table.crs).to_3d(), 4978)
    first = to_ecef.transform(*table.numbers("x", "y", "z")[0])
    assert first == pytest.approx((4172528.730, 858048.588, 4731850.152), abs=0.002)

    text = (folder / RECORDING / "septentrio.nmea").read_text(errors="ignore")
    fixed = [line for line in text.splitlines() if line[:6] == "$GPGGA" and ",E,4," in line]
    clock, lat, lon = np.array([[float(f.split(",")[i]) for i in (1, 2, 4)] for f in fixed]).T
    fix_s = clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    degrees = [angle // 100 + angle % 100 / 60 for angle in (lat, lon)]
    fix_xy = np.column_stack(pyproj.Transformer.from_crs(4326, 32632).transform(*degrees))
    frame_s = np.array(table.columns["timestamp_ns"]) % (86_400 * 10**9) / 1e9
    xy = np.column_stack([np.interp(fix_s, frame_s, axis, np.nan, np.nan) for axis in table.xy.T])
    median_m = np.nanmedian(np.linalg.norm(xy - fix_xy, axis=1))
    print(f"median distance to {len(fixed)} RTK fixes: {median_m:.3f} m")
    assert 0.15 < median_m < 0.21
    assert np.nanmedian(np.linalg.norm(table.gps_xy - table.xy, axis=1)) < 0.5

    steps = np.diff(table.xy, axis=0)
    slip = np.angle(np.exp(1j * (np.arctan2(steps[:, 1], steps[:, 0]) - table.yaw_rad[1:])))
    assert abs(np.degrees(np.median(slip))) < 2


def test_nmea_fixes_cross_midnight_and_damage(root, make):
    sentence = (
        "$GPGGA,124637.60,4811.7614623,N,01137.1671785,E,5,05,2.6,494.6573,M,47.5367,M,0.6,3119*42"
    )
    make.save(root / "log", f"7,M*11\r\n{sentence}\r\n{sentence.replace('4811', '4911')}\r\n")
    for around_s, day in ((40_000, 0), (86_400 + 100, 0), (86_400 + 10_000, 1)):
        times_ns, degrees = read_fixes(root / "log", around_s * 10**9)
        assert times_ns.tolist() == [day * 86_400 * 10**9 + 45_997_600_000_000]
        assert degrees[0] == pytest.approx([48.19602437, 11.61945298])


def geo_name(east, north=4477000.25, zone="17@T", heading=""):
    return f"@{east:010.2f}@{north:010.2f}@{zone}@@@pano@@{heading}@@@@@@.png"


def test_geo_folders_take_their_roles_from_the_folders(root, make, read, errors_m):
    for split, start in (("train", 0), ("val", 1000), ("test", 2000)):
        for role, offset in (("database", 0), ("queries_v1", 2)):
            for i in range(3):
                name = geo_name(500_000 + start + 50 * i + offset, heading=90)
                make.save(root / "images" / split / role / name, make.picture(i))
    make.save(root / "images/test/database" / f"._{geo_name(1)}", b"macOS")
    table = read("geo_folders", root)
    assert (len(table), table.crs, len(training_frames(table).train)) == (18, "EPSG:32617", 6)
    assert benchmark_frames(table, "val")[1].xy[0].tolist() == [501_002, 4477000.25]
    assert table.yaw_rad == pytest.approx(np.zeros(18), abs=1e-3)
    assert errors_m("geo_folders", root, "image") == pytest.approx([2] * 3)


def test_geo_folders_across_zones(root, make, read):
    for zone, lon in ((17, -78.0001), (18, -77.9999)):
        xy = pyproj.Transformer.from_crs(4326, 32600 + zone).transform(40, lon)
        make.save(root / geo_name(*xy, f"{zone}@T"), make.picture(0))
    assert np.linalg.norm(np.diff(read("geo_folders", root).xy, axis=0)) == pytest.approx(17, 0.01)
    make.save(root / geo_name(*xy, "54@S"), make.picture(0))
    assert np.diff(np.sort(read("geo_folders", root).xy[:, 0])).min() > 100_000
    make.save(root / "@east@north@.png", make.picture(0))
    with pytest.raises(UserError, match=r"@east@north@\.png is not named"):
        read("geo_folders", root)


def save_photo(path, pixels, seconds_south=None, time="2024:03:11 09:00:00"):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {36867: time, 36881: "-03:00", 37521: "25", 41989: 28}
    if seconds_south is not None:
        position = {1: "S", 2: (34.0, 30.0, seconds_south), 3: "W", 4: (57.0, 0.0, 0.0)}
        exif[ExifTags.IFD.GPSInfo] = {**position, 16: "T", 17: 180.0}
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(path, exif=exif)


def test_photos_south_and_west(root, make, read, errors_m):
    for folder, offset in (("map", 0), ("queries", 0.1)):
        for i in range(3):
            save_photo(root / folder / f"{i}.JPG", make.picture(i), i + offset)
    save_photo(root / "queries" / "no fix.jpg", make.picture(5), time="0000:00:00 00:00:00")
    table = read("photos", root, keep_unposed=True)
    assert (len(table), table.crs, table.has("gps_x")) == (7, "EPSG:32721", False)
    assert table.row(0)["timestamp_ns"] == 1_710_158_400_250_000_000
    assert table.row(0)["fx"] == pytest.approx(28 / 43.267 * 80, 1e-4)
    assert table.yaw_rad[0] == pytest.approx(-np.pi / 2)
    one = read("photos", root / "map" / "1.JPG", gps_as_prior=True)
    assert one.gps_xy[0, 0] == pytest.approx(500_000)
    assert errors_m("photos", root, "image") == pytest.approx([3.08] * 3, abs=0.01)


def test_real_photos(real_data, read):
    table = read("photos", real_data / "formats" / "exif")
    lat, lon = pyproj.Transformer.from_crs(table.crs, 4326).transform(*table.xy.T)
    assert [*lat, *lon] == pytest.approx([55.698] * 4 + [13.195] * 4, abs=1e-3)  # in Lund
    assert table.row(0)["fx"] == pytest.approx(1035.4, abs=0.1)  # 35 mm, on 1024 x 768 pixels
