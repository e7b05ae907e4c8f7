import numpy as np
import pyarrow as pa
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames import splits
from pit30m_retrieval.frames.table import FrameTable


def table(split="", role="", count=0):
    """Each frame's x is its row."""
    labels = {name: text.split() for name, text in (("split", split), ("role", role)) if text}
    x = np.arange(count or len((split or role).split()), dtype=float)
    return FrameTable(pa.table({"x": x, "y": x, **labels}), "frames.csv")


def rows(*tables):
    return [frames.xy[:, 0].tolist() for frames in tables]


def parts(frames):
    return rows(frames.train, frames.val_map, frames.val_queries)


def test_without_roles_the_train_frames_are_the_map():
    frames = table("train test train val")
    assert rows(*splits.benchmark_frames(frames)) == [[0, 2], [1]]
    assert rows(*splits.benchmark_frames(frames, "val")) == [[0, 2], [3]]
    assert parts(splits.training_frames(frames)) == [[0, 2], [0, 2], [3]]


def test_with_roles_each_split_has_its_own_map():
    frames = table("train train val val test test", "map query query map map query")
    assert rows(*splits.benchmark_frames(frames)) == [[4], [5]]
    assert rows(*splits.benchmark_frames(frames, "train")) == [[0], [1]]
    assert parts(splits.training_frames(frames)) == [[0, 1], [3], [2]]


def test_a_plain_table_is_all_map_to_export_and_all_queries_to_localize():
    frames = table(count=3)
    assert rows(splits.map_frames(frames), splits.query_frames(frames)) == [[0, 1, 2]] * 2


@pytest.mark.parametrize(
    "frames",
    [table(count=20), table("train " * 20 + "test"), table(role="map " * 20 + "query")],
)
def test_without_a_val_split_frames_are_held_back_and_queries_stay_unseen(frames, caplog):
    kept = [row for row in range(20) if row not in (5, 15)]
    assert parts(splits.training_frames(frames)) == [kept, kept, [5, 15]]
    assert "optimistic" in caplog.text


@pytest.mark.parametrize(
    ("choose", "frames", "message"),
    [
        (splits.benchmark_frames, table(count=3), "does not tell queries from map"),
        (splits.benchmark_frames, table("train train"), "does not tell queries from map"),
        (splits.benchmark_frames, table(role="map map"), "no queries"),
        (splits.benchmark_frames, table("train test", "map query"), "each split needs its own map"),
        (splits.map_frames, table("test test"), "no row has split=train"),
        (splits.training_frames, table("test val"), "nothing to train on"),
        (splits.training_frames, table(count=1), "one training frame"),
        (lambda frames: splits.query_frames(frames, "val"), table("test"), r"it has test\)"),
    ],
)
def test_a_table_that_lacks_a_part_says_which(choose, frames, message):
    with pytest.raises(UserError, match=f"frames.csv.*{message}"):
        choose(frames)


def test_the_first_frame_without_a_position_is_named():
    frames = FrameTable(pa.table({"lidar": ["a", "b"], "x": [1.0, None], "y": [1.0, None]}))
    with pytest.raises(UserError, match="1 of 2 map frames have no position, first b"):
        splits.require_positions(frames, "map frames")
