"""The node's parts that need no ROS."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from pit30m_retrieval import Localizer, Tracker, read_table
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_image_with_intrinsics, load_reading
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.estimates import Estimates, Outcome
from pit30m_retrieval.ros.follower import Follower
from pit30m_retrieval.ros.inbox import Inbox, Moment
from pit30m_retrieval.ros.readings import fix_of, image_of, odometry_of
from pit30m_retrieval.ros.settings import NodeSettings

S = 10**9


@pytest.fixture(scope="module")
def robot_pose(plain_map):
    localizer = Localizer.open(plain_map)
    blank = Estimates.unanswered(1, 1, Outcome.MATCHED).one(0, "lidar")

    def place(pose, covariance, mount):
        estimate = replace(blank, T_world_sensor=pose, covariance=covariance)
        return Follower([localizer], NodeSettings(mount=mount)).robot_pose(estimate)

    return place


@given(st.integers(0, 2**32 - 1))
def test_the_covariance_is_that_of_the_robots_origin(robot_pose, seed):
    rng = np.random.default_rng(seed)
    pose = make_pose(Rotation.from_quat(rng.normal(size=4)).as_matrix(), rng.normal(size=3))
    error, mount = 1e-5 * rng.normal(size=6), tuple(rng.uniform(-3, 3, 6) * [1, 1, 1, 50, 25, 50])
    off = make_pose(Rotation.from_rotvec(error[3:]).as_matrix() @ pose[:3, :3], pose[:3, 3])
    off[:3, 3] += error[:3]
    robot, covariance = robot_pose(pose, np.outer(error, error), mount)
    moved = np.append(robot_pose(off, np.eye(6), mount)[0][:3, 3] - robot[:3, 3], error[3:])
    np.testing.assert_allclose(covariance, np.outer(moved, moved), atol=1e-12)


def test_what_a_map_of_positions_lacks_is_zero_and_vague(robot_pose):
    pose = make_pose(np.full((3, 3), np.nan), [3, 4, np.nan])
    robot, covariance = robot_pose(pose, 4 * np.eye(6), (0,) * 6)
    assert robot.tolist() == make_pose(np.eye(3), [3, 4, 0]).tolist()
    assert covariance.tolist() == np.diag([4, 4, 1e6, 1e6, 1e6, 1e6]).tolist()


def test_only_the_newest_frame_waits_and_gets_the_messages_nearest_to_it():
    inbox = Inbox()
    inbox.put("lidar", 9 * S, "old sweep")
    for at in range(-3, 4):
        inbox.put("image", 10 * S + at * S // 30, f"image {at}")
    inbox.put("odometry", 9 * S, "stale")
    inbox.put("gps", 9 * S, "fix")
    inbox.put("lidar", 10 * S, "sweep")
    moment = inbox.take(0)
    assert moment.messages == {"lidar": "sweep", "image": "image 0", "gps": "fix"}
    assert (moment.stamp_ns, inbox.dropped, inbox.take(0)) == (10 * S, 1, None)


@pytest.mark.parametrize(("x", "w"), [(np.nan, 1), (1e300, 1), (0, 0), (0, 1e-200), (0, np.inf)])
def test_odometry_that_makes_no_sense_is_refused(x, w):
    point, turn = SimpleNamespace(x=x, y=0, z=0), SimpleNamespace(x=0, y=0, z=0, w=w)
    pose = SimpleNamespace(pose=SimpleNamespace(position=point, orientation=turn))
    with pytest.raises(UserError, match="its position"):
        odometry_of(SimpleNamespace(pose=pose))


def test_a_tracker_that_fails_leaves_the_frames_own_answer(plain_map, tiny_city, monkeypatch):
    frame = read_table(tiny_city).row(4)
    monkeypatch.setattr("pit30m_retrieval.ros.readings.points_of", lambda points: points)
    monkeypatch.setattr(Tracker, "update", lambda *_: 1 / 0)
    follower = Follower([Localizer.open(plain_map)], NodeSettings())
    answer = follower.follow(Moment(S, 0, {"lidar": load_reading(frame, "lidar")}))
    assert answer.estimate.match_index == 4
    assert answer.problems == ["tracking: ZeroDivisionError('division by zero')"]


@pytest.mark.parametrize(("status", "latitude"), [(-1, 40.0), (0, np.nan), (0, 0.0), (0, 400.0)])
def test_a_receiver_without_a_fix_gives_none(status, latitude):
    fix = SimpleNamespace(status=SimpleNamespace(status=status), latitude=latitude, longitude=0.0)
    assert fix_of(fix, "EPSG:32617") is None


def test_a_fix_whose_status_was_not_filled_in_counts():
    fix = SimpleNamespace(status=SimpleNamespace(status=-2), latitude=0.0, longitude=-81.0)
    np.testing.assert_allclose(fix_of(fix, "EPSG:32617"), [500_000, 0], atol=1e-6)


@pytest.mark.parametrize(("model", "ours"), [("plumb_bob", "radtan"), ("equidistant", "fisheye")])
def test_a_compressed_image_is_undistorted_as_its_file_would_be(model, ours, tmp_path):
    content = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(256, size=(24, 32, 3), dtype="u1")).save(
        content, "png"
    )
    (path := tmp_path / "frame.png").write_bytes(content.getvalue())
    message = SimpleNamespace(format="png", data=np.frombuffer(content.getvalue(), "u1"))
    sizes = {"width": 32, "height": 24, "binning_x": 0, "binning_y": 0}
    lens = {"k": [20, 0, 16, 0, 21, 12, 0, 0, 1], "p": [], "d": [0.3, 0, 0, 0]}
    info = SimpleNamespace(distortion_model=model, roi=SimpleNamespace(width=0), **sizes, **lens)
    frame = {"image": path, "fx": 20, "fy": 21, "cx": 16, "cy": 12, "k1": 0.3}
    expected = load_image_with_intrinsics(frame | {"distortion_model": ours})
    np.testing.assert_equal(image_of(message, info, rectified=False), expected)
