import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry import poses

angles = st.floats(-50, 50)


@given(angles)
def test_wrapping_keeps_the_direction(angle):
    wrapped = poses.wrap_angle(angle)
    assert -np.pi <= wrapped <= np.pi
    assert np.exp(1j * wrapped) == pytest.approx(np.exp(1j * angle))


@given(angles)
def test_yaw_turns_counter_clockwise_about_z(yaw):
    rotation = poses.rotation_from_yaw(yaw)
    np.testing.assert_allclose(rotation, Rotation.from_euler("z", yaw).as_matrix(), atol=1e-12)
    assert np.exp(1j * poses.yaw_of(rotation)) == pytest.approx(np.exp(1j * yaw))


def test_camera_axes_are_right_down_forward():
    right, down, forward = poses.R_LIDAR_CAMERA.T.tolist()
    assert (right, down, forward) == ([0, -1, 0], [0, 0, -1], [1, 0, 0])


def test_quaternions_are_xyzw_and_unknown_ones_stay_unknown():
    half = np.sqrt(0.5)
    rotations = poses.rotations_from_quaternions(np.array([[0, 0, -half, -half], [np.nan] * 4]))
    np.testing.assert_allclose(rotations[0] @ [1, 0, 0], [0, 1, 0], atol=1e-12)
    np.testing.assert_allclose(
        poses.quaternions_from_rotations(rotations), [[0, 0, half, half], [np.nan] * 4]
    )


@given(st.tuples(angles, angles, angles), st.tuples(*[st.floats(-5e6, 5e6)] * 3))
def test_inverting_a_pose_is_the_matrix_inverse(rotation_vector, translation):
    pose = poses.make_pose(Rotation.from_rotvec(rotation_vector).as_matrix(), translation)
    np.testing.assert_allclose(poses.invert_pose(pose), np.linalg.inv(pose), atol=1e-6)
