"""What every encoder promises, checked on each model of conf/ at its smoke size."""

import pickle

import numpy as np
import pytest
import torch

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.models.checkpoint import load_encoder, save_checkpoint
from pit30m_retrieval.models.encoder import UnusableReadingError, new_encoder

NEED_A_USERS_NETWORK = {"module", "megaloc", "netvlad_oob"}
MODELS = sorted({path.stem for path in CONF_DIR.glob("model/[!_]*.yaml")} - NEED_A_USERS_NETWORK)


@pytest.mark.filterwarnings("ignore:a sweep fills")
@pytest.mark.parametrize("model", MODELS)
def test_a_descriptor_depends_on_its_reading_and_the_checkpoint_alone(model, tiny_city, tmp_path):
    encoder = new_encoder(compose("train", ["experiment=smoke", f"model={model}"])["model"], 0)
    frames = read_table(tiny_city)
    readings = [load_reading(frames.row(row), encoder.sensor) for row in range(0, 120, 15)]
    if encoder.sensor == "image":  # large enough for keypoints
        readings = [reading.repeat(3, axis=0).repeat(3, axis=1) for reading in readings]
    inputs = torch.stack([encoder.preprocess(reading) for reading in readings])
    encoder.fit_start(lambda count: iter([inputs]))
    encoder.train()

    together = encoder.embed(inputs[:3])
    assert encoder.training and together.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(together, axis=1), 1, atol=1e-5)
    assert np.abs(together[0] - together[1]).max() > 1e-4
    np.testing.assert_allclose(encoder.embed(inputs[[2, 5, 0]])[::2], together[::-2], atol=1e-5)

    save_checkpoint(tmp_path / "best.ckpt", encoder)
    loaded = load_encoder(tmp_path / "best.ckpt")
    preprocess = pickle.loads(pickle.dumps(loaded.preprocess))  # as a loader's worker gets it
    alone = loaded.embed(preprocess(readings[1])[None])
    np.testing.assert_allclose(alone[0], together[1], atol=1e-5)

    if encoder.sensor == "lidar":
        ground = readings[0] * np.float32([1, 1, 0, 0]) - np.float32([0, 0, 2, 0])
        for degenerate in (ground[:0], ground[:1], np.zeros_like(ground), ground):
            try:
                descriptor = loaded.embed(preprocess(degenerate)[None])
            except UnusableReadingError:
                continue
            assert len(degenerate) and np.isfinite(descriptor).all()
