import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.evaluation.confidence import precision_recall, summarise_confidence
from pit30m_retrieval.evaluation.pose_metrics import pose_errors, summarise_poses
from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.geometry.poses import make_pose


@pytest.mark.parametrize("sensor", ["image", "lidar"])
@given(seed=st.integers(0, 10_000))
def test_pose_errors_agree_with_scipy(sensor, seed):
    rng = np.random.default_rng(seed)
    true, estimated = Rotation.random(5, rng), Rotation.random(5, rng)
    xyz, offset = rng.random((5, 3)) * 4e6, rng.normal(size=(5, 3))
    columns = dict(zip((*"xyz", *QUATERNION), np.hstack([xyz, true.as_quat()]).T, strict=True))
    truth = FrameTable(pa.table({sensor: ["file"] * 5, **columns}))
    metres, degrees = pose_errors(make_pose(estimated.as_matrix(), xyz + offset), sensor, truth)
    np.testing.assert_allclose(metres, np.linalg.norm(offset, axis=1), atol=1e-6)
    np.testing.assert_allclose(degrees, np.degrees((true.inv() * estimated).magnitude()), atol=1e-4)


def test_a_truth_in_the_plane_ignores_height_and_tilt():
    truth = FrameTable(pa.table({"x": [0.0] * 3, "y": [0.0] * 3, "yaw_deg": [179.0, 0.0, None]}))
    tilted = Rotation.from_euler("ZYX", [-179, 5, 5], degrees=True).as_matrix()
    poses = make_pose(np.stack([tilted] * 3), [[3, 4, 9]] * 3)
    poses[1] = np.nan
    metres, degrees = pose_errors(poses, "lidar", truth)
    np.testing.assert_allclose(metres, [5, np.inf, 5])
    np.testing.assert_allclose(degrees, [2, np.inf, np.nan])


def test_a_pose_must_meet_both_limits():
    metres, degrees = np.array([0.05, 0.05, 0.2, np.inf, 0]), np.array([1, 3, 0, np.inf, np.nan])
    summary = summarise_poses(metres, degrees, {"mine": [(0.1, 1), (0.25, 2), (1, 5)]})
    assert summary["queries"] == 4
    assert list(summary["within_pct"]["mine"].values()) == [25, 50, 75]


def test_confidence_by_hand():
    summary = summarise_confidence(
        confidence=np.array([0.9, 0.8, 0.8, 0.3, 0.0]),
        accepted=np.array([True, True, True, False, False]),
        error_m=np.array([0.1, 0.2, 70, 1, np.inf]),
        covered=np.array([True, True, False, True, True]),
        radius_m=5,
    )
    assert summary["precision_pct"] == pytest.approx(200 / 3)
    assert summary["recall_pct"] == summary["covered_accepted_pct"] == 50
    assert summary["reliability"]["answers"] == [1, 2, 1]
    assert summary["reliability"]["confidence_pct"] == pytest.approx([30, 80, 90])
    assert summary["reliability"]["right_pct"] == [100, 50, 100]
    assert summary["calibration_error_pct"] == pytest.approx((70 + 2 * 30 + 10) / 4)
    assert summary["curve"]["recall_pct"] == [25, 50, 75]
    assert summary["average_precision_pct"] == pytest.approx(25 * (1 + 2 / 3 + 3 / 4))


@given(st.lists(st.tuples(st.sampled_from([0.0, 0.2, 0.5, 1.0]), st.booleans()), max_size=30))
def test_the_curve_is_that_of_each_threshold(answers):
    confidence = np.array([level for level, _ in answers])
    right = np.array([is_right for _, is_right in answers], dtype=bool)
    levels, precision, recall = precision_recall(confidence, right, 40)
    assert list(levels) == sorted(set(confidence), reverse=True)
    np.testing.assert_allclose(precision, [right[confidence >= at].mean() for at in levels])
    np.testing.assert_allclose(recall, [right[confidence >= at].sum() / 40 for at in levels])
