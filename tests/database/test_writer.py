"""What goes into a database comes out again, and what cannot go in is explained."""

import pickle
import shutil
import tempfile
import tracemalloc
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage import descriptor_file, segment
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable

ENCODER = {"fingerprint": "abc", "settings": {"name": "Straße", "size": [3, 4.5]}}


def make_frames(count):
    x, y = np.random.default_rng(0).uniform(0, 50, (2, count)) + 4e6
    halves = [["sun"] * (count // 2), ["rain"] * (count - count // 2)]
    weather = [pa.array(half, pa.string()).dictionary_encode() for half in halves]
    columns = {
        "image": [f"/drive/{row}.jpg" for row in range(count)],
        "x": x,
        "y": y,
        "timestamp_ns": np.arange(count) + 2**60,
        "weather": pa.chunked_array(weather),
    }
    return FrameTable(pa.table(columns), source="frames.csv", crs="EPSG:32617")


@given(
    skip=st.lists(st.booleans(), min_size=1, max_size=60).filter(lambda skip: not all(skip)),
    batch_size=st.integers(1, 20),
    bucket_rows=st.integers(1, 20),
)
def test_streamed_rows_keep_their_frames(skip, batch_size, bucket_rows):
    skip = np.array(skip)
    frames = make_frames(len(skip))
    descriptors = np.arange(2.0 * len(skip)).reshape(-1, 2)
    descriptors[skip] = np.nan
    with (
        tempfile.TemporaryDirectory() as path,
        mock.patch.object(descriptor_file, "_BUCKET_BYTES", 8 * bucket_rows),
        mock.patch.object(segment, "_FRAMES_PER_BATCH", 7),
        DatabaseWriter(path, frames, encoder=ENCODER) as writer,
    ):
        while writer.rows_done < len(frames):
            batch = slice(writer.rows_done, writer.rows_done + batch_size)
            writer.add(descriptors[batch][~skip[batch]], skip[batch])
        writer.finish().verify()

        database, kept = Database.open(path), frames.take(~skip)
        assert (len(database), database.dim, database.encoder) == (len(kept), 2, ENCODER)
        assert database.frames.crs == database.frames_at([0]).crs == "EPSG:32617"
        assert database.frames.columns.to_pylist() == kept.columns.to_pylist()
        np.testing.assert_array_equal(database.xy, kept.xy)
        hits = database.search(descriptors[~skip], near=kept.xy, radius_m=0)
        assert hits.indices[:, 0].tolist() == list(range(len(kept)))
        assert not hits.distances.any()
        rows = np.random.default_rng(0).integers(len(kept), size=9)
        assert database.frames_at(rows).columns.to_pylist() == kept.take(rows).columns.to_pylist()


def test_descriptors_are_never_all_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(descriptor_file, "_BUCKET_BYTES", 2**18)
    frames, batch = make_frames(4000), np.ones((50, 1024), np.float32)  # 16 MB in all
    tracemalloc.start()
    try:
        with DatabaseWriter(tmp_path, frames, encoder=None) as writer:
            while writer.rows_done < len(frames):
                writer.add(batch)
            database = writer.finish()
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 3e6
    pickled = pickle.dumps(database)
    assert len(pickled) < 1e4
    assert len(pickle.loads(pickled)) == 4000


def test_a_database_with_attachments_can_be_moved_and_read_only(tmp_path):
    with DatabaseWriter(tmp_path / "first", make_frames(1), encoder=None) as writer:
        writer.attach("encoder.ckpt").write_text("weights")
        (writer.attach("geometry") / "tiles").mkdir(parents=True)
        (writer.attach("geometry") / "tiles" / "0.bin").write_text("points")
        writer.attach("unused")
        with pytest.raises(UserError, match="plain name"):
            writer.attach("../encoder.ckpt")
        writer.add([[1.0]])
        writer.finish()
    moved = (tmp_path / "first").rename(tmp_path / "Karte März (1)")
    paths = [moved, *moved.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    database = Database.open(moved)
    database.verify()
    assert database.search([1]).indices.tolist() == [[0]]
    assert database.attachment("encoder.ckpt").read_text() == "weights"
    assert (database.attachment("geometry") / "tiles" / "0.bin").read_text() == "points"
    assert database.attachment("unused") is None
    assert [moved, *moved.rglob("*")] == paths
    for path in paths:
        path.chmod(0o755)


def test_descriptors_must_match_the_frames(tmp_path):
    with DatabaseWriter(tmp_path, make_frames(6), encoder=None) as writer:
        writer.add(np.zeros((1, 2)))
        with pytest.raises(UserError, match=r"no descriptor: row 1 \(/drive/1.jpg\).* and 2 more"):
            writer.finish()
        with pytest.raises(UserError, match="too many"):
            writer.add(np.zeros((6, 2)))
        with pytest.raises(UserError, match="3 dimensions"):
            writer.add(np.zeros((1, 3)))
        with pytest.raises(UserError, match=r"/drive/2.jpg\) is NaN"):
            writer.add([[0, 0], [0, np.nan]])
        with pytest.raises(UserError, match="boolean mask"):
            writer.add(np.zeros((2, 2)), skip=[0, 1])
        writer.add(np.zeros((5, 2)))
        assert len(writer.finish()) == 6
        with pytest.raises(UserError, match="closed"):
            writer.finish()


def test_skipping_every_frame_leaves_no_map(tmp_path):
    with DatabaseWriter(tmp_path, make_frames(1), encoder=None) as writer:
        writer.add(np.empty((0, 0)), skip=[True])
        with pytest.raises(UserError, match="every frame"):
            writer.finish()


@pytest.mark.parametrize("encoder", [{}, {"fingerprint": "a", "model": object()}])
def test_the_encoder_record_is_checked_before_any_work(tmp_path, encoder):
    with pytest.raises(UserError, match="encoder"):
        DatabaseWriter(tmp_path, make_frames(1), encoder=encoder)


@pytest.mark.parametrize(
    ("descriptors", "xy", "dtype", "message"),
    [
        (np.zeros((0, 2)), np.zeros((0, 2)), "float32", "empty"),
        (np.zeros((1, 0)), [[0, 0]], "float32", "no dimensions"),
        ([1, 2], [[0, 0]], "float32", "shape"),
        ([[1]], [[0, 0, 0]], "float32", "shape"),
        ([[1], [2]], [[0, 0]], "float32", "2 descriptors and 1 positions"),
        ([[1]], [[0, np.nan]], "float32", "no finite position for row 0"),
        ([[np.inf]], [[0, 0]], "float32", "infinite"),
        ([[1e5]], [[0, 0]], "float16", "too large for float16"),
        ([[1]], [[0, 0]], "int8", "choose from"),
    ],
)
def test_bad_arrays_are_explained_and_leave_nothing_in_the_way(
    tmp_path, descriptors, xy, dtype, message
):
    with pytest.raises(UserError, match=message):
        Database.from_arrays(tmp_path, descriptors, xy, dtype=dtype)
    Database.from_arrays(tmp_path, [[1]], [[0, 0]])


def test_the_free_space_must_hold_a_large_maps_codes_too(tmp_path, monkeypatch):
    descriptors, xy = np.zeros((200_000, 16), np.float32), np.zeros((200_000, 2))
    disk = SimpleNamespace(total=10**9, free=descriptors.nbytes + 10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    with pytest.raises(UserError, match=r"needs 0\.0184 GB more"):
        Database.from_arrays(tmp_path / "map", descriptors, xy)
