"""Planar lasers, which are judged on a floor plan of the map's frames."""

from functools import partial

import numpy as np
import pytest

from pit30m_retrieval.localization.refinement.choice import build_refiner
from pit30m_retrieval.localization.refinement.scans.floor_plan import Beams, floor_plan
from pit30m_retrieval.localization.refinement.scans.pairs.sight import is_planar
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from tests.localization import lidar_scenes as scenes
from tests.localization.lidar_maps import LIDAR, UTM, make_map, refine
from tests.localization.lidar_scenes import box, error, pose

BARE = scenes.corridor(3)
# A cupboard, a pillar and an end wall; the other corridor has them elsewhere.
FURNISHED = [*BARE, box(5, 1.2, 2, 0.6, 3), box(8, -1.2, 0.6, 0.6, 3), box(14, 0, 1, 4, 3)]
ALIKE = [*BARE, box(5, 1.2, 2, 0.6, 3), box(3, -1.2, 0.6, 0.6, 3), box(24, 0, 1, 4, 3)]
QUERY = pose(1.3, 0.2, 8)


def laser(boxes, T, seed=0):
    return scenes.narrowed(scenes.sweep(boxes, T, seed, beams=1, fan_deg=(0, 0), range_m=30), 180)


def walk(boxes, placed_at=0.0, pose_error_m=0.0):
    """Along the corridor and back."""
    rng, frames = np.random.default_rng(0), []
    for seed, (x, yaw) in enumerate((x, yaw) for yaw in (0, 180) for x in range(-2, 12)):
        stated = pose(*np.add([x + placed_at, 0], rng.normal(0, pose_error_m, 2)), yaw)
        frames.append((laser(boxes, pose(x, 0, yaw), seed), stated))
    return frames


def refiner_of(folder, frames):
    return build_refiner(LIDAR, make_map(folder, frames))


def test_a_laser_is_told_from_a_bev_image_and_a_sweep():
    sweep = scenes.sweep(scenes.street(0), pose(0, 0))
    scans = laser(FURNISHED, QUERY), scenes.flattened(sweep) * [1, 1, 0, 1], sweep
    assert [is_planar(Scan.of(points)) for points in scans] == [True, False, False]


@pytest.mark.slow
def test_the_right_corridor_is_accepted_beside_a_like_one(tmp_path):
    refiner = refiner_of(tmp_path, walk(ALIKE, placed_at=100) + walk(FURNISHED))
    query = laser(FURNISHED, QUERY, seed=99)
    verdict = refine(refiner, query, [3, 5, 30, 32])
    assert verdict.accepted
    assert np.less(error(verdict.hypotheses.T_world_sensor[0], UTM @ QUERY), (0.05, 0.5)).all()
    assert not refine(refiner, query, [3, 5]).accepted


@pytest.mark.parametrize("boxes", [BARE, FURNISHED], ids=["bare", "twin"])
def test_a_place_that_repeats_is_rejected(tmp_path, boxes):
    refiner = refiner_of(tmp_path, walk(boxes, placed_at=100) + walk(boxes))
    rows = [3, 5] if boxes is BARE else [3, 31]
    assert refine(refiner, laser(boxes, QUERY, seed=99), rows).confidence < 0.6


def test_each_beam_agrees_contradicts_or_is_unknown(tmp_path):
    refiner = refiner_of(tmp_path, walk(BARE))
    plan = floor_plan(refiner.database, 2, 0.1, refiner._fetch)
    score = partial(Beams.agreement, plan=plan, pose=np.zeros(3))
    on_wall, in_the_open, through_wall = (
        score(Beams(np.array([[1.0, y, 0]]), 10))[0] for y in (1.5, 0.7, 2.5)
    )
    assert (on_wall, in_the_open, through_wall) == (1, -2, -2)
    assert Beams(np.array([[1.0, 0, 0]]), 10).agreement(plan, np.array([0, 5.0, 0]))[0] == 0


def test_rough_poses_give_no_plan_and_the_frames_are_used(tmp_path):
    refiner = refiner_of(tmp_path, walk(FURNISHED, pose_error_m=0.5))
    assert floor_plan(refiner.database, 3, 0.1, refiner._fetch) is None
    found = refine(refiner, laser(FURNISHED, QUERY, seed=99), [3]).hypotheses
    stated = refiner.database.frames_at([3]).sensor_poses("lidar")[0]
    truth = stated @ np.linalg.inv(pose(1, 0)) @ QUERY
    assert error(found.T_world_sensor[0], truth)[0] < 0.15
