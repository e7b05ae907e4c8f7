from dataclasses import replace
from unittest import mock

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.views import matching, pnp, registration
from pit30m_retrieval.localization.refinement.views.confidence import pose_ceiling, pose_evidence
from pit30m_retrieval.localization.refinement.views.decision import Finding
from pit30m_retrieval.localization.refinement.views.features import Features, RootSift
from pit30m_retrieval.localization.refinement.views.matching import match_nearest
from pit30m_retrieval.localization.refinement.views.partners import CovisibleFinder
from pit30m_retrieval.localization.refinement.views.triangulation import (
    Depths,
    depths_from_pair,
    merge_depths,
)
from pit30m_retrieval.localization.refinement.views.verification import count_inliers

INTRINSICS = np.array([300.0, 300.0, 200.0, 150.0])
NOISE_RAD = 1 / 300
CHOSEN_TYPE = matching._quickest_type()
UTM = np.array([585_000.0, 4_480_000.0, 200.0])


def features(xy=None, descriptors=None, intrinsics=INTRINSICS, size=(400, 300)):
    xy = np.zeros((len(descriptors), 2)) if xy is None else xy
    descriptors = np.zeros((len(xy), 1)) if descriptors is None else descriptors
    return Features(xy, descriptors, np.array(size), intrinsics)


def scene(rng, count=80, depth_m=(6, 20)):
    return np.c_[rng.uniform(-0.5, 0.5, (count, 2)), np.ones(count)] * rng.uniform(
        *depth_m, (count, 1)
    )


def project(points, T_camera_points):
    rotvec = cv2.Rodrigues(T_camera_points[:3, :3])[0]
    return cv2.projectPoints(points, rotvec, T_camera_points[:3, 3], np.eye(3), None)[0][:, 0]


def random_pose(rng):
    return make_pose(Rotation.from_rotvec(rng.normal(0, 0.05, 3)).as_matrix(), rng.normal(0, 1, 3))


def matches_of(points, seen, frame=0):
    count, cells = len(points), ((seen.clip(-1, 1) + 1) * 12).astype(int) @ [1, 25]
    return pnp.Matches(np.arange(count), seen, points, 0 * points, np.full(count, frame), cells)


def judge(parts, frame_positions):
    matches = pnp.Matches(
        *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
    )
    count = len(frame_positions)
    poses = make_pose(np.tile(np.eye(3), (count, 1, 1)), frame_positions)
    found = Hypotheses(
        np.arange(count), poses, np.full(count, 0.3), np.full(count, 3.0), np.zeros(count, bool)
    )
    fits = registration.find_fits(matches, poses, NOISE_RAD)
    ranked = registration.rank_by_fit(found, fits, matches)
    evidence, ceiling = pose_evidence(fits, matches), pose_ceiling(fits, matches, place_m=5.0)
    return ranked, Finding(ranked, evidence, None, ceiling).confidence


@pytest.mark.parametrize("quickest", [np.float32, None], ids=["floats", "as chosen"])
@given(st.integers(0, 1000), st.integers(0, 450), st.integers(0, 40), st.sampled_from([0.8, 0.99]))
def test_matches_are_those_of_brute_force(quickest, seed, count, other_count, ratio):
    rng = np.random.default_rng(seed)
    first, second = (rng.integers(0, 256, (n, 4), dtype=np.uint8) for n in (count, other_count))
    distances, expected = cdist(first, second), []
    for row in range(count if other_count else 0):
        column, ordered = distances[row].argmin(), np.r_[np.sort(distances[row]), np.inf]
        if distances[:, column].argmin() == row and ordered[0] < ratio * ordered[1]:
            expected.append([row, column])
    with mock.patch.object(matching, "_quickest_type", return_value=quickest or CHOSEN_TYPE):
        found = match_nearest(features(None, first), features(None, second), ratio)
    assert found.tolist() == expected


def test_a_keypoint_keeps_its_ray_when_the_image_is_scaled_down():
    y, x = np.mgrid[:600, :960]
    blob = 255 * np.exp(-((x - 700) ** 2 + (y - 200) ** 2) / (2 * 12**2))
    camera_matrix = np.array([[500.0, 0, 450], [0, 400, 320], [0, 0, 1]])
    found = RootSift(None, 240)(np.dstack([blob.astype(np.uint8)] * 3), camera_matrix)
    assert found.size.tolist() == [240, 150]
    np.testing.assert_allclose(found.rays[0], [0.5, -0.3, 1], atol=1e-3)


@given(st.integers(0, 1000))
def test_a_pair_gives_the_true_depths(seed):
    rng = np.random.default_rng(seed)
    points, T_other_own = scene(rng), random_pose(rng)
    own, other = (
        features(project(points, pose) * 300 + INTRINSICS[2:]) for pose in (np.eye(4), T_other_own)
    )
    depths = depths_from_pair(own, other, np.c_[0:80, 0:80], T_other_own)
    np.testing.assert_allclose(1 / depths.inverse, points[:, 2], rtol=1e-6)


def test_matches_off_the_epipolar_line_or_behind_the_camera_give_no_depth():
    own = features(np.tile([200.0, 150.0], (3, 1)))
    other = features(np.array([[170.0, 150.0], [170.0, 160.0], [230.0, 150.0]]))
    depths = depths_from_pair(own, other, np.c_[0:3, 0:3], make_pose(np.eye(3), (-1, 0, 0)))
    assert depths.known.tolist() == [True, False, False]
    assert (depths.inverse[0], depths.sigma[0]) == pytest.approx((0.1, 1 / 300))


def test_depths_that_agree_outvote_one_that_does_not():
    inverse = [[0.10, 0.001], [0.11, 0.0], [0.5, 0.0]]
    sigma = [[0.01, 0.01], [0.02, np.inf], [0.001, np.inf]]
    merged = merge_depths(
        [Depths(*map(np.array, each)) for each in zip(inverse, sigma, strict=True)]
    )
    assert merged.inverse[0] == pytest.approx(0.102)
    assert merged.known.tolist() == [True, False]  # the second is too vague to place


def test_partners_have_a_baseline_and_face_the_same_way(tmp_path):
    # A long wait at a light, then on; and a trip in the other direction.
    x = np.r_[np.zeros(500), 1:20, 0.5:20]
    sign = np.r_[np.ones(519), -np.ones(20)]
    columns = {"image": ["a.jpg"] * 539, "x": x + UTM[0], "y": 0 * x + UTM[1]}
    columns |= {"qx": 0 * x - 0.5, "qy": 0.5 * sign, "qz": -0.5 * sign, "qw": 0 * x + 0.5}
    columns |= dict.fromkeys(["fx", "fy", "cx", "cy"], 0 * x + 100)
    with DatabaseWriter(tmp_path / "map", make_table(columns, "test"), encoder=None) as writer:
        writer.add(np.ones((539, 2), np.float32))
        partners = CovisibleFinder(writer.finish()).around(250)
    row, T_other_own = partners.pick(3.0)
    assert row == 502
    np.testing.assert_allclose(T_other_own, make_pose(np.eye(3), (0, 0, -3)), atol=1e-6)
    rest = [picked[0] for picked in iter(lambda: partners.pick(0.1), None)]
    assert rest[0] == 500
    assert set(rest) <= set(range(500, 519)) - {502}


@given(st.integers(0, 1000))
def test_the_pose_is_found_among_outliers_at_utm_coordinates(seed):
    rng = np.random.default_rng(seed)
    points, truth = scene(rng), random_pose(rng)
    seen = project(points, invert_pose(truth))
    seen[40:] = rng.uniform(-0.5, 0.5, (40, 2))
    ranked, confidence = judge([matches_of(points + UTM, seen, 1)], [UTM + 500, UTM])
    truth[:3, 3] += UTM
    np.testing.assert_allclose(ranked.T_world_sensor[0], truth, atol=0.01, rtol=0)
    assert ranked.rows.tolist() == [1, 0]
    assert ranked.registered.tolist() == [True, False]
    assert confidence > 0.9


@pytest.mark.parametrize("zoom", [None, 1.0], ids=["known focal", "solved focal"])
def test_the_covariance_is_that_of_repeated_trials_in_the_worlds_axes(zoom):
    rng = np.random.default_rng(0)
    points, turn = scene(rng), Rotation.from_rotvec([1.2, -1.2, 1.2])
    slack = 0.05 * (points - [3, 0, 0])  # seen from 3 m to the side, with 5% of error in depth
    errors = []
    for _ in range(100):
        seen = project(points, np.eye(4)) + rng.normal(0, NOISE_RAD, (80, 2))
        mapped = turn.apply(points + slack * rng.normal(size=(80, 1)))
        matches = replace(matches_of(mapped, seen), slack=turn.apply(slack))
        start = make_pose(turn.as_matrix(), np.zeros(3))
        pose, covariance, *_ = pnp.polish(matches, start, NOISE_RAD, zoom)
        angles = (Rotation.from_matrix(pose[:3, :3]) * turn.inv()).as_rotvec()
        errors.append(np.r_[pose[:3, 3], angles])
    sigmas = np.sqrt(np.diag(covariance))
    ratio = np.std(errors, axis=0) / sigmas
    assert ((ratio > 0.5) & (ratio < 1.3)).all()
    correlation = covariance / np.outer(sigmas, sigmas)
    np.testing.assert_allclose(np.corrcoef(np.transpose(errors)), correlation, atol=0.35)


@pytest.mark.parametrize("apart_m", [3, 200], ids=["repeated facade", "twin street"])
def test_a_query_that_fits_two_places_is_not_trusted(apart_m):
    points, shift = scene(np.random.default_rng(0)), np.array([apart_m, 0, 0])
    seen = project(points, np.eye(4))
    parts = [matches_of(points, seen), matches_of(points[:72] + shift, seen[:72], 1)]
    ranked, confidence = judge(parts, [0 * shift, shift])
    np.testing.assert_allclose(ranked.xy, [[0, 0], [apart_m, 0]], atol=1e-3)
    assert 0.5 < confidence < 0.6
    assert judge(parts[:1], [0 * shift])[1] > 0.99


def test_few_matches_all_over_the_view_beat_many_on_one_poster():
    rng = np.random.default_rng(0)
    room = scene(rng, 50, depth_m=(1, 4))
    poster = np.c_[rng.uniform(-0.2, 0.2, (150, 2)), np.full(150, 3.0)]
    points = np.vstack([room, poster])
    misplaced = np.vstack([room, poster + np.array([0.6, 0, 0.4])])  # by a poor triangulation
    ranked, _ = judge([matches_of(misplaced, project(points, np.eye(4)))], [np.zeros(3)])
    np.testing.assert_allclose(ranked.T_world_sensor[0], np.eye(4), atol=0.01)


def test_a_pose_that_only_the_skyline_holds_is_not_trusted():
    points = scene(np.random.default_rng(0), depth_m=(2000, 3000))
    ranked, confidence = judge([matches_of(points, project(points, np.eye(4)))], [np.zeros(3)])
    assert ranked.support[0] > 0.9
    assert ranked.sigma_m[0] > 2
    assert confidence < 0.6


def test_inliers_are_neighbours_that_keep_their_layout_at_any_resolution():
    xy = np.array([[10.0, 10], [40, 10], [10, 40], [40, 40], [390, 290]])
    moved = xy + 25
    moved[3] = 300, 20
    unknown = np.full(4, np.nan)
    query, view = features(xy, None, unknown), features(2 * moved, None, unknown, (800, 600))
    assert count_inliers(query, view, np.c_[0:5, 0:5]) == pytest.approx(np.sqrt(2 * 3))
    assert count_inliers(query, view, np.empty((0, 2), int)) == 0
