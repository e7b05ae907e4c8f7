"""Synthetic maps with one known fault each, and real maps with none."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pyarrow as pa
import pytest
import yaml
from scipy.spatial.transform import Rotation

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table
from pit30m_retrieval.localization.map.map_verdict import map_problem
from pit30m_retrieval.mapping.checking import clouds
from pit30m_retrieval.mapping.map_check import check_map, read_map_check, with_map_check
from tests.localization.lidar_scenes import colonnade, corridor, pose, street, sweep

QUATERNION = ("qx", "qy", "qz", "qw")
LENS = {"fx": 160.0, "fy": 160.0, "cx": 99.5, "cy": 74.5}
CAMERA_AXES = pose(0, 0, yaw_deg=-90, roll_deg=-90, z=0)
HALF_ROLL = pose(0, 0, roll_deg=180, z=0)
DRIVE = np.array([pose(2.5 * i - 8, np.sin(i), 20 + 11 * i, 2 * np.cos(i)) for i in range(7)])
WALK = np.array([pose(0.7 * i - 2, 0.5 * np.sin(i), 12 * i, 3 * np.cos(i)) for i in range(7)])


def table(sensor, files, poses, without=(), roll=0, **constants):
    quaternions = np.roll(Rotation.from_matrix(poses[:, :3, :3]).as_quat(), roll, axis=1)
    numbers = np.hstack([poses[:, :3, 3], quaternions]).T
    columns = dict(zip(["x_m", "y_m", "z", *QUATERNION], numbers, strict=True))
    columns |= {name: [value] * len(files) for name, value in constants.items()}
    columns = {name: values for name, values in columns.items() if name not in without}
    return make_table({sensor: list(map(str, files)), **columns}, "made up", "/")


def saved(folder, scans):
    for number, scan in enumerate(scans):
        np.save(folder / f"{number}.npy", scan)
    return [folder / f"{number}.npy" for number in range(len(scans))]


def photograph(T_world_camera, texture):
    """The inside of a papered room of 14 x 10 x 4 m."""
    u, v = np.meshgrid(np.arange(200) - LENS["cx"], np.arange(150) - LENS["cy"])
    rays = np.dstack([u, v, np.full_like(u, LENS["fx"])]) @ T_world_camera[:3, :3].T
    depths = (np.where(rays > 0, [7, 5, 4], [-7, -5, 0]) - T_world_camera[:3, 3]) / rays
    x, y, z = (T_world_camera[:3, 3] + rays * depths.min(axis=2, keepdims=True)).transpose(2, 0, 1)
    wall = depths.argmin(axis=2)
    across, down = np.where(wall == 0, y, x), np.where(wall == 2, y, z) + 12 * wall
    return cv2.remap(texture, *np.float32([25 * (across + 8), 25 * down]), cv2.INTER_LINEAR)


@pytest.fixture(scope="module")
def sweeps():
    return [
        sweep(street(0), T, seed, beams=16, azimuths=240)[:, :3] for seed, T in enumerate(DRIVE)
    ]


@pytest.fixture(scope="module")
def scans(sweeps, tmp_path_factory):
    return saved(tmp_path_factory.mktemp("scans"), sweeps)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(800, 400)), (0, 0), 2)
    texture = (128 + 50 * noise / noise.std()).clip(0, 255).astype(np.uint8)
    for number, T in enumerate(WALK):
        cv2.imwrite(str(folder / f"{number}.png"), photograph(T @ CAMERA_AXES, texture))
    return sorted(folder.iterdir())


def mend_of(check):
    typed = (setting.removeprefix("data.").split("=") for setting in check.settings)
    return Conventions(**{name: yaml.safe_load(value) for name, value in typed})


def failed_and_mended(frames, sensor):
    check = check_map(frames, sensor)
    assert check.passed is False and check.problem.endswith(" ".join(check.settings))
    assert check_map(mend_of(check).apply(frames), sensor).passed
    return mend_of(check)


def with_inverse_rotations(poses):
    changed = poses.copy()
    changed[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1)
    return changed


@pytest.mark.parametrize(
    ("poses", "roll", "mend"),
    [
        (np.linalg.inv(DRIVE), 0, {"pose_direction": "world_to_sensor"}),
        (with_inverse_rotations(DRIVE), 0, {"pose_direction": "inverse_rotation"}),
        (DRIVE, 1, {"quaternion_order": "wxyz"}),
        (DRIVE @ CAMERA_AXES, 0, {"sensor_axes": "camera"}),
        (DRIVE @ pose(0, 0, 90, z=0), 0, {"mount": (0, 0, 0, 0, 0, -90)}),
    ],
)
def test_the_convention_of_a_lidars_poses_is_named(scans, poses, roll, mend):
    frames = table("lidar", scans, poses, roll=roll)
    assert failed_and_mended(frames, "lidar") == Conventions(**mend)


def test_a_slanted_mount_and_its_offset_are_estimated(scans):
    frames = table("lidar", scans, DRIVE @ np.linalg.inv(pose(3, -1, 140, 20, z=0)))
    mount = failed_and_mended(frames, "lidar").mount
    np.testing.assert_allclose(mount[:3], [3, -1, 0], atol=0.3)
    np.testing.assert_allclose(mount[3:], [0, 20, 140], atol=2)


@pytest.mark.parametrize("origin", [(30, 0, 0), (5e5, 4e6, 200)])
def test_clouds_in_world_coordinates_are_named(sweeps, tmp_path, origin):
    poses = pose(*origin[:2], z=origin[2]) @ DRIVE
    files = saved(
        tmp_path, [s @ T[:3, :3].T + T[:3, 3] for s, T in zip(sweeps, poses, strict=True)]
    )
    assert failed_and_mended(table("lidar", files, poses), "lidar").cloud_frame == "world"


def test_an_upside_down_lidar_is_named_unless_its_poses_say_so(sweeps, tmp_path):
    files = saved(tmp_path, [one * [1, -1, -1] for one in sweeps])
    assert failed_and_mended(table("lidar", files, DRIVE), "lidar").cloud_frame == "upside_down"
    unoriented = check_map(table("lidar", files, DRIVE, without=QUATERNION), "lidar")
    assert (unoriented.passed, unoriented.settings) == (False, ("data.cloud_frame=upside_down",))
    assert check_map(table("lidar", files, DRIVE @ HALF_ROLL), "lidar").passed


def test_a_ceiling_is_not_taken_for_upturned_ground(tmp_path):
    hall, poses = corridor(8, roofed=True), np.array([pose(x, 0, z=0.5) for x in range(7)])
    files = saved(tmp_path, [sweep(hall, T, beams=16, fan_deg=(-7, 52)) for T in poses])
    assert check_map(table("lidar", files, poses, without=QUATERNION), "lidar").passed is None


@pytest.mark.parametrize(
    ("poses", "roll", "mend"),
    [
        (WALK @ CAMERA_AXES @ HALF_ROLL, 0, {"sensor_axes": "opengl"}),
        (WALK, 0, {"sensor_axes": "vehicle"}),
        (
            np.linalg.inv(WALK @ CAMERA_AXES),
            1,
            {"quaternion_order": "wxyz", "pose_direction": "world_to_sensor"},
        ),
        (WALK @ pose(0, 0, -90, z=0) @ CAMERA_AXES, 0, {"mount": (0, 0, 0, 0, 0, 90)}),
    ],
)
def test_the_convention_of_a_cameras_poses_is_named(images, poses, roll, mend):
    frames = table("image", images, poses, roll=roll, **LENS)
    assert failed_and_mended(frames, "image") == Conventions(**mend)


@pytest.mark.parametrize(
    ("lens", "scales"),
    [
        (LENS | {"fx": 200, "fy": 200}, (0.8, 1)),
        ({"fx": 320, "fy": 320, "cx": 199.5, "cy": 149.5}, (1, 0.5)),
    ],
)
def test_wrong_intrinsics_are_named(images, lens, scales):
    mend = failed_and_mended(table("image", images, WALK @ CAMERA_AXES, **lens), "image")
    assert (mend.focal_scale, mend.intrinsics_scale) == pytest.approx(scales, abs=0.015)


@pytest.mark.parametrize("seed", range(2))
def test_poses_that_are_a_metre_off_fail_no_map(scans, images, seed):
    noise = np.zeros((7, 4, 4))
    noise[:, :3, 3] = np.random.default_rng(seed).normal(0, 1, (7, 3))
    for sensor, frames in (
        ("lidar", table("lidar", scans, DRIVE + noise)),
        ("image", table("image", images, WALK @ CAMERA_AXES + noise, **LENS)),
    ):
        assert check_map(frames, sensor).passed is not False


def test_an_offset_of_a_metre_on_the_body_fails_no_map(scans):
    assert check_map(table("lidar", scans, DRIVE @ pose(1, 0, z=0)), "lidar").passed is not False


def test_positions_in_other_units_fail_without_a_setting(scans):
    poses = DRIVE.copy()
    poses[:, :3, 3] *= 100
    check = check_map(table("lidar", scans, poses), "lidar")
    assert (check.passed, check.settings) == (False, ()) and "units" in check.problem


@pytest.mark.parametrize("step_m", [3, 4, 6])
def test_a_scene_that_repeats_fails_no_map(tmp_path, step_m):
    poses = np.array([pose(step_m * i, 0) for i in range(6)])
    files = saved(tmp_path, [sweep(colonnade(), T, beams=12, azimuths=240) for T in poses])
    assert check_map(table("lidar", files, poses), "lidar").passed is not False


def test_frames_that_tell_nothing_leave_it_undecided(scans, images):
    for sensor, frames, reason in (
        ("lidar", table("lidar", scans[:1] * 7, DRIVE), "too few"),
        ("lidar", table("lidar", scans[:1], DRIVE[:1]), "too few"),
        ("lidar", table("lidar", ["lost.npy"] * 7, DRIVE), "too few"),
        ("lidar", table("lidar", scans, DRIVE, without=QUATERNION), "orientations"),
        ("image", table("image", images[:1] * 7, WALK, **LENS), "too few"),
        ("image", table("image", images, WALK), "intrinsics"),
    ):
        check = check_map(frames, sensor)
        assert check.passed is None and reason in check.problem


def test_a_wrong_setting_is_pointed_out(scans):
    frames = Conventions(pose_direction="world_to_sensor").apply(table("lidar", scans, DRIVE))
    problem = check_map(frames.take(np.arange(7)), "lidar").problem
    assert "first try without data.pose_direction=world_to_sensor" in problem


def test_a_large_map_costs_no_more_files(scans, monkeypatch):
    opened, load = [], clouds.load_reading
    monkeypatch.setattr(clouds, "load_reading", lambda *given: opened.append(0) or load(*given))
    order = np.r_[0:7, 5:0:-1]
    small = table("lidar", np.array(scans)[order], DRIVE[order])
    block = small.take(np.tile(np.arange(12), 1000)).columns
    assert check_map(replace(small, columns=pa.concat_tables([block] * 2500)), "lidar").passed
    assert len(opened) <= 12 * 7


def test_a_failure_outlasts_an_append(scans, tmp_path, caplog):
    sound, wrong = (table("lidar", scans, poses) for poses in (DRIVE, np.linalg.inv(DRIVE)))
    outcomes = []
    for number, frames in enumerate((sound, sound.take(np.arange(2)), wrong, sound)):
        descriptors, xy = np.ones((len(frames), 2)), frames.xy + 100 * number
        database = Database.from_arrays(tmp_path / "map", descriptors, xy, append=number > 0)
        database = with_map_check(database, frames)
        outcomes.append(read_map_check(database)["passed"])
    assert outcomes == [True, True, False, False]
    assert map_problem(database).endswith("add data.pose_direction=world_to_sensor")
    assert caplog.text.count("world_to_sensor") == 2
    database.verify()


def test_inspect_names_a_setting_with_which_it_passes(scans, tmp_path, run_cli):
    write_table(table("lidar", scans, DRIVE @ pose(0, 0, 90, z=0)), tmp_path / "frames.csv")
    command = "inspect", f"data.path={tmp_path}/frames.csv", f"output_dir={tmp_path}/look"
    result = run_cli(*command)
    (setting,) = json.loads((tmp_path / "look/summary.json").read_text())["map_check"]["lidar"][
        "settings"
    ]
    assert result.code == 0 and "lidar FAILED" in result.out and setting in result.out
    assert "lidar passed" in run_cli(*command, setting).out


@pytest.mark.slow
def test_the_synthetic_city_does_not_fail(tiny_city):
    frames = map_frames(read_table(tiny_city))
    assert check_map(frames, "lidar").passed and check_map(frames, "image").passed is not False


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(f"kitti_bev/{sequence}" for sequence in ("00", "05", "06")),
        *(f"laser_2d/{building}" for building in ("offices", "corridors")),
        *(f"{name}/frames" for name in ("nclt_scans", "livox_courtyard", "livox_room")),
        *(f"{name}/frames" for name in ("kitchen", "kitti_camera")),
        *(f"{name}/frames" for name in ("london", "nordland", "gardens_point")),
    ],
)
def test_no_real_map_fails_even_with_poses_a_metre_off(real_data, name):
    frames = map_frames(read_table(real_data / f"{name}.csv"))
    sensor = frames.quaternion_axes
    can_be_tested = sensor == "lidar" or frames.has("fx")
    assert check_map(frames, sensor).passed is (True if can_be_tested else None)
    columns, rng = frames.columns, np.random.default_rng(1)
    for axis, values in zip("xy", frames.xy.T, strict=True):
        noisy = pa.array(values + rng.normal(0, 1, len(values)))
        columns = columns.set_column(columns.column_names.index(axis), axis, noisy)
    assert check_map(replace(frames, columns=columns), sensor).passed is not False
