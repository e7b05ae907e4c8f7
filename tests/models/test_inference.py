import numpy as np
import pytest
import torch

from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.deployment import inference
from pit30m_retrieval.models.encoder import new_encoder

IMAGE = {"encoder": "image_cnn", "stages": 2, "image_size": [64, 72]}
POINTS = {"feature_size": 16, "descriptor_size": 8, "points": {"count": 600}}


@pytest.mark.parametrize(
    "spec",
    [
        IMAGE | {"backbone": "resnet10", "pooling": "netvlad", "clusters": 4},
        POINTS | {"encoder": "pointnetvlad", "clusters": 4},
    ],
)
def test_steps_change_neither_the_descriptors_nor_the_encoder(spec, monkeypatch):
    monkeypatch.setattr(inference, "_PIXELS_PER_STEP", 1)
    monkeypatch.setattr(inference, "_POINTS_PER_STEP", 1)
    encoder = new_encoder(spec, 0)
    torch.manual_seed(0)
    with torch.no_grad():  # as if trained: a fresh batch norm or T-Net is the identity
        for name, tensor in encoder.state_dict().items():
            if tensor.is_floating_point():
                tensor += (0.2 if tensor.ndim == 1 else 0.02) * torch.randn(tensor.shape)
            if name.endswith("running_var"):
                tensor.uniform_(0.5, 2)
    inputs = torch.rand(3, 600, 3) * torch.rand(3, 1, 3)
    if encoder.sensor == "image":
        inputs = (torch.rand(3, 3, 64, 72) * torch.rand(3, 3, 1, 1) * 255).to(torch.uint8)
    before, layers, threads = fingerprint(encoder), repr(encoder), torch.get_num_threads()
    expected = encoder.embed(inputs)
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            np.testing.assert_allclose(inference.in_steps(encoder)(inputs), expected, atol=1e-5)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert np.abs(expected[0] - expected[1]).max() > 1e-4
    assert (fingerprint(encoder), repr(encoder), encoder.training) == (before, layers, True)
