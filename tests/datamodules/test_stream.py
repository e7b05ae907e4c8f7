from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import torch

from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.datamodule import FrameDataModule
from pit30m_retrieval.datamodules.encoding import encode_batches, encode_frames, frame_sampler
from pit30m_retrieval.datamodules.stream import FrameDataset, FrameRequest, LoaderSettings
from pit30m_retrieval.datamodules.tuples import TupleRules, TupleSource
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table, read_table
from pit30m_retrieval.models.encoder import new_encoder

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

CNN = {"backbone": "resnet10", "stages": 1}
GRID = {"length_m": 32, "width_m": 32, "pixels_per_m": 1, "z_min_m": -3, "z_max_m": 3, "slices": 2}
SPECS = {
    "image": CNN | {"encoder": "image_cnn", "image_size": [32, 32]},
    "lidar": CNN | {"encoder": "bev_cnn", "grid": GRID},
}


@pytest.fixture(scope="module")
def frames(tiny_city):
    return read_table(tiny_city)


@pytest.fixture
def encoder():
    return new_encoder(SPECS["lidar"], 0)


def datamodule(frames, encoder, workers):
    source = TupleSource(frames, TupleRules(per_batch=2))
    loader = LoaderSettings(batch_size=50, workers=workers)
    data = FrameDataModule(frames, encoder, source, loader, Augmentation(yaw_deg=20, colour=0.3))
    data.batches = range(3)
    return data


@pytest.mark.parametrize("sensor", ["image", "lidar"])
def test_workers_stream_frames_in_order_with_exact_metadata(frames, sensor):
    encoder = new_encoder(SPECS[sensor], 0)
    batches = list(datamodule(frames, encoder, 2).predict_dataloader())
    assert [len(batch.inputs) for batch in batches] == [50, 50, 20]
    assert pa.concat_tables(batch.frames.columns for batch in batches).equals(frames.columns)
    expected = encoder.preprocess(load_reading(frames.row(57), sensor))
    assert torch.equal(batches[1].inputs[7], expected)


def test_workers_change_no_training_batch(frames, encoder):
    alone, helped = (list(datamodule(frames, encoder, n).train_dataloader()) for n in (0, 2))
    assert len(alone) == 3
    for one, other in zip(alone, helped, strict=True):
        assert torch.equal(one.inputs, other.inputs)
    plain = FrameDataset(frames, encoder)[FrameRequest(alone[0].rows)]
    assert not torch.equal(plain.inputs, alone[0].inputs)


@pytest.fixture
def damaged(frames, tmp_path):
    """Two sound sweeps, and between them a whole batch of bad ones."""
    (tmp_path / "empty.bin").touch()
    np.full((9, 4), np.nan, np.float32).tofile(tmp_path / "nan.bin")
    np.full((9, 4), 90, np.float32).tofile(tmp_path / "far.bin")
    first, last = (frames.row(row)["lidar"] for row in (0, 9))
    files = [first, "far.bin", "missing.bin", "empty.bin", "nan.bin", None, last]
    return make_table({"lidar": files}, "frames.csv", tmp_path)


@pytest.mark.parametrize("workers", [0, 1])
def test_an_unreadable_frame_stops_the_run_with_one_line(damaged, encoder, workers):
    with pytest.raises(UserError, match=r"^\S*far\.bin: .*on_unreadable=skip[^\n]*$"):
        encode_frames(encoder, damaged, LoaderSettings(workers=workers), "")


def test_skipped_frames_are_named_and_shift_no_other(damaged, frames, encoder, caplog):
    loader = LoaderSettings(batch_size=2, workers=1, on_unreadable="skip")
    encoded = encode_frames(encoder, damaged, loader, "")
    sound = encode_frames(encoder, frames.take(np.array([0, 9])), LoaderSettings(workers=0), "")
    assert np.flatnonzero(encoded.readable).tolist() == [0, 6]
    np.testing.assert_allclose(encoded.descriptors, sound.descriptors, atol=1e-6)
    assert all(f"{name}.bin" in caplog.text for name in ("far", "missing", "empty", "nan"))


def test_descriptors_arrive_before_later_frames_are_read(damaged, encoder):
    batches = encode_batches(encoder, damaged, LoaderSettings(batch_size=1, workers=0), "")
    assert next(batches).descriptors.shape == (1, 64)
    with pytest.raises(UserError, match=r"far\.bin"):
        next(batches)


def test_a_table_with_nothing_readable_is_refused(damaged, encoder):
    bad, loader = damaged.take(np.arange(1, 6)), LoaderSettings(workers=0, on_unreadable="skip")
    with pytest.raises(UserError, match="none of the 5 frames"):
        encode_frames(encoder, bad, loader, "")
    with pytest.raises(UserError, match="none of 3 frames"):
        list(frame_sampler(encoder, bad, loader, 0)(3))


def test_a_missing_extra_in_a_worker_is_one_line_and_never_skipped(frames, encoder):
    encoder.preprocess = lambda _: import_extra("no_such_module", "clouds")
    with pytest.raises(UserError, match=r"^this needs no_such_module[^\n]*$"):
        encode_frames(encoder, frames, LoaderSettings(workers=1, on_unreadable="skip"), "")


def test_a_table_in_many_chunks_is_joined_once_and_not_for_each_batch(frames, encoder):
    chunked = replace(frames, columns=pa.Table.from_batches(frames.columns.to_batches(10)))
    columns = FrameDataset(chunked, encoder).frames.columns
    assert columns.equals(frames.columns) and columns["lidar"].num_chunks == 1


def test_metadata_in_nanoseconds_streams(frames, encoder):
    logged = pa.array([1_600_000_000_123_456_789], pa.timestamp("ns"))
    table = make_table({"lidar": [frames.row(0)["lidar"]], "logged": logged}, "frames.parquet")
    assert FrameDataset(table, encoder)[FrameRequest(np.arange(1))].readable.all()
