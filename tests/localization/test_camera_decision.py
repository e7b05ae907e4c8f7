"""Answers from exact, made-up matches: wrong intrinsics, overlays, and re-ranking."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.views.decision import decide
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.map_view import MapView
from pit30m_retrieval.localization.refinement.views.overlay import without_overlay
from pit30m_retrieval.localization.refinement.views.triangulation import Depths

SIZE, CAMERA = np.array([400, 300]), np.array([300.0, 300.0, 199.5, 149.5])
UNKNOWN = np.full(4, np.nan)
POSITION = np.array([0.8, 0.1, -1.0])  # of the query, in the map frame's axes
PLACE_M = 5.0
CAPTION = np.column_stack([np.arange(10.0, 250, 4), 288 + 6 * (np.arange(60) % 2)])


def features(xy, intrinsics=UNKNOWN):
    return Features(xy, np.zeros((len(xy), 1)), SIZE, np.asarray(intrinsics))


def same_order(count):
    return np.c_[0:count, 0:count]


def retrieved(supports, apart_m=100.0):
    count = len(supports)
    poses = make_pose(np.tile(np.eye(3), (count, 1, 1)), np.outer(range(count), [apart_m, 0, 0]))
    ones = np.ones(count)
    return Hypotheses(np.arange(count), poses, np.array(supports), ones, ones < 0)


def register(true, stated, seed=0, depths_m=(6, 20), mapped=CAMERA, noise_px=0.3):
    """200 points, of which 60 are matched wrongly."""
    rng = np.random.default_rng(seed)
    depths = rng.uniform(*depths_m, (200, 1))
    points = np.c_[rng.uniform(-0.45, 0.45, (200, 2)), np.ones(200)] * depths
    theirs = features(points[:, :2] / depths * mapped[:2] + mapped[2:], mapped)
    view = MapView(theirs, Depths(1 / depths[:, 0], 0.001 / depths[:, 0]))
    local = points - POSITION
    xy = local[:, :2] / local[:, 2:] * true[:2] + true[2:] + rng.normal(0, noise_px, (200, 2))
    xy[140:] = rng.uniform(0, SIZE, (60, 2))
    return decide(features(xy, stated), [view], [same_order(200)], retrieved([0.3]), PLACE_M)


def error_m(found):
    assert found.hypotheses.registered[0]
    return np.linalg.norm(found.hypotheses.T_world_sensor[0, :3, 3] - POSITION)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([0.5, 0.9, 1.1, 3.0]))
def test_a_wrong_focal_length_is_named_and_solved_for(seed, factor):
    found = register(CAMERA, CAMERA * [factor, factor, 1, 1], seed)
    assert error_m(found) < 0.1
    assert "focal length" in found.problem
    assert found.confidence > 0.9


def test_another_lens_is_noticed_when_the_maps_intrinsics_are_given_for_it():
    found = register(CAMERA * [1.1, 1.1, 1, 1], CAMERA)
    assert error_m(found) < 0.1
    assert "focal length" in found.problem


@pytest.mark.parametrize("factor", [0.4, 1, 2.5])
def test_an_unknown_focal_length_is_solved_for(factor):
    found = register(CAMERA * [factor, factor, 1, 1], UNKNOWN)
    assert error_m(found) < 0.15
    assert found.problem is None


@pytest.mark.parametrize("scale", [(2, 2), (0.5, 0.5), (1.25, 1.25), (3.2, 2.4)])
def test_intrinsics_of_another_image_size_are_named_and_mended(scale):
    found = register(CAMERA, CAMERA * np.tile(scale, 2))
    assert error_m(found) < 0.1
    assert "resized" in found.problem


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([(1, 1, 1, 1), (1.3, 1.3, 1, 1), (1, 1, 0.9, 1.6)]))
def test_right_intrinsics_stand_even_those_of_a_cropped_image(seed, factors):
    found = register(CAMERA * factors, CAMERA * factors, seed)
    assert error_m(found) < 0.05
    assert found.problem is None


def test_a_wall_seen_through_an_unknown_lens_leaves_the_distance_open():
    known, unknown = (register(CAMERA, one, depths_m=(10, 10.05)) for one in (CAMERA, UNKNOWN))
    assert np.sqrt(known.hypotheses.covariance[0, 2, 2]) < 0.1
    assert np.sqrt(unknown.hypotheses.covariance[0, 2, 2]) > max(0.5, error_m(unknown) / 3)


def test_matches_that_fit_badly_widen_the_covariance():
    exact, rough = (register(CAMERA, CAMERA, noise_px=px).hypotheses for px in (0.3, 2))
    assert rough.sigma_m[0] > 5 * exact.sigma_m[0]


def rerank(query_xy, views_xy, supports, intrinsics=UNKNOWN):
    views = [MapView(features(xy), Depths.unknown(len(xy))) for xy in views_xy]
    pairs = [same_order(len(xy)) for xy in views_xy]
    return decide(features(query_xy, intrinsics), views, pairs, retrieved(supports), PLACE_M)


def test_misplaced_intrinsics_are_named_without_a_pose_too():
    xy = np.random.default_rng(0).uniform(0, SIZE, (50, 2))
    assert "resized" in rerank(xy, [xy + 9], [0.3], 2 * CAMERA).problem
    assert rerank(xy, [xy + 9], [0.3], CAMERA).problem is None


def test_a_caption_is_dropped_with_its_shifted_letters_and_the_scene_stays():
    scene = np.random.default_rng(0).uniform(0, [400, 250], (40, 2))
    shifted = CAPTION + np.outer(np.arange(60) % 3 == 0, [8, 0])
    query, view = features(np.r_[scene, CAPTION]), features(np.r_[scene + 7, shifted])
    assert without_overlay(query, view, same_order(100)).tolist() == same_order(40).tolist()


def test_a_camera_that_stood_at_the_map_frame_keeps_its_matches():
    image = features(np.random.default_rng(0).uniform(0, SIZE, (100, 2)))
    assert len(without_overlay(image, image, same_order(100))) == 100


def test_a_shared_caption_is_no_evidence_of_the_place():
    query = np.r_[CAPTION, np.random.default_rng(0).uniform(0, [400, 250], (100, 2))]
    assert rerank(query, [CAPTION[:0], CAPTION], [0.3, 0.1]).hypotheses.rows[0] == 0
    assert rerank(query, [CAPTION, CAPTION[:0]], [0.3, 0.002]).confidence < 0.5


def test_a_bonnet_with_false_depths_gives_no_pose():
    rng = np.random.default_rng(0)
    bonnet = rng.uniform([0, 230], SIZE, (80, 2))
    view = MapView(features(bonnet, CAMERA), Depths(rng.uniform(0.1, 1, 80), np.full(80, 0.01)))
    query = features(np.r_[bonnet, rng.uniform(0, [400, 230], (100, 2))], CAMERA)
    found = decide(query, [view], [same_order(80)], retrieved([0.3]), PLACE_M)
    assert not found.hypotheses.registered[0]
    assert found.confidence < 0.5


@pytest.mark.parametrize(("inliers", "first"), [((2, 4), 0), ((20, 40), 1)], ids=["few", "many"])
def test_only_many_inliers_overturn_the_retrieved_order(inliers, first):
    xy = np.random.default_rng(0).uniform(100, 140, (40, 2))
    found = rerank(xy, [xy[:count] + 9 for count in inliers], [0.3, 0.03])
    assert found.hypotheses.rows[0] == first
    assert found.hypotheses.support[0] > found.hypotheses.support[1]


def test_a_reranked_frame_is_trusted_unless_another_place_matches_as_well():
    xy = np.random.default_rng(0).uniform(100, 140, (40, 2))
    assert rerank(xy, [xy + 9, xy[:3] + 9], [0.3, 0.3]).confidence > 0.9
    assert rerank(xy, [xy + 9, xy + 9], [0.3, 0.3]).confidence < 0.5
