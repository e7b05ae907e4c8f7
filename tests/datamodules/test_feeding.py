"""The loader's quick paths give what the plain ones do."""

import io
import pickle

import lz4.frame
import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pit30m_retrieval.datamodules import stream
from pit30m_retrieval.datamodules.augment import Augmentation
from pit30m_retrieval.datamodules.stream import FrameDataset, FrameRequest
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.sensors.images import decode_image
from pit30m_retrieval.frames.sensors.pit30m_clouds import parse_pit30m
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.preprocessing.point_sets import PointSet

CNN = {"backbone": "resnet10", "stages": 1}
IMAGE = CNN | {"encoder": "image_cnn", "image_size": [40, 64]}
GRID = {"length_m": 200, "width_m": 125, "pixels_per_m": 1, "z_min_m": -2, "z_max_m": 1}


def photograph(size=(320, 200)):
    blocks = np.random.default_rng(0).integers(256, size=(5, 8, 3), dtype=np.uint8)
    return Image.fromarray(blocks).resize(size, Image.Resampling.BICUBIC)


def test_grids_travel_sparse_and_arrive_as_preprocess_makes_them(tiny_city):
    encoder = new_encoder(CNN | {"encoder": "bev_cnn", "grid": GRID | {"slices": 8}}, 0)
    frames, rows = read_table(tiny_city), [3, 50, 3, 7]
    sent = pickle.dumps(FrameDataset(frames, encoder)[FrameRequest(np.array(rows))])
    grids = [encoder.preprocess(load_reading(frames.row(row), "lidar")) for row in rows]
    assert torch.equal(pickle.loads(sent).inputs, torch.stack(grids))
    assert len(sent) < torch.stack(grids).nbytes / 20


@given(st.integers(0, 1000), st.sampled_from([0.5, 30.0]), st.sampled_from(["f4", "f8"]))
def test_a_point_set_is_that_of_plain_numpy(seed, reach, dtype):
    points = (np.random.default_rng(seed).uniform(-1, 1, (800, 4)) ** 3 * reach).astype(dtype)
    xyz, voxel = points[:, :3], 0.002
    if reach > 1.5:
        xyz = xyz[np.square(xyz).sum(axis=1) < 400] / np.float32(20)
    while len(xyz) > 100:
        cells = np.floor((xyz.astype(float) + 1.5) / voxel)
        if len(first := np.sort(np.unique(cells, axis=0, return_index=True)[1])) < 100:
            break
        xyz, voxel = xyz[first], voxel * 1.25
    found = PointSet(count=100, range_m=20, ground_tolerance_m=None)(points)
    np.testing.assert_array_equal(found, xyz[np.random.default_rng(0).permutation(len(xyz))[:100]])


@pytest.mark.parametrize(
    ("reduced", "crop_share", "decoded"), [(None, 0, 200), (True, 0, 50), (True, 0.5, 100)]
)
def test_a_jpeg_is_reduced_only_for_an_encoder_that_says_so(
    reduced, crop_share, decoded, tmp_path, monkeypatch
):
    photograph().save(file := tmp_path / "0.jpg", quality=95)
    heights = []
    monkeypatch.setattr(stream, "why_blank", lambda _, image: heights.append(len(image)))
    frames = FrameTable(pa.table({"image": [str(file)], "x": [0.0], "y": [0.0]}))
    encoder = new_encoder(IMAGE | {"reduced_decoding": reduced}, 0)
    batch = FrameDataset(frames, encoder, Augmentation(crop_share=crop_share))[
        FrameRequest(np.array([0]))
    ]
    by_pillow = Image.open(file).resize((64, 40), Image.Resampling.BILINEAR, reducing_gap=2.0)
    gap = np.abs(batch.inputs[0].permute(1, 2, 0).numpy() - np.asarray(by_pillow, float)).mean()
    assert heights == [decoded]
    assert gap < 2 if reduced else gap == 0


def test_reduced_decoding_changes_the_fingerprint_only_when_it_is_on():
    without, off, on = (
        fingerprint(new_encoder(IMAGE | setting, 0))
        for setting in ({}, {"reduced_decoding": False}, {"reduced_decoding": True})
    )
    assert without == off != on


@pytest.mark.parametrize("options", [{"quality": 70}, {"lossless": True}])
def test_a_webp_has_pillows_pixels_and_a_cut_one_is_refused(options, capfd):
    photograph((321, 199)).save(file := io.BytesIO(), "WEBP", **options)
    np.testing.assert_array_equal(decode_image(file.getvalue())[0], Image.open(file))
    with pytest.raises(UserError):
        decode_image(file.getvalue()[:-200])
    assert not capfd.readouterr().err


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("frames", [1, 2])
def test_a_sweep_is_unpacked_whole_however_it_was_packed(spread, frames):
    xyz = 1 + spread * np.random.default_rng(0).random((5000, 3), dtype=np.float32)
    np.savez(archive := io.BytesIO(), points_H_sensor=xyz, intensity=np.zeros(5000, "u1"))
    parts = np.array_split(np.frombuffer(archive.getvalue(), "u1"), frames)
    content = b"".join(lz4.frame.compress(part.tobytes()) for part in parts)
    np.testing.assert_array_equal(parse_pit30m(content)[:, :3], xyz)
