import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial import KDTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import training_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.training.settings import ValidationSettings
from pit30m_retrieval.training.validation import whole_stretches


def road(count, rng):
    return FrameTable(pa.table({"x": rng.uniform(0, 40_000, count), "y": rng.uniform(0, 3, count)}))


def test_a_vague_descriptor_scores_on_the_cut_map_as_on_the_whole():
    rng = np.random.default_rng(0)
    whole, all_queries = road(800_000, rng), road(5000, rng)
    cut, rows = whole_stretches(whole, all_queries, ValidationSettings(), reach_m=10)
    queries = all_queries.take(rows)
    guesses = queries.xy + rng.normal(0, 1, (len(queries), 2))
    answers = [frames.xy[KDTree(frames.xy).query(guesses)[1]] for frames in (whole, cut)]
    assert len(cut) == 50_000 and len(queries) > 100
    np.testing.assert_array_equal(*answers)


def test_a_stretch_above_the_limit_keeps_its_nearest_frames():
    frames = FrameTable(pa.table({"x": np.arange(10.0), "y": np.zeros(10)}))
    limits = ValidationSettings(max_map_frames=3)
    cut, _ = whole_stretches(frames, frames.take(np.array([5])), limits, reach_m=10)
    assert cut.xy[:, 0].tolist() == [4, 5, 6]


def test_whole_trips_can_be_held_back():
    trips = np.repeat([f"run {number}" for number in range(20)], 3)
    table = FrameTable(pa.table({"x": np.arange(60.0), "trip": trips}))
    frames = training_frames(table, "trips")
    assert frames.val_queries.columns["trip"].to_pylist() == ["run 5"] * 3 + ["run 15"] * 3
    assert len(frames.train) == 54
    with pytest.raises(UserError, match="one training trip"):
        training_frames(table.take(np.arange(3)), "trips")
