import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.trajectory.pairing import pair_poses
from pit30m_retrieval.evaluation.trajectory.scoring import TrajectorySettings, score_trajectory
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory
from pit30m_retrieval.geometry.alignment import Similarity
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw

ELSEWHERE = Similarity(1, Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([5.0, -70, 9]))


def drive(turns_deg, steps_m=1.0):
    """A pose a second: a step forward, then a turn."""
    yaw = np.radians(np.concatenate([[0], np.cumsum(turns_deg)]))
    place = np.concatenate([[0], np.cumsum(steps_m * np.exp(1j * yaw[:-1]))])
    poses = make_pose(rotation_from_yaw(yaw), np.column_stack([place.real, place.imag, 0 * yaw]))
    return Trajectory(np.arange(len(poses)) * 10**9, poses)


def winding(count):
    return drive(np.sin(np.arange(count - 1) / 20))


def take(trajectory, rows):
    return Trajectory(trajectory.timestamp_ns[rows], trajectory.T_world_sensor[rows])


def moved(trajectory, by):
    return Trajectory(trajectory.timestamp_ns, by.move_poses(trajectory.T_world_sensor))


def untimed(trajectory):
    return Trajectory(None, trajectory.T_world_sensor)


def score(reference, estimate, **settings):
    return score_trajectory(reference, estimate, TrajectorySettings(**settings)).metrics


def assert_equal_to_evo(metrics, reference, estimate, align, step, tolerance):
    from evo.core import metrics as evo

    if align != "none":
        estimate.align(reference, correct_scale=align == "sim3")
    assert metrics["counts"]["pairs"] == reference.num_poses
    relations = {"m": evo.PoseRelation.translation_part, "deg": evo.PoseRelation.rotation_angle_deg}
    for unit, relation in relations.items():
        for kind, measure in (("ate", evo.APE(relation)), ("rpe", evo.RPE(relation, step))):
            measure.process_data((reference, estimate))
            for name in ("rmse", "mean", "median", "std", "min", "max"):
                expected = pytest.approx(measure.get_all_statistics()[name], abs=tolerance)
                assert metrics[f"{kind}_{name}_{unit}"] == expected, (kind, name, unit)


@pytest.mark.parametrize("align", ["none", "se3", "sim3"])
def test_errors_equal_evos_on_a_noisy_drive(align):
    evo = pytest.importorskip("evo.core.trajectory")
    rng, reference = np.random.default_rng(0), winding(60)
    noise = make_pose(Rotation.from_rotvec(rng.normal(0, 0.02, (60, 3))).as_matrix(), 0)
    noise[:, :3, 3] = rng.normal(0, 0.2, (60, 3))
    estimate = moved(
        Trajectory(reference.timestamp_ns, reference.T_world_sensor @ noise), ELSEWHERE
    )
    metrics = score(reference, estimate, align=align, rpe_step=7)
    paths = (evo.PosePath3D(poses_se3=list(one.T_world_sensor)) for one in (reference, estimate))
    assert_equal_to_evo(metrics, *paths, align, 7, 1e-9)


@pytest.mark.parametrize(
    ("reference", "estimate", "align"),
    [
        ("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-rgbdslam.txt", "none"),
        ("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-ORB_kf_mono.txt", "sim3"),
        ("V102_groundtruth.csv", "V102.txt", "se3"),
    ],
)
def test_errors_equal_evos_on_real_runs(real_data, reference, estimate, align):
    files = pytest.importorskip("evo.tools.file_interface")
    sync = pytest.importorskip("evo.core.sync")
    paths = [real_data / "trajectories" / name for name in (reference, estimate)]
    readers = {".csv": files.read_euroc_csv_trajectory, ".txt": files.read_tum_trajectory_file}
    theirs = sync.associate_trajectories(*(readers[path.suffix](path) for path in paths))
    metrics = score(*map(read_trajectory, paths), align=align)
    assert_equal_to_evo(metrics, *theirs, align, 1, 1e-6)


def test_kitti_00_gives_evos_figure(real_data):
    paths = (real_data / "trajectories" / f"KITTI_00_{name}.txt" for name in ("gt", "ORB"))
    assert score(*map(read_trajectory, paths))["ate_rmse_m"] == pytest.approx(1.303450, abs=5e-7)


times = st.lists(st.integers(0, 300), min_size=1, max_size=20, unique=True)


@given(times, times, st.integers(0, 20))
def test_pairing_equals_brute_force(first, second, gap):
    start_ns = 1_600_000_000 * 10**9  # float64 would not tell these times apart
    reference, estimate = (
        Trajectory(start_ns + np.array(one), make_pose(np.tile(np.eye(3), (len(one), 1, 1)), 0))
        for one in (first, second)
    )
    if len(second) <= len(first):
        expected = [(min(sorted(first), key=lambda t: abs(t - u)), u) for u in sorted(second)]
    else:
        expected = [(t, min(sorted(second), key=lambda u: abs(t - u))) for t in sorted(first)]
    if not (expected := [(t, u) for t, u in expected if abs(t - u) <= gap]):
        with pytest.raises(UserError):
            pair_poses(reference, estimate, gap * 1e-9)
        return
    pairs = pair_poses(reference, estimate, gap * 1e-9)
    found = pairs.reference.clock[pairs.in_reference], pairs.estimate.clock[pairs.in_estimate]
    assert (np.transpose(found) - start_ns).tolist() == [list(pair) for pair in expected]


def test_a_wrong_global_scale_is_no_drift():
    reference = winding(1101)
    drift = score(reference, moved(reference, Similarity(3) @ ELSEWHERE), align="none")["drift"]
    counts = {length: one["segments"] for length, one in drift["by_length_m"].items()}
    assert counts == {str(length): 1101 - length for length in (100, 200, 400, 600, 800, 1000)}
    assert drift["translation_mean_percent"] == pytest.approx(0, abs=1e-9)
    assert drift["scale_median"] == pytest.approx(1)
    assert drift["high_precision_percent"] == 100


def test_an_injected_turn_is_measured_as_worked_by_hand():
    rate_deg = 0.007
    drift = score(drive(np.zeros(150)), drive(np.full(150, rate_deg)))["drift"]
    # After 100 steps that each turn by a, the offset is a * (0 + 1 + ... + 99) to the side.
    assert drift["translation_mean_percent"] == pytest.approx(np.radians(rate_deg) * 4950, rel=1e-3)
    assert drift["rotation_mean_deg_per_m"] == pytest.approx(rate_deg)
    assert [drift[f"{name}_precision_percent"] for name in ("high", "medium")] == [0, 100]


def test_a_scale_drift_counts_alike_both_ways():
    steps_m = np.repeat([1.015, 0.985], 1000)
    result = score_trajectory(
        drive(np.zeros(2000)), drive(np.zeros(2000), steps_m), TrajectorySettings()
    )
    first, *_, last = result.segments.errors[result.segments.lengths_m == 100]
    np.testing.assert_allclose(first, [1.5, 0, 1.015], rtol=1e-2, atol=1e-9)
    np.testing.assert_allclose([first[2], last[2]], [1.015, 1 / 0.985], rtol=1e-4)


def test_a_winding_tunnel_counts_whole_and_no_segment_ends_in_it():
    turns_deg = np.concatenate([np.zeros(150), np.full(1200, 0.25), np.zeros(150)])
    reference, seen = drive(turns_deg), np.r_[:151, 1350:1501]
    turns_deg[700] += 0.6
    drift = score(take(reference, seen), drive(turns_deg))["drift"]
    assert drift["long_gaps"]["segments"] == 1  # though its ends are only 230 m apart
    assert drift["long_gaps"]["rotation_mean_deg_per_m"] == pytest.approx(0.6 / 1200, rel=0.03)
    assert {name: one["segments"] for name, one in drift["by_length_m"].items()} == {"100": 102}


def test_sparse_keyframes_are_measured_along_the_whole_reference():
    reference = drive(np.tile([60, -60], 150))  # a zigzag, whose chords are 13% short
    drift = score(reference, take(reference, slice(None, None, 10)))["drift"]
    assert drift["by_length_m"]["100"]["segments"] == 21


@pytest.mark.parametrize("whole_reference", [False, True])
def test_a_drift_between_start_and_end_is_recovered(whole_reference):
    reference = winding(200)
    injected = Similarity(1.05, rotation_from_yaw(np.radians(4)), np.array([3.0, 0, 4]))
    estimate = moved(reference, Similarity(0.5) @ ELSEWHERE)
    late = moved(reference, Similarity(0.5) @ ELSEWHERE @ injected.inverse())
    estimate.T_world_sensor[100:] = late.T_world_sensor[100:]
    if whole_reference:
        assert score(reference, estimate)["start_end"] is None
        ends = score(reference, estimate, end_segments_s=29)["start_end"]
    else:
        ends = score(take(reference, np.r_[:30, 170:200]), estimate)["start_end"]
    true = reference.T_world_sensor[:, :3, 3]
    other = np.vstack(
        [injected.move_points(true[:100]), injected.inverse().move_points(true[100:])]
    )
    assert ends == pytest.approx(
        {
            "start_poses": 30,
            "end_poses": 30,
            "alignment_error_m": np.sqrt(np.square(true - other).sum(axis=1).mean()),
            "translation_drift_m": 5,
            "rotation_drift_deg": 4,
            "scale_drift": 1.05,
        }
    )


def test_an_estimate_that_never_reaches_the_end_has_no_end_drift(caplog):
    reference = winding(200)
    metrics = score(take(reference, np.r_[:30, 170:200]), take(reference, slice(100)))
    assert metrics["start_end"] is None
    assert "the end segment's 0 paired poses" in caplog.text


def test_a_straight_drive_is_aligned_by_its_orientations(caplog):
    reference = drive(np.zeros(20))
    metrics = score(reference, moved(reference, ELSEWHERE))
    assert metrics["ate_max_m"] < 1e-9
    assert metrics["ate_max_deg"] < 1e-6
    assert "on a line" in caplog.text


def test_rows_without_an_answer_or_an_orientation_are_counted_and_not_scored():
    reference, estimate = winding(20), winding(20)
    estimate.T_world_sensor[:, :3, :3] = np.nan
    estimate.T_world_sensor[:, 2, 3] = 2
    estimate.T_world_sensor[[3, 4], :3, 3] = np.nan
    metrics = score(untimed(reference), untimed(estimate), align="none")
    assert (metrics["counts"]["pairs"], metrics["counts"]["unanswered"]) == (18, 2)
    assert metrics["ate_rmse_m"] == 2
    assert metrics["ate_rmse_deg"] is metrics["rpe_rmse_m"] is metrics["drift"] is None


def test_a_file_without_times_is_paired_by_row_with_a_warning(caplog):
    assert score(untimed(winding(9)), winding(9))["paired_by"] == "row"
    assert "the reference has no times" in caplog.text


def test_one_pose_can_be_scored_without_alignment():
    metrics = score(winding(9), take(winding(9), [4]), align="none")
    assert (metrics["ate_rmse_m"], metrics["rpe_rmse_m"]) == (0, None)


def later(seconds):
    return Trajectory(winding(9).timestamp_ns + int(seconds * 1e9), winding(9).T_world_sensor)


@pytest.mark.parametrize(
    ("estimate", "settings", "message"),
    [
        (later(100), {}, "from 0.000 to 8.000 s and the estimate from 100.000"),
        (later(0.5), {}, "within max_time_gap_s=0.01"),
        (untimed(winding(8)), {}, "reference has 9 and the estimate 8"),
        (winding(2), {}, "needs 3 paired poses, and there are 2"),
        (drive(np.zeros(8), 0), {"align": "sim3"}, "never moves"),
        (drive(np.zeros(8), np.nan), {}, "there are 1"),
        (Trajectory(None, np.full((9, 4, 4), np.nan)), {}, "no row of the estimate"),
        (winding(9), {"end_segments_s": 4}, "makes the segments meet"),
        (untimed(winding(9)), {"end_segments_s": 1}, "needs poses with times"),
    ],
)
def test_input_that_cannot_be_scored_says_why(estimate, settings, message):
    with pytest.raises(UserError, match=message):
        score(winding(9), estimate, **settings)
