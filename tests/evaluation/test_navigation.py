import json
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import read_table
from pit30m_retrieval.evaluation.navigation.benchmark import NavigationBenchmark, NavigationSettings
from pit30m_retrieval.evaluation.navigation.driving import DriveSettings, drive
from pit30m_retrieval.evaluation.navigation.pose_filter import Fix, PoseFilter
from pit30m_retrieval.evaluation.navigation.rig import Rig
from pit30m_retrieval.evaluation.navigation.simulator import Readings
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.simulation.streets import loop_route
from pit30m_retrieval.simulation.vehicle import WheelOdometry, advance

ROUTE = loop_route(40, 40)


def perfect(pose, time_s):
    return Fix(pose.copy(), 0.05, 0.01)


def test_short_arcs_make_a_half_circle():
    pose = np.zeros(3)
    for _ in range(200):
        pose = advance(pose, 10 * np.pi / 200, np.pi / 200)
    np.testing.assert_allclose(pose, [0, 20, np.pi], atol=1e-3)


def test_odometry_drifts_at_the_stated_rates():
    rng = np.random.default_rng(0)
    measured = np.array([WheelOdometry(0.085, 0.4, rng).measure(1, 0) for _ in range(2000)])
    np.testing.assert_allclose(measured.std(axis=0), [0.085, np.radians(0.4)], rtol=0.05)


def test_a_fix_as_good_as_the_belief_moves_it_halfway():
    belief = PoseFilter(np.array([0, 0, np.pi - 0.1]), 0.1, 0.4, gate_m=20)
    assert belief.correct(Fix(np.array([2, -4, 0.3 - np.pi]), 0.01, 0.01), belief.now)
    np.testing.assert_allclose(belief.pose, [1, -2, np.pi + 0.1])


@pytest.mark.parametrize(("apart_m", "taken"), [(19.9, True), (20.1, False)])
def test_the_gate(apart_m, taken):
    belief = PoseFilter(np.zeros(3), 0.1, 0.4, gate_m=20)
    assert belief.correct(Fix(np.array([0, apart_m, 0]), 0.01, 0.01), 0) == taken
    assert belief.pose.any() == taken


@given(st.integers(0, 1000), st.integers(0, 12))
def test_late_fixes_give_what_prompt_ones_would(seed, delay):
    rng = np.random.default_rng(seed)
    moves = rng.normal([0.2, 0], 0.05, (40, 2))
    fixes = {at: Fix(rng.normal([0.2 * at, 0, 0], 0.2), 0.1, 0.02) for at in (5, 10, 15, 25)}
    poses = []
    for late in (0, delay):
        belief = PoseFilter(np.zeros(3), 0.1, 0.4, gate_m=20)
        for move in moves:
            if (captured := belief.now - late) in fixes:
                belief.correct(fixes[captured], captured)
            belief.predict(*move)
        poses.append(belief.pose)
    np.testing.assert_allclose(*poses, atol=1e-12)


def test_good_fixes_keep_the_lane_where_odometry_alone_crashes():
    guided = drive(ROUTE, ROUTE.length_m + 10, perfect, DriveSettings(), seed=0)
    assert not len(guided.crashes_xy) and guided.most_off_route_m < 0.6
    blind = drive(ROUTE, ROUTE.length_m, None, DriveSettings(), seed=0)
    assert len(blind.crashes_xy) >= 2
    lane = ROUTE.position(np.arange(0, ROUTE.length_m, 0.02))
    off_route_m = np.linalg.norm(blind.crashes_xy[:, None] - lane, axis=2).min(axis=1)
    assert ((off_route_m > 1.49) & (off_route_m < 1.7)).all()


def test_an_uncorrected_delay_lags_by_the_distance_driven():
    corrected, lagging = (
        drive(loop_route(200, 200), 80, perfect, DriveSettings(delay_s=0.5, correct_delay=how), 0)
        for how in (True, False)
    )
    assert corrected.mean_error_m < 0.4
    assert lagging.mean_error_m == pytest.approx(4 * 0.5, abs=0.4)


@pytest.mark.slow
def test_a_short_drive_on_both_sensors(run_cli, tmp_path):
    result = run_cli(
        "navigate",
        *("route_length_m=30", "repeats=1", "light_steps=[0,14]", "weathers=[]", "delays_s=[]"),
        *("sensors=[camera,both]", "drive.drift_deg_per_m=2", f"output_dir={tmp_path}"),
        "camera.size=[160,96]",
    )
    assert result.code == 0, result.err
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    by_case = {(row["sensor"], row["light_step"]): row for row in metrics["conditions"]}
    assert metrics["odometry"]["failures"][0] > 0
    assert [by_case[case]["failures"] for case in [("camera", 0), ("both", 14)]] == [[0], [0]]
    assert by_case["camera", 14]["failures"] == metrics["odometry"]["failures"]
    assert by_case["both", 14]["recall_pct"]["0.25 m, 2 deg"] > 90
    assert (tmp_path / "navigation.png").stat().st_size > 10_000


def other_rig(seen):
    """Its sweeps spell out the pose, 0.3 m too far east in fog."""
    origin_m = np.array([1000.0, -500.0, 12.0])

    def stage(weather, light, seed):
        bias = np.array([0.3 * (weather == "fog"), 0, 0])
        return lambda pose, time_s, wanted: Readings(None, pose + bias)

    def localize(points):
        seen.append(points)
        position_m = origin_m + points * [1, 1, 0]
        return SimpleNamespace(
            x=position_m[0],
            xy=position_m[:2],
            yaw_deg=np.degrees(points[2]),
            T_world_sensor=make_pose(rotation_from_yaw(points[2]), position_m),
            accepted=True,
            registered=True,
            sensor="lidar",
            hypotheses=SimpleNamespace(sigma_m=[0.05]),
        )

    other = SimpleNamespace(
        name="other", route=ROUTE, origin_m=origin_m, intrinsics=None, stage=stage
    )
    return Rig({"lidar": SimpleNamespace(localize=localize)}, other)


@pytest.mark.parametrize("yaw_deg", [0, -90])
def test_another_simulator_can_be_attached(yaw_deg):
    settings = NavigationSettings(
        camera_yaw_deg=yaw_deg,
        sensors=["lidar"],
        light_steps=[0],
        weathers=["fog"],
        delays_s=[],
        repeats=1,
    )
    metrics = NavigationBenchmark(other_rig(seen := []), settings).run()
    assert seen[0][2] == pytest.approx(ROUTE.yaw_rad(np.zeros(1))[0] + np.radians(yaw_deg))
    clear, fog = metrics["conditions"]
    assert (metrics["data"], clear["failures"]) == ("other", [0])
    assert list(clear["recall_pct"].values()) == [100, 100, 100]
    assert list(fog["recall_pct"].values()) == [0, 100, 100]


def test_no_sweep_is_localized_twice_and_no_saved_lap_is_driven_again():
    grid = {"sensors": ["lidar"], "weathers": [], "delays_s": [], "route_length_m": 20}
    one, many = (NavigationSettings(**grid, light_steps=steps) for steps in ([0], [0, 1, 2]))
    NavigationBenchmark(other_rig(in_one := []), one).run()
    unbroken = NavigationBenchmark(other_rig(in_many := []), many).run(laps := {})
    assert len(in_many) == len(in_one) and len(laps) == 3 + 3 + 3

    laps.popitem()  # a recall, of ten views
    resumed = NavigationBenchmark(other_rig(seen := []), many).run(json.loads(json.dumps(laps)))
    assert resumed == unbroken and len(seen) == 10


@pytest.mark.slow
def test_a_stopped_run_goes_on_with_a_camera_to_the_right(run_cli, tmp_path, monkeypatch):
    typed = ["route_length_m=8", "repeats=1", "light_steps=[0]", "weathers=[]", "delays_s=[]"]
    typed += ["sensors=[lidar]", "camera.size=[32,24]", "camera_yaw_deg=-90"]
    with monkeypatch.context() as patch:
        patch.setattr(NavigationBenchmark, "_recall", Mock(side_effect=KeyboardInterrupt))
        patch.setattr("pit30m_retrieval.distributed.sharing._cores", lambda: 1)
        assert run_cli("navigate", *typed, f"output_dir={tmp_path}").code == 130
    assert len(json.loads((tmp_path / "navigation.partial.json").read_text())["laps"]) == 2
    gallery = read_table(tmp_path / "gallery/frames.csv")
    ahead, (x, y, _) = gallery.xy[1] - gallery.xy[0], gallery.rotations("image")[0, :, 2]
    assert (ahead[1] * x - ahead[0] * y) / np.linalg.norm(ahead) > 0.99

    monkeypatch.delattr(NavigationBenchmark, "_drive")
    assert run_cli("navigate", *typed, f"output_dir={tmp_path}").code == 0
    (clear,) = json.loads((tmp_path / "metrics.json").read_text())["conditions"]
    assert clear["failures"] == [0] and clear["recall_pct"]["0.25 m, 2 deg"] == 100
    assert not (tmp_path / "navigation.partial.json").exists()


def test_an_unknown_weather_is_named(run_cli, tmp_path):
    result = run_cli("navigate", "weathers=[hail]", f"output_dir={tmp_path}")
    assert result.code == 1 and "hail is not known" in result.err
    assert not list(tmp_path.iterdir())
