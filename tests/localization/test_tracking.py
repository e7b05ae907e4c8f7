from datetime import UTC, datetime

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval import Tracker, UserError
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, make_pose, rotation_from_yaw
from pit30m_retrieval.localization.estimates import Estimate
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.tracking.filter import TrackFilter, TrackSettings

ORIGIN = np.array([585_000.0, 4_480_000.0])
NOTHING = Verdict(Hypotheses.none(), 0.0, False)


def poses_at(xy, yaw_rad=0.0):
    xy = np.atleast_2d(xy)
    return make_pose(rotation_from_yaw(yaw_rad + np.zeros(len(xy))), np.c_[xy, np.ones(len(xy))])


def candidates(poses, support, sigma_m=3.0, registered=False, confidence=None):
    count = len(poses)
    columns = (np.broadcast_to(value, count).copy() for value in (support, sigma_m, registered))
    confidence = confidence or (0.98 if registered else 0.3)
    return Verdict(
        Hypotheses(np.arange(count), poses.copy(), *columns), confidence, confidence > 0.9
    )


def drive(frames=60, step_m=4.0, turn_rad=0.02):
    yaw_rad = 0.7 + turn_rad * np.arange(frames)
    steps = step_m * np.c_[np.cos(yaw_rad), np.sin(yaw_rad)]
    return poses_at(ORIGIN + steps.cumsum(axis=0), yaw_rad)


def retrieved(pose, rng, rank):
    """The right place at this rank, among nine wrong ones."""
    poses = poses_at(ORIGIN + rng.uniform(-2000, 2000, (10, 2)), rng.uniform(-3, 3, 10))
    poses[rank] = pose
    poses[rank, :2, 3] += rng.normal(0, 2, 2)
    verdict = candidates(poses, np.linspace(0.3, 0.15, 10), 2.0)
    verdict.hypotheses.rows[:] += 10 * rng.integers(1000)
    return verdict


def errors_m(verdicts, truth):
    answers = np.array([verdict.hypotheses.xy[0] for verdict in verdicts])
    return np.linalg.norm(answers - truth[:, :2, 3], axis=1)


@pytest.mark.parametrize("period_s", [None, 0.0, 0.4])
@pytest.mark.parametrize("oriented", [True, False])
def test_the_past_picks_the_right_candidate_from_down_the_ranking(period_s, oriented):
    rng, truth, tracker = np.random.default_rng(0), drive(), TrackFilter(TrackSettings())
    verdicts = []
    for frame, pose in enumerate(truth):
        found = retrieved(pose, rng, rng.integers(3))  # first about as often as it is said to be
        if not oriented:
            found.hypotheses.T_world_sensor[:, :3, :3] = np.nan
        verdicts.append(tracker.update(found, None if period_s is None else frame * period_s))
    assert np.mean(errors_m(verdicts, truth)[15:] < 8) > 0.9
    assert not verdicts[0].accepted
    confidence = np.array([verdict.confidence for verdict in verdicts])
    assert confidence[0] <= 0.3 and np.median(confidence[15:]) > 0.35


@pytest.mark.parametrize("with_odometry", [False, True])
def test_it_recovers_after_the_vehicle_is_moved(with_odometry):
    rng, odometry, tracker = np.random.default_rng(1), drive(), TrackFilter(TrackSettings())
    truth = odometry.copy()
    truth[30:, :2, 3] += 700
    verdicts = [
        tracker.update(retrieved(pose, rng, 0), frame * 0.4, step if with_odometry else None)
        for frame, (pose, step) in enumerate(zip(truth, odometry, strict=True))
    ]
    errors = errors_m(verdicts, truth)
    assert errors[:30].max() < 8
    assert errors[38:].max() < 8
    assert sum(v.accepted and error > 8 for v, error in zip(verdicts, errors, strict=True)) <= 2


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_verified_pose_is_passed_on_untouched_however_it_jumps(seed):
    rng, tracker = np.random.default_rng(seed), TrackFilter(TrackSettings())
    for frame, pose in enumerate(drive(8)):
        moved = pose.copy()
        moved[:2, 3] += rng.choice([0, 0.3, 5, 900], 2)
        found = candidates(np.array([moved, pose]), [0.9, 0.6], 0.1, True)
        verdict = tracker.update(found, 0.1 * frame, pose)
        np.testing.assert_array_equal(verdict.hypotheses.T_world_sensor[0], moved)
        assert verdict.accepted
        assert verdict.hypotheses.rows.tolist() == [0, 1]


def test_the_past_decides_between_twin_places():
    truth, tracker = drive(12), TrackFilter(TrackSettings())
    for pose in truth[:6]:
        tracker.update(candidates(pose[None], 0.9, 0.1, True))
    for frame, pose in enumerate(truth[6:]):
        twins = np.array([pose, pose])
        twins[0, 0, 3] += 300 + 20 * frame
        found = candidates(twins, [0.9, 0.88], 0.1, True, 0.5)
        found.hypotheses.rows[:] += 2 * frame + 2
        verdict = tracker.update(found)
        np.testing.assert_array_equal(verdict.hypotheses.T_world_sensor[0], pose)
        assert verdict.accepted


@pytest.mark.parametrize("axes", [np.eye(3), R_LIDAR_CAMERA], ids=["lidar", "camera"])
@pytest.mark.parametrize("rotvec", [(0, 0, 2.0), (1.2, -0.4, 0.9)], ids=["level", "tilted"])
def test_odometry_in_any_frame_carries_the_pose_through_a_gap(axes, rotvec):
    truth, tracker = drive(40, 1.0, 0.08), TrackFilter(TrackSettings())
    truth[:, :3, :3] @= axes
    odometry = make_pose(Rotation.from_rotvec(rotvec).as_matrix(), (5, -7, 3)) @ truth
    verdicts = []
    for frame, pose in enumerate(truth):
        found = candidates(pose[None], 0.9, 0.1, True) if frame < 2 else NOTHING
        verdicts.append(tracker.update(found, None, odometry[frame]))
    last = verdicts[-1].hypotheses
    np.testing.assert_allclose(last.T_world_sensor[0, :3, :3], truth[-1, :3, :3], atol=1e-6)
    np.testing.assert_allclose(last.T_world_sensor[0, :3, 3], truth[-1, :3, 3], atol=0.3, rtol=0)
    assert last.rows.tolist() == [-1]
    assert not last.registered[0]
    assert last.sigma_m[0] > verdicts[2].hypotheses.sigma_m[0]
    assert verdicts[2].accepted
    assert not verdicts[-1].accepted


def test_drifting_odometry_averages_out_the_error_of_retrieval():
    rng, truth, tracker = np.random.default_rng(2), drive(120, 1.0), TrackFilter(TrackSettings())
    truth[:, :3, :3] = truth[:, :3, :3] @ rotation_from_yaw(np.pi)  # the map ran the other way
    odometry = poses_at([0, 0], 1.0) @ drive(120, 1.05, 0.0205)
    verdicts = [
        tracker.update(retrieved(pose, rng, 0), None, step)
        for pose, step in zip(truth, odometry, strict=True)
    ]
    assert np.median(errors_m(verdicts, truth)[20:]) < 1.4  # one candidate's median is 2.35


def test_candidates_that_never_agree_are_not_accepted():
    rng, tracker = np.random.default_rng(3), TrackFilter(TrackSettings())
    assert len(tracker.update(NOTHING).hypotheses) == 0
    for xy in ORIGIN + rng.uniform(-2000, 2000, (30, 2)):
        assert not tracker.update(retrieved(poses_at(xy)[0], rng, 0)).accepted


def test_a_place_is_no_likelier_for_having_many_map_frames():
    poses = poses_at(ORIGIN + np.array([[500, 0]] + [[0, 0]] * 20))
    verdict = TrackFilter(TrackSettings()).update(candidates(poses, [0.3] + [0.25] * 20))
    assert verdict.hypotheses.rows[0] == 0


def test_the_candidates_are_left_as_they_were():
    rng, tracker = np.random.default_rng(4), TrackFilter(TrackSettings())
    for pose in drive(6):
        found = retrieved(pose, rng, 2)
        before = found.hypotheses.take(np.arange(10))
        ranked = tracker.update(found, None, pose).hypotheses
        np.testing.assert_equal(vars(found.hypotheses), vars(before))
        assert sorted(ranked.rows[ranked.rows >= 0]) == sorted(before.rows)


def test_the_past_does_not_choose_between_storeys():
    tracker = TrackFilter(TrackSettings())
    for pose in drive(15):
        storeys = np.array([pose, pose])
        storeys[1, 2, 3] += 3
        assert not tracker.update(candidates(storeys, 0.9, 0.1, True, 0.5)).accepted


def test_guesses_without_confidence_are_no_evidence():
    tracker = TrackFilter(TrackSettings(min_confidence=0))
    for pose in drive(10):
        verdict = Verdict(candidates(pose[None], 0.9, 0.1, True).hypotheses, 0.0, False, "failed")
        tracked = tracker.update(verdict)
        assert (tracked.confidence, tracked.accepted, tracked.problem) == (0, False, "failed")


def tracked_with(times):
    tracker, rng = Tracker(), np.random.default_rng(5)
    found = (Estimate.of(retrieved(pose, rng, 0), "lidar", "matched") for pose in drive(len(times)))
    estimates = [tracker.update(one, time) for one, time in zip(found, times, strict=True)]
    return np.array([[*one.xy, one.confidence] for one in estimates])


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s and datetime.fromtimestamp(s, UTC),
        lambda s: np.datetime64(s or "NaT", "s"),
        lambda s: torch.tensor(s or np.nan, requires_grad=True, dtype=torch.float64),
        lambda s: s or np.inf,
    ],
)
def test_times_in_any_form_and_missing_ones(form):
    seconds = [100, 101, 102, None, 104, 106, 107, 108]
    expected = tracked_with(seconds)
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(tracked_with([form(s) for s in seconds]), expected)


def test_a_longer_time_predicts_a_longer_way():
    tracker = Tracker()
    for frame, pose in enumerate(drive(30, 4.0, 0)):
        tracker.update(
            Estimate.of(candidates(pose[None], 0.9, 0.1, True), "lidar", "matched"), frame
        )
    predicted = tracker.update(None, 29 + 3)
    assert np.linalg.norm(predicted.xy - drive(33, 4.0, 0)[-1, :2, 3]) < 3
    assert predicted.match_index == -1


@pytest.mark.parametrize(
    "arguments", [("pose",), (None, "noon"), (None, 0, np.zeros((4, 4))), (None, 0, "eye")]
)
def test_a_wrong_argument_is_named(arguments):
    with pytest.raises(UserError, match=r"Tracker\.update takes|timestamp_s must|odometry must"):
        Tracker().update(*arguments)


@pytest.mark.parametrize(
    ("usual", "accepted"), [(0.97, [True] * 2 + [False] * 8), (0.6, [True] * 10)]
)
def test_a_run_of_weak_matches_is_trusted_only_where_the_drive_had_no_better(usual, accepted):
    tracker, verdicts = TrackFilter(TrackSettings()), []
    for frame, pose in enumerate(drive(40, step_m=2.0)):
        found = candidates(pose[None], 0.3, 1.0, confidence=usual if frame < 30 else 0.6)
        found.hypotheses.rows[:] = frame
        verdicts.append(tracker.update(found))
    assert [verdict.accepted for verdict in verdicts[30:]] == accepted


def test_the_axes_stay_the_lidars_when_it_drops_out():
    tracker, truth = Tracker(), drive(12)
    for frame, pose in enumerate(truth[:-1]):
        sensor, seen = "lidar" if frame < 6 else "image", pose.copy()
        seen[:3, :3] @= np.eye(3) if sensor == "lidar" else R_LIDAR_CAMERA
        found = Estimate.of(candidates(seen[None], 0.9, 0.1, True), sensor, "matched")
        tracker.update(found, frame, pose)
    predicted = tracker.update(None, 11, truth[-1])
    assert predicted.sensor == "lidar"
    np.testing.assert_allclose(predicted.T_world_sensor, truth[-1], atol=0.1, rtol=0)


def test_diverged_odometry_is_refused():
    with pytest.raises(UserError, match="odometry must"):
        Tracker().update(None, 0, poses_at([1e300, 0])[0])
