import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import UserError, fuse
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.localization.estimates import Estimate
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict


def estimate(sensor, *places, sigma_m=0.05, confidence=0.0, yaw_deg=30.0):
    """`places` are (x, support), best first, on a road along +x at a UTM northing."""
    x, support = np.array(places, dtype=float).reshape(-1, 2).T
    positions = np.column_stack([x, np.full(len(x), 4.48e6), 0 * x])
    poses = make_pose(rotation_from_yaw(np.full(len(x), np.radians(yaw_deg))), positions)
    sigmas_m = np.full(len(x), sigma_m)
    found = Hypotheses(np.arange(len(x)) + 10, poses, support, sigmas_m, sigmas_m < 1)
    verdict = Verdict(found.in_axes("lidar", sensor), confidence, confidence >= 0.5)
    return Estimate.of(verdict, sensor, "matched")


def test_the_camera_settles_what_the_lidar_finds_ambiguous():
    lidar = estimate("lidar", (500, 0.81), (100.02, 0.8), confidence=0.45)
    camera = estimate("image", (100.3, 0.6), (900, 0.1), sigma_m=0.2, confidence=0.7)
    fused = fuse(lidar, camera)
    assert (fused.x, fused.y, fused.match_index) == pytest.approx((100.02, 4.48e6, 11), abs=1e-4)
    assert fused.accepted and fused.confidence > 0.8


@pytest.mark.parametrize(
    ("camera_x", "sigma_m", "x", "variance"),
    [(100.65, 0.15, 100.2, 0.09 / 13), (103, 0.15, 100, 0.01), (100.65, 0.3, 100, 0.01)],
)
def test_poses_are_weighted_by_inverse_variance_unless_far_off_or_vague(
    camera_x, sigma_m, x, variance
):
    lidar = estimate("lidar", (100, 0.48), sigma_m=0.1, confidence=0.95)
    camera = estimate("image", (camera_x, 0.8), sigma_m=sigma_m, confidence=0.75)
    fused = fuse([lidar, camera])
    assert (fused.x, fused.covariance[0, 0]) == pytest.approx((x, variance))


def test_each_sensor_fixes_the_direction_that_it_knows():
    along_a_hedge = estimate("lidar", (102, 0.9), confidence=0.9, yaw_deg=30)
    along_a_hedge.hypotheses.covariance[0, 0, 0] = 100
    camera = estimate("image", (100, 0.9), sigma_m=0.5, confidence=0.9, yaw_deg=31.01)
    camera.hypotheses.T_world_sensor[0, 1, 3] += 1.01
    fused = fuse(along_a_hedge, camera)
    assert (fused.x, fused.y - 4.48e6, fused.yaw_deg) == pytest.approx(
        (100.005, 0.01, 30.01), abs=1e-4
    )


@pytest.mark.parametrize("wrong", ["lidar", 3, [[]]])
def test_what_is_no_estimate_is_refused(wrong):
    with pytest.raises(UserError, match=r"what Localizer\.localize returns"):
        fuse(estimate("lidar"), wrong)


CONFIDENCES = st.floats(0.5, 0.95)


@given(CONFIDENCES, CONFIDENCES)
def test_agreement_is_surer_than_either_sensor_but_never_certain(of_lidar, of_camera):
    lidar = estimate("lidar", (100, 0.9), confidence=of_lidar)
    camera = estimate("image", (100.2, 0.7), sigma_m=0.2, confidence=of_camera)
    fused = fuse(lidar, camera)
    assert fused.accepted
    assert max(of_lidar, of_camera) < fused.confidence < 1
    assert fuse(camera, lidar).confidence == pytest.approx(fused.confidence)


@given(st.floats(0.91, 0.99))
def test_two_sure_sensors_that_disagree_are_lost_the_more_the_surer_the_other_is(of_lidar):
    lidar = estimate("lidar", (100, 0.9), confidence=of_lidar)
    doubted, denied = (
        fuse(lidar, estimate("image", (300, 0.5), sigma_m=0.2, confidence=of_camera))
        for of_camera in (0.6, 0.9)
    )
    assert (doubted.x, doubted.accepted) == (denied.x, denied.accepted) == (100, False)
    assert 0 < denied.confidence < doubted.confidence < of_lidar


def test_resemblance_cannot_veto_a_geometric_fit():
    guess = estimate("image", (300, 0.3), sigma_m=3, confidence=0.6)
    fused = fuse(guess, estimate("lidar", (100, 0.9), confidence=0.9))
    odds = 0.9 * 0.4, 0.6 * 0.1, 0.1 * 0.4  # the LiDAR is right, the camera is, neither is
    assert (fused.x, fused.accepted) == (100, True)
    assert fused.confidence == pytest.approx(odds[0] / sum(odds))


def test_a_poor_fit_does_not_lend_its_pose():
    lidar = estimate("lidar", (104, 0.02), confidence=0.02)
    assert fuse(lidar, estimate("image", (100, 0.3), sigma_m=3, confidence=0.6)).x == 100


def test_two_retrievals_meet_halfway():
    lidar = estimate("lidar", (100, 0.3), (700, 0.29), sigma_m=3, confidence=0.4)
    camera = estimate("image", (400, 0.3), (101, 0.28), sigma_m=3, confidence=0.4)
    assert fuse(lidar, camera).x == pytest.approx(100.5)
    assert lidar.x == 100  # the inputs are left as they were


@pytest.mark.parametrize("dropped", [None, estimate("lidar")])
def test_one_sensor_carries_on_alone(dropped):
    fused = fuse(dropped, estimate("image", (100, 0.7), sigma_m=0.2, confidence=0.8))
    assert (fused.x, fused.match_index, fused.confidence, fused.accepted) == (100, 10, 0.8, True)
    assert fused.yaw_deg == pytest.approx(30)


def test_no_sensor_gives_no_answer():
    fused = fuse(estimate("lidar"), estimate("image"))
    assert np.isnan(fused.x) and fused.match_index == -1 and not fused.accepted


@given(st.integers(0, 10_000))
def test_the_order_of_the_sensors_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    lidar, camera = (
        estimate(name, *rng.random((6, 2)) * [30, 1], sigma_m=sigma_m, confidence=rng.random())
        for name, sigma_m in (("lidar", 0.05), ("image", 0.2))
    )
    first, second = fuse(lidar, camera), fuse(camera, lidar)
    np.testing.assert_allclose(first.T_world_sensor, second.T_world_sensor)
    assert first.confidence == pytest.approx(second.confidence) and 0 <= first.confidence <= 1
