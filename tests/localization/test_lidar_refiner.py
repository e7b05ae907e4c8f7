"""`refine=lidar` over a map: re-ranking, acceptance, and maps that know less of their poses."""

import json
import shutil

import numpy as np
import pytest

from pit30m_retrieval import Database, Localizer, export_map
from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.map.map_encoder import encoder_of
from pit30m_retrieval.localization.refinement.choice import (
    build_refiner,
    keep_geometry,
    kept_refinement,
)
from pit30m_retrieval.localization.retrieval import SearchSettings
from tests.localization import lidar_scenes as scenes
from tests.localization.lidar_maps import LIDAR, UTM, along, as_database, make_map, refine
from tests.localization.lidar_scenes import error, pose, sweep

STREET = scenes.street(seed=0)
QUERY = pose(3, -1, 172, 2, -1)


@pytest.fixture(scope="module")
def frames():
    """Rows 0 and 1 are other streets. Rows 2 to 5 are the query's, 8 m apart."""
    others = [along(scenes.street(seed), [0], placed_at=500 * seed)[0] for seed in (1, 2)]
    return others + along(STREET, [-8, 0, 8, 16], pitch_deg=10)


@pytest.fixture(scope="module")
def refiner(frames, tmp_path_factory):
    return build_refiner(LIDAR, make_map(tmp_path_factory.mktemp("street"), frames))


@pytest.fixture(scope="module")
def query():
    return sweep(STREET, QUERY, seed=9)


def test_the_right_place_wins_from_behind(refiner, query):
    verdict = refine(refiner, query)
    found = verdict.hypotheses
    assert verdict.accepted
    assert found.rows[0] == 3
    assert sorted(found.rows) == list(range(6))
    assert np.less(error(found.T_world_sensor[0], UTM @ QUERY), (0.03, 0.2)).all()
    assert found.registered[0] and found.sigma_m[0] < 0.3
    assert found.support[0] > 0.5 > 0.2 > found.support[found.rows < 2].max()


@pytest.mark.parametrize("rows", [[0], [0, 1]])
def test_a_query_off_the_map_is_rejected(refiner, query, rows):
    assert not refine(refiner, query, rows).accepted


def test_the_settings_bound_the_search_and_the_acceptance(refiner, query):
    hurried = build_refiner({**LIDAR, "max_searches": 2}, refiner.database)
    assert not refine(hurried, query).accepted
    strict = build_refiner({**LIDAR, "min_confidence": 1}, refiner.database)
    assert not refine(strict, query).accepted


def test_a_twin_far_down_the_list_rejects(frames, query, tmp_path):
    twin = along(STREET, [1], placed_at=-700)
    refiner = build_refiner(LIDAR, make_map(tmp_path, frames + twin))
    assert refine(refiner, query, [3, 4, 2, 5, 0, 1]).accepted
    verdict = refine(refiner, query, [3, 4, 2, 5, 0, 1, 6])
    assert not verdict.accepted
    assert verdict.hypotheses.support[verdict.hypotheses.rows == 6] > 0.5


def test_a_corridor_is_rejected_and_its_pose_is_vague(tmp_path):
    boxes = scenes.corridor(8)
    refiner = build_refiner(LIDAR, make_map(tmp_path, along(boxes, [0, 5, 10])))
    verdict = refine(refiner, sweep(boxes, pose(2, 0), seed=9))
    assert not verdict.accepted
    assert verdict.hypotheses.support[0] > 0.8
    across_m, along_m = np.sqrt(np.linalg.eigvalsh(verdict.hypotheses.covariance[0, :2, :2]))
    assert along_m > 1.5 > 0.3 > across_m


@pytest.mark.parametrize("spacing_m", [2, 5, 8])
def test_a_row_of_like_pillars_is_rejected(tmp_path, spacing_m):
    boxes = scenes.colonnade()
    refiner = build_refiner(LIDAR, make_map(tmp_path, along(boxes, np.arange(5) * spacing_m)))
    for x in (0.2, 3, 7):
        assert not refine(refiner, sweep(boxes, pose(x, 0.3), seed=9)).accepted


@pytest.mark.parametrize("orientation", ["yaw", None])
def test_a_map_with_less_orientation_still_gives_a_pose(frames, query, tmp_path, orientation):
    verdict = refine(build_refiner(LIDAR, make_map(tmp_path, frames, orientation)), query)
    metres, degrees = error(verdict.hypotheses.T_world_sensor[0], UTM @ QUERY)
    assert verdict.accepted
    assert metres < 0.1
    assert degrees < 1


def test_a_lone_frame_without_orientation_is_only_ranked(frames, query, tmp_path):
    verdict = refine(
        build_refiner(LIDAR, make_map(tmp_path, frames[:2] + frames[3:4], None)), query
    )
    found = verdict.hypotheses
    assert verdict.accepted
    assert found.rows[0] == 2
    assert not found.registered.any()
    assert found.xy[0] == pytest.approx(UTM[:2, 3], abs=1e-6)


def test_a_far_frame_without_orientation_is_not_taken_for_the_place(frames, query, tmp_path):
    refiner = build_refiner(LIDAR, make_map(tmp_path, frames[2:3], None))
    verdict = refine(refiner, query)
    assert verdict.hypotheses.support[0] > 0.2
    assert not verdict.accepted


def test_a_steeply_mounted_sensor_is_levelled_by_the_maps_poses(tmp_path):
    def steep(T, seed):
        return sweep(STREET, T, seed, beams=48, fan_deg=(-45, 45))

    mapped, T = pose(0, 0, 0, 40), pose(3, 1, 180, 40)
    refiner = build_refiner(LIDAR, make_map(tmp_path, [(steep(mapped, 0), mapped)]))
    verdict = refine(refiner, steep(T, 1))
    assert verdict.accepted
    assert error(verdict.hypotheses.T_world_sensor[0], UTM @ T)[0] < 0.05


@pytest.mark.parametrize("count", [0, 3, 5000])
def test_a_query_with_nothing_to_match_keeps_the_retrieved_order(refiner, count):
    verdict = refine(refiner, sweep(scenes.floor(), QUERY)[:count], [4, 0, 2])
    assert (verdict.confidence, verdict.accepted) == (0, False)
    assert verdict.hypotheses.rows.tolist() == [4, 0, 2]
    assert not verdict.hypotheses.registered.any()


def test_a_map_frame_of_bare_ground_is_passed_over(frames, query, tmp_path):
    bare = sweep(scenes.floor(), QUERY), QUERY
    refiner = build_refiner(LIDAR, make_map(tmp_path, [bare, frames[3]]))
    assert not refine(refiner, query, [0]).accepted
    assert refine(refiner, query).hypotheses.rows.tolist() == [1, 0]


@pytest.mark.parametrize("orientation", ["quaternion", None])
def test_stored_geometry_gives_the_same_answer(frames, query, tmp_path, orientation):
    database = make_map(tmp_path, frames, orientation)
    on_demand = refine(build_refiner(LIDAR, database), query)
    database = keep_geometry(LIDAR, database)
    shutil.rmtree(tmp_path / "scans")
    stored = refine(build_refiner(LIDAR, database), query)
    assert stored.confidence == on_demand.confidence
    for name, values in vars(stored.hypotheses).items():
        np.testing.assert_array_equal(values, getattr(on_demand.hypotheses, name))


@pytest.mark.slow
@pytest.mark.parametrize("table", ["kitti_bev/06.csv", "nclt_scans/frames.csv"])
def test_given_candidates_real_revisits_win_and_other_places_are_rejected(
    real_data, tmp_path, table
):
    """The candidates come from the truth. test_real_results.py starts from retrieval."""
    mapped, queries = benchmark_frames(read_table(real_data / table), "test")
    refiner = build_refiner(LIDAR, as_database(tmp_path, mapped))
    errors_m, accepted = [], []
    for index in range(10, len(queries) - 40, len(queries) // 10):
        points = load_reading(queries.row(index), "lidar")
        apart_m = np.linalg.norm(mapped.xy - queries.xy[index], axis=1)
        elsewhere = np.flatnonzero(apart_m > 80)[::130]
        assert not refine(refiner, points, elsewhere).accepted
        if apart_m.min() < 3:
            verdict = refine(refiner, points, [*elsewhere, *apart_m.argsort()[[5, 2, 0]]])
            accepted.append(verdict.accepted)
            errors_m.append(np.linalg.norm(verdict.hypotheses.xy[0] - queries.xy[index]))
    assert sum(accepted) >= max(6, len(accepted) - 1)
    assert np.median(errors_m) < 0.1
    assert max(errors_m) < 0.5


def test_a_map_of_the_first_release_gets_todays_threshold(frames, tmp_path):
    database = make_map(tmp_path, frames)
    for kept, expected in ((0.5, None), (0.7, 0.7)):
        with add_attachment(database, "refine-lidar.json") as path:
            path.write_text(json.dumps({"min_confidence": kept, "max_searches": 16}))
        database = Database.open(database.path)
        assert kept_refinement(database, "lidar").get("min_confidence") == expected


def test_a_tilted_query_is_retrieved_again_upright(tmp_path):
    streets = [along(scenes.street(seed), [0], placed_at=500 * seed)[0] for seed in range(12)]
    frames = make_map(tmp_path, streets).frames
    database = export_map(frames, tmp_path / "spectral", model="spectral", check_map=False)
    search = SearchSettings(candidates=1)
    localizer = Localizer(database, encoder_of(database), search, build_refiner(LIDAR, database))
    tilt = pose(0, 0, roll_deg=40, z=0)
    for seed in range(4):
        level = sweep(scenes.street(seed), pose(1, 0, 20), seed=9)[:, :3]
        estimate = localizer.localize(points=level @ tilt[:3, :3])
        assert estimate.accepted and estimate.match_index == seed
