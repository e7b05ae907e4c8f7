import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.alignment import (
    Similarity,
    align_points,
    align_poses,
    angle_between_deg,
    spanned_dimensions,
)
from pit30m_retrieval.geometry.poses import make_pose

seeds = st.integers(0, 2**32 - 1)


def random_similarity(rng, scale):
    far = np.array([6e5, 4.5e6, 0]) + rng.normal(size=3)
    return Similarity(scale, Rotation.random(random_state=rng).as_matrix(), far)


@given(seeds, st.sampled_from([1, 2, 3]), st.floats(0.1, 10))
def test_a_known_transform_is_found_from_a_line_a_plane_or_a_cloud(seed, dimensions, scale):
    rng = np.random.default_rng(seed)
    positions = 20 * rng.normal(size=(30, dimensions)) @ rng.normal(size=(dimensions, 3))
    poses = make_pose(Rotation.random(30, random_state=rng).as_matrix(), positions)
    known = random_similarity(rng, scale)
    found = align_poses(poses, known.move_poses(poses), with_scale=True)
    assert spanned_dimensions(positions) == dimensions
    assert found.scale == pytest.approx(scale)
    np.testing.assert_allclose(found.rotation, known.rotation, atol=1e-7)
    np.testing.assert_allclose(found.translation, known.translation, rtol=0, atol=1e-6)


@given(seeds)
def test_unrelated_points_get_the_rotation_that_scipy_finds_and_never_a_mirror(seed):
    source, target = np.random.default_rng(seed).normal(size=(2, 10, 3))
    expected = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))[0]
    np.testing.assert_allclose(
        align_points(source, target).rotation, expected.as_matrix(), atol=1e-9
    )


def test_a_line_is_laid_on_a_line_even_against_the_hint():
    line = np.outer(np.arange(5.0), [1, 0, 0])
    np.testing.assert_allclose(align_points(line, -line).move_points(line), -line, atol=1e-12)


def test_a_sensor_at_rest_is_aligned_by_its_orientation():
    poses = make_pose(np.tile(np.eye(3), (4, 1, 1)), (0.1, 4.5e6 + 0.1, 0.3))
    known = random_similarity(np.random.default_rng(0), 1)
    assert spanned_dimensions(poses[:, :3, 3]) == 0
    np.testing.assert_allclose(align_poses(poses, known.move_poses(poses)).rotation, known.rotation)


def test_similarities_compose_and_invert():
    rng = np.random.default_rng(0)
    first, second, points = random_similarity(rng, 2), random_similarity(rng, 3), np.eye(3)
    moved = second.move_points(first.move_points(points))
    np.testing.assert_allclose((second @ first).move_points(points), moved)
    np.testing.assert_allclose((second @ first).inverse().move_points(moved), points, atol=1e-6)


@pytest.mark.parametrize("degrees", [1e-7, 30, 179])
def test_angles_keep_their_precision(degrees):
    turned = Rotation.from_euler("y", degrees, degrees=True).as_matrix()
    assert angle_between_deg(turned, np.eye(3)) == pytest.approx(degrees, rel=1e-9)
