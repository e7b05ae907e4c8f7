import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.models.encoder import UnusableReadingError, new_encoder
from pit30m_retrieval.models.preprocessing.polar_spectrum import PolarSpectrum


def walls(seed):
    rng = np.random.default_rng(seed)
    starts, spans = rng.uniform(-12, 12, (12, 1, 2)), rng.uniform(-5, 5, (12, 1, 2))
    xy = (starts + spans * rng.random((12, 100, 1))).reshape(-1, 2)
    return np.column_stack([xy, np.zeros((len(xy), 2))]).astype(np.float32)


def embed(encoder, *clouds):
    return encoder.embed(torch.stack([encoder.preprocess(points) for points in clouds]))


@given(st.floats(-np.pi, np.pi), st.floats(-2, 2))
def test_spectral_tells_a_moved_scan_from_another_place(yaw_rad, shift_m):
    moved = walls(0)
    moved[:, :3] = moved[:, :3] @ rotation_from_yaw(yaw_rad).T + [shift_m, 0, 0]
    here, again, elsewhere = embed(
        new_encoder({"encoder": "spectral"}, 0), walls(0), moved, walls(1)
    )
    assert np.linalg.norm(here - again) < 0.4 * np.linalg.norm(here - elsewhere)


@pytest.mark.parametrize("kind", ["spectral", "bev_invariant"])
@pytest.mark.parametrize("steps", [1, 7, 32])
def test_a_turn_by_whole_angle_steps_changes_nothing(kind, steps):
    encoder = new_encoder({"encoder": kind}, seed=0)
    polar = encoder.preprocess(walls(0))
    plain, turned = encoder.embed(torch.stack([polar, polar.roll(steps, dims=1)]))
    np.testing.assert_allclose(plain, turned, atol=1e-4)


def test_a_wall_along_x_has_its_spectrum_across_it():
    wall = np.zeros((400, 4), dtype=np.float32)
    wall[:, 0] = np.linspace(-10, 10, 400)
    assert PolarSpectrum(angles=64)(wall).mean(dim=0).argmax() == 32


def test_bare_ground_is_refused():
    ground = np.random.default_rng(0).uniform([-20, -20, -2, 0], [20, 20, -1.9, 1], (3000, 4))
    with pytest.raises(UnusableReadingError, match="off the ground"):
        PolarSpectrum()(ground.astype(np.float32))
