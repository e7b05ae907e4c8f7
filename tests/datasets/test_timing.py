import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import make_pose

START_NS = 1_700_000_000 * 10**9
TIMES = st.lists(st.integers(0, 1000), max_size=20).map(lambda times: np.array(times, np.int64))


@given(TIMES, TIMES)
def test_nearest_agrees_with_brute_force(known, wanted):
    found = nearest_time(START_NS + known, START_NS + wanted, 50.5)
    for index, time in zip(found, wanted, strict=True):
        least = np.abs(known - time).min(initial=51)
        assert index == -1 if least > 50 else abs(known[index] - time) == least


def test_poses_follow_slerp_but_cross_no_gap():
    rotations, seconds = Rotation.random(4, random_state=0), np.array([0, 1, 2, 9])
    poses = make_pose(rotations.as_matrix(), seconds[:, None] * [1, 2, 3])
    shuffled = [2, 0, 3, 1, 1]
    trajectory = Trajectory(START_NS + seconds[shuffled] * 10**9, poses[shuffled])
    wanted = np.array([0.25, 1.5, 9, -0.5, 5, 9.5])
    found = poses_at(trajectory, START_NS + (wanted * 1e9).astype(np.int64))
    assert found[:3, :3, :3] == pytest.approx(Slerp(seconds, rotations)(wanted[:3]).as_matrix())
    assert found[:3, :3, 3] == pytest.approx(wanted[:3, None] * [1, 2, 3])
    assert np.isnan(found[3:, :3]).all()
