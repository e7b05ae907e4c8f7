import numpy as np
import pytest

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.localization.retrieval import SearchSettings, retrieve

XY = np.array([[0.0, 0], [1, 0], [100, 0]]) + np.array([585_000.001, 4_477_000.001])


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return Database.from_arrays(tmp_path_factory.mktemp("map"), [[0.0], [2], [8]], XY)


@pytest.mark.parametrize("count", [1, 19, 20, 21])
def test_more_candidates_than_frames_in_batches_of_any_size(database, count):
    found = retrieve(database, "lidar", np.full((count, 1), 8.0), None, SearchSettings())
    assert (found.candidates == [2, 1, 0] + [-1] * 22).all()
    assert (found.distances[:, :3] == [0, 6, 8]).all() and (found.xy == XY[2]).all()


@pytest.mark.parametrize(
    ("when_empty", "outcome", "match"),
    [("miss", "empty_neighbourhood", -1), ("global", "global_fallback", 2)],
)
def test_an_empty_neighbourhood_has_a_counted_outcome(database, when_empty, outcome, match):
    fixes, search = np.array([XY[0], XY[0] + 50, [np.nan] * 2]), {"when_empty": when_empty}
    found = retrieve(database, "lidar", np.full((3, 1), 8.0), fixes, SearchSettings(**search))
    assert found.candidates[:, 0].tolist() == [1, match, match]
    assert (found.counts()["matched"], found.counts()[outcome]) == (1, 2)
    if when_empty == "miss":
        assert np.isnan(found.xy[1:]).all()
        assert not found.accepted[1:].any()
    else:
        assert (found.xy[1:] == XY[2]).all()
        searched = retrieve(database, "lidar", np.full((2, 1), 8.0), None, SearchSettings())
        assert found.confidence[1:] == pytest.approx(searched.confidence)


@pytest.mark.parametrize("candidates", [2, 40])
def test_hypotheses_hold_the_poses_of_each_querys_candidates(database, candidates):
    queries, search = np.array([[8.0], [0.0]]), SearchSettings(candidates=candidates)
    found = retrieve(database, "lidar", queries, None, search, with_hypotheses=True)
    assert (found.xy == XY[[2, 0]]).all()
    for hypotheses, rows in zip(found.hypotheses, ([2, 1, 0], [0, 1, 2]), strict=True):
        assert (hypotheses.T_world_sensor[:, :2, 3] == XY[rows[:candidates]]).all()
