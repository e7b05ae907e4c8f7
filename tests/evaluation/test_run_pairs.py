from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import evaluate
from pit30m_retrieval.datamodules.encoding import EncodedBatch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.run_pairs import run_pair_frames, score_run_pairs
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.models.encoder import new_encoder


def score(x, trips, descriptors):
    frames = np.column_stack([x, np.zeros(len(x))]), np.array(list(trips)), np.c_[descriptors]
    return score_run_pairs(*frames, *frames)


def test_pairs_weigh_the_same_and_uncovered_queries_do_not_count():
    # a finds both its places in b. Of b, one is wrong, two are right and one is off a's map.
    scores = score([0, 100, 25, 100, 100, 500], "aabbbb", [0.0, 1, 0, 1, 0.2, 5])
    assert [pair["queries"] for pair in scores["pairs"]] == [3, 2]
    assert scores["average_recall_at_1"] == pytest.approx((200 / 3 + 100) / 2)
    assert scores["average_recall_curve"][1:] == [100] * 24


def test_an_unreadable_frame_is_a_miss_and_is_never_found():
    scores = score([0, 100, 0, 100], "aabb", [0, 1, np.nan, 1])
    assert scores["average_recall_curve"] == [50] * 25


@given(st.integers(0, 1000))
def test_scores_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    trips = np.repeat([0, 1, 2], [40, 250, 350])
    xy = rng.uniform(0, 400, (len(trips), 2))
    descriptors, asked = xy + rng.normal(0, 15, xy.shape), rng.random(len(trips)) < 0.2
    recalls = []
    for map_trip, query_trip in permutations(range(3), 2):
        stored, queries = trips == map_trip, asked & (trips == query_trip)
        near = np.linalg.norm(xy[queries, None] - xy[stored], axis=2) <= 25
        order = np.linalg.norm(descriptors[queries, None] - descriptors[stored], axis=2).argsort()
        hits = np.take_along_axis(near, order, axis=1)[near.any(axis=1)]
        if len(hits):  # halves round to even: 250 frames give 2, and 350 give 4
            recalls.append([hits[:, :n].any(axis=1).mean() for n in (1, [1, 2, 4][map_trip])])
    scores = score_run_pairs(xy, trips, descriptors, xy[asked], trips[asked], descriptors[asked])
    ours = scores["average_recall_at_1"], scores["average_recall_at_1_percent"]
    assert ours == pytest.approx(100 * np.mean(recalls, axis=0))


def test_any_table_with_trips_can_be_compared():
    columns = {"lidar": ["0", "1", "2"], "x": [0, 1, 2], "y": [0, 0, 0], "trip": list("abc")}
    assert run_pair_frames(make_table(columns, "t"))[1].tolist() == [True] * 3
    roles = make_table(columns | {"role": ["query", "map", "query"]}, "t")
    frames, is_query = run_pair_frames(roles)
    assert frames.take(is_query).columns["trip"].to_pylist() == ["a", "c"]
    with pytest.raises(UserError, match="two trips"):
        run_pair_frames(make_table(columns | {"trip": list("aaa")}, "t"))


@pytest.mark.parametrize(("dtype", "recall"), [("float32", 100), ("float16", 50)])
def test_the_maps_are_rounded_to_their_dtype(dtype, recall, monkeypatch):
    """float16 rounds both places' descriptors to 1, so every query gets the same answer."""
    descriptors = np.float32([[1.0001], [1.0002]] * 2)
    encoded = EncodedBatch(np.arange(4), np.ones(4, bool), descriptors)
    monkeypatch.setattr("pit30m_retrieval.evaluation.run_pairs.encode_frames", lambda *_: encoded)
    columns = {"lidar": [*"wxyz"], "x": [0, 100] * 2, "y": [0] * 4, "trip": [*"aabb"]}
    table = make_table(columns | {"role": ["map", "map", "query", "query"]}, "two runs")
    encoder = new_encoder({"encoder": "spectral"}, 0)
    result = evaluate(table, checkpoint=encoder, protocol="run_pairs", dtype=dtype)
    assert result.metrics["run_pairs"]["average_recall_at_1"] == recall
