"""`refine=lidar` with unusual sensors and places, in synthetic scenes with known poses."""

import numpy as np
import pytest

from pit30m_retrieval.localization.refinement.choice import build_refiner
from pit30m_retrieval.localization.refinement.scans.levelling import stood_upright
from pit30m_retrieval.localization.refinement.scans.registration import register
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from tests.localization import lidar_scenes as scenes
from tests.localization.lidar_maps import LIDAR, UTM, along, make_map, refine
from tests.localization.lidar_scenes import box, error, narrowed, pose, sweep

STREET = scenes.street(seed=0)
QUERY = pose(3, -1, 150)


def assert_found(verdict, T, within_m=0.1):
    metres, degrees = error(verdict.hypotheses.T_world_sensor[0], UTM @ T)
    assert metres < within_m
    assert degrees < 1
    assert verdict.accepted


def remounted(points, T, mount):
    turned = points.copy()
    turned[:, :3] = points[:, :3] @ mount[:3, :3]
    return turned, T @ mount


@pytest.fixture(scope="module")
def refiner(tmp_path_factory):
    """Rows 0 and 1 are other streets."""
    others = [along(scenes.street(seed), [0], placed_at=500 * seed)[0] for seed in (1, 2)]
    frames = others + along(STREET, [0, 8])
    return build_refiner(LIDAR, make_map(tmp_path_factory.mktemp("street"), frames))


@pytest.mark.parametrize("degrees", [180, 120, 70])
def test_a_narrow_query_is_found_in_a_full_map_and_nowhere_else(refiner, degrees):
    points = narrowed(sweep(STREET, QUERY, seed=9), degrees)
    assert_found(refine(refiner, points), QUERY)
    assert not refine(refiner, points, [0, 1]).accepted


def test_a_query_of_three_beams_is_found_and_accepted(refiner):
    points = sweep(STREET, QUERY, seed=9, beams=3, fan_deg=(-8, 8))
    assert_found(refine(refiner, points), QUERY, within_m=0.25)
    assert not refine(refiner, points, [0, 1]).accepted


def test_a_map_frame_that_looks_away_is_filled_in_by_its_neighbours(tmp_path):
    poses = [pose(0, 0, yaw) for yaw in (0, 60, 120, 180)]
    frames = [(narrowed(sweep(STREET, T), 90), T) for T in poses]
    refiner = build_refiner(LIDAR, make_map(tmp_path, frames))
    assert_found(refine(refiner, narrowed(sweep(STREET, QUERY, seed=9), 90), [0]), QUERY)


@pytest.mark.parametrize(("pitch_deg", "roll_deg"), [(0, 37), (-40, 0), (25, -30)])
def test_a_tilted_query_is_found_and_can_be_stood_upright(refiner, pitch_deg, roll_deg):
    level = sweep(STREET, QUERY, seed=9)
    points, T = remounted(level, QUERY, pose(0, 0, 0, pitch_deg, roll_deg, z=0))
    assert_found(refine(refiner, points), T)
    assert stood_upright(points)[:, 2] == pytest.approx(level[:, 2], abs=0.2)
    assert stood_upright(level) is None


@pytest.mark.parametrize("orientation", ["quaternion", None])
def test_an_upside_down_sensor_is_right_or_named(tmp_path, orientation):
    flip = pose(0, 0, 0, 0, 180, z=0)
    frames = [remounted(*frame, flip) for frame in along(STREET, [-5, 0, 5])]
    points, T = remounted(sweep(STREET, QUERY, seed=9), QUERY, flip)
    verdict = refine(build_refiner(LIDAR, make_map(tmp_path, frames, orientation)), points)
    if orientation:
        assert_found(verdict, T)
    else:
        assert not verdict.accepted
        assert "upside down" in verdict.problem


def test_a_ceiling_is_not_taken_for_the_ground():
    walls = [box(0, y, 16, 0.2, 3) for y in (-4, 5)] + [box(x, 0, 0.2, 12, 3) for x in (-6, 7)]
    shelves = [box(3, 4, 2, 1.5, 2.6), box(-5, -2, 1, 2, 2.4), box(1, -2, 0.5, 0.5, 3)]
    room = [*scenes.floor(), box(0, 0, 20, 20, 4, bottom=3), *walls, *shelves]
    mapped, T = pose(0, 0, z=1), pose(1, 0.5, 40, z=1.6)
    target = Scan.of(sweep(room, mapped, beams=48, fan_deg=(-45, 45)))
    source = Scan.of(sweep(room, T, seed=1, beams=48, fan_deg=(2, 60)))
    assert np.isnan(source.height_m)
    assert error(mapped @ register(source, target).T_target_source, T)[0] < 0.05


@pytest.fixture(scope="module")
def storeys(tmp_path_factory):
    upstairs = [(points, pose(0, 0, z=4) @ T) for points, T in along(STREET, [-2, 9])]
    return make_map(tmp_path_factory.mktemp("storeys"), along(STREET, [3, 8]) + upstairs)


@pytest.mark.parametrize("height_m", [None, 3.7, 50], ids=["none", "between", "another datum"])
def test_like_storeys_are_rivals_without_a_clear_prior(storeys, height_m):
    prior = None if height_m is None else UTM[2, 3] + height_m
    verdict = refine(build_refiner(LIDAR, storeys), sweep(STREET, QUERY, seed=9), height_m=prior)
    assert verdict.confidence <= 0.5


@pytest.mark.parametrize("rise_m", [0, 4])
def test_a_height_prior_chooses_the_storey(storeys, rise_m):
    T = pose(0, 0, z=rise_m) @ QUERY
    points, prior = sweep(STREET, QUERY, seed=9), (UTM @ T)[2, 3] + 0.8
    assert_found(refine(build_refiner(LIDAR, storeys), points, height_m=prior), T)


def test_a_pose_a_storey_over_its_map_frame_is_not_accepted(refiner):
    aloft = pose(3, -1, 150, z=4.7)
    points = sweep(STREET, aloft, seed=9, fan_deg=(-35, 5))
    assert not refine(refiner, points).accepted
    assert_found(refine(build_refiner({**LIDAR, "storey_m": 5}, refiner.database), points), aloft)


def test_heights_that_drift_can_be_ignored(storeys):
    refiner = build_refiner({**LIDAR, "storey_m": None}, storeys)
    assert_found(refine(refiner, sweep(STREET, QUERY, seed=9)), QUERY)


def test_a_lane_with_few_landmarks_is_accepted_with_an_ellipse_along_it(tmp_path):
    trees = [box(x, y, 1.5, 1.5, 7) for x, y in ((-12, 6), (-3, -7), (2, 8), (7, 6), (15, -6))]
    lane, T = [*scenes.corridor(8, height=2), *trees, box(-8, -10, 6, 5, 7)], pose(2, 0.4, 5)
    refiner = build_refiner(LIDAR, make_map(tmp_path, along(lane, [0, 5])))
    verdict = refine(refiner, sweep(lane, T, seed=9))
    assert_found(verdict, T)
    variances, axes = np.linalg.eigh(verdict.hypotheses.covariance[0, :2, :2])
    assert abs(axes[:, 1] @ UTM[:2, 0]) > 0.95
    assert variances[1] > 2 * variances[0]
    assert verdict.hypotheses.sigma_m[0] == pytest.approx(np.sqrt(variances[1]))


def test_every_hypothesis_has_a_covariance_and_the_answer_the_tightest(refiner):
    found = refine(refiner, sweep(STREET, QUERY, seed=9)).hypotheses
    assert found.covariance == pytest.approx(found.covariance.transpose(0, 2, 1))
    assert (np.linalg.eigvalsh(found.covariance) > 0).all()
    assert np.linalg.det(found.covariance).argmin() == 0
