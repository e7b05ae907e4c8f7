"""Estimates that skip frames and say which they have, and KITTI's measure of their drift."""

import numpy as np
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.trajectory.pairing import pair_poses, with_times
from pit30m_retrieval.evaluation.trajectory.scoring import TrajectorySettings, score_trajectory
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw

FRAMES = [2, 3, 7, 19]


def straight(count, step_m=1.0):
    return make_pose(np.tile(np.eye(3), (count, 1, 1)), np.outer(np.arange(count), [step_m, 0, 0]))


@pytest.fixture
def times(tmp_path):
    np.savetxt(tmp_path / "times.txt", np.arange(20) / 10)
    return tmp_path / "times.txt"


@pytest.fixture
def numbered(tmp_path):
    rows = np.column_stack([FRAMES, straight(20)[FRAMES, :3].reshape(-1, 12)])
    np.savetxt(tmp_path / "estimate.txt", rows)
    return read_trajectory(tmp_path / "estimate.txt")


def test_frames_find_their_rows_with_or_without_times(numbered, times):
    reference = Trajectory(None, straight(20))
    in_tum = Trajectory(np.array(FRAMES) * 10**9, numbered.T_world_sensor)
    assert pair_poses(reference, numbered, 0.01).paired_by == "frame"
    assert pair_poses(numbered, reference, 0.01).in_estimate.tolist() == FRAMES
    for estimate in (numbered, in_tum):
        pairs = pair_poses(with_times(reference, times), with_times(estimate, times), 0.01)
        assert pairs.true[:, 0, 3].tolist() == pairs.estimated[:, 0, 3].tolist() == FRAMES


def test_whole_seconds_that_fit_the_times_stay_seconds(times):
    estimate = Trajectory(np.array([0, 10**9]), straight(2))
    assert with_times(estimate, times).timestamp_ns.tolist() == [0, 10**9]


def test_numbers_that_meet_times_are_named_as_seconds(numbered, caplog):
    pair_poses(Trajectory(np.arange(200) * 10**8, straight(200)), numbered, 0.01)
    assert "rows of the estimate are read as seconds" in caplog.text


def test_frames_past_the_end_are_refused(numbered, times):
    with pytest.raises(UserError, match="reference has 10 and the estimate 4"):
        pair_poses(Trajectory(None, straight(10)), numbered, 0.01)
    np.savetxt(times, np.arange(10))
    with pytest.raises(UserError, match="10 times for 4 poses, up to frame 19"):
        with_times(numbered, times)


def kitti_drift(reference, estimate, align):
    trajectories = Trajectory(None, reference), Trajectory(None, estimate)
    return score_trajectory(*trajectories, TrajectorySettings(align=align)).metrics["kitti_drift"]


def test_kittis_drift_by_hand():
    # From frames 0 and 10, the first frame past 100 m is 101 m on, and the estimate is 2% long.
    long = straight(112, 1.02)
    drift = kitti_drift(straight(112), long, "none")
    assert (drift["segments"], drift["translation_mean_percent"]) == (2, pytest.approx(2.02))
    assert kitti_drift(straight(112), long, "sim3")["translation_mean_percent"] < 1e-9
    long[111, :3, :3] = rotation_from_yaw(np.radians(3))
    long[101, :3, 3] = np.nan
    drift = kitti_drift(straight(112), long, "none")
    assert (drift["segments"], drift["rotation_mean_deg_per_m"]) == (1, pytest.approx(0.03))
    assert kitti_drift(straight(50), straight(50), "none") is None
