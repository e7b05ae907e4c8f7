import pickle

import numpy as np
import pytest

from pit30m_retrieval import Tracker, fuse
from tests.localization.roads import ORIGIN, ask, looks, map_of, seen, winding

LOOKS = looks(300)


def track(localizer, descriptors, fused=False):
    found, tracker = ask(localizer, descriptors), Tracker()
    alone = [found.one(row, "lidar", localizer.routes) for row in range(len(descriptors))]
    return alone, [tracker.update(fuse(None, one) if fused else one) for one in alone]


def share_within(estimates, truth, limit_m):
    return np.mean(np.linalg.norm([one.xy for one in estimates] - truth, axis=1) <= limit_m)


def test_following_by_hand(tmp_path):
    xy = np.array([[0, 0], [50, 50], [2, 0], [2, 0], [52, 50], [2, 2], [9e5, 0.0]])
    trips = ["a", "b", "a", "a", "b", "a", "a"]
    routes = map_of(tmp_path / "map", LOOKS[:7], xy, trips, rival_beyond_m=10).routes
    routes = pickle.loads(pickle.dumps(routes))
    here = np.full(3, 1 - 0.5j)
    arc_m, position, tangent = routes.follow(routes.join(here, here), np.array([0, 2, 4]))
    np.testing.assert_allclose(position, [1, 2 + 1j, 2 + 3j])
    np.testing.assert_allclose(tangent, [1, 1j, 1j])
    assert np.isnan(arc_m).tolist() == [False, False, True]
    assert np.isnan(routes.join(np.array([9e5 + 0j]), np.array([9e5 + 0j]))).all()


@pytest.mark.parametrize(
    ("spacing_m", "step", "fused"), [(2.4, 1, False), (60, -1, True), (200, 2, False)]
)
def test_it_helps_at_any_spacing_and_speed_in_either_direction(tmp_path, spacing_m, step, fused):
    xy, rows = winding(300, spacing_m), 120 + step * np.arange(80)
    alone, tracked = track(map_of(tmp_path / "map", LOOKS, xy), seen(LOOKS[rows], 3.3), fused)
    assert share_within(alone, xy[rows], 2.5 * spacing_m) < 0.6
    assert share_within(tracked[15:], xy[rows[15:]], 2.5 * spacing_m) > 0.85


def test_it_turns_onto_another_trip_at_a_junction(tmp_path):
    along = 50.0 * (np.arange(150) - 75)
    xy = ORIGIN + np.vstack([np.c_[along, 0 * along], np.c_[0 * along + 10, along]])
    localizer = map_of(tmp_path / "map", LOOKS, xy, ["east"] * 150 + ["north"] * 150)
    rows = np.r_[40:76, 224:190:-1]
    _, tracked = track(localizer, seen(LOOKS[rows], 2.8))
    assert share_within(tracked[38:], xy[rows[38:]], 125) > 0.85


def test_a_repeated_view_is_no_new_evidence(tmp_path):
    localizer = map_of(tmp_path / "map", LOOKS, winding(300, 20.0))
    alone, tracked = track(localizer, seen(np.repeat(looks(1, seed=8), 30, axis=0), 0.05))
    assert max(one.confidence for one in tracked) <= max(one.confidence for one in alone) + 0.05


def test_a_vehicle_that_stops_stays_where_it_is(tmp_path):
    xy, rows = winding(300, 20.0), np.r_[100:120, [120] * 40]
    descriptors = seen(LOOKS, 1.5)[rows]
    alone, tracked = track(map_of(tmp_path / "map", LOOKS, xy), descriptors)
    assert share_within(tracked[20:], xy[rows[20:]], 50) == 1
    assert tracked[-1].confidence >= alone[-1].confidence


def test_many_queries_to_one_map_frame_are_followed(tmp_path):
    xy, rows = winding(300, 20.0), 100 + np.arange(80) // 10
    alone, tracked = track(map_of(tmp_path / "map", LOOKS, xy), seen(LOOKS[rows], 2.5))
    assert share_within(alone, xy[rows], 50) < 0.8 < 0.95 < share_within(tracked, xy[rows], 50)
