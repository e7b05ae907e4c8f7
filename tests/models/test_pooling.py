import math

import pytest
import torch

from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.layers.pooling import NetVlad, build_pooling


@pytest.mark.parametrize(
    ("name", "expected"),
    [("average", [2, 1]), ("max", [3, 6]), ("gem", [12 ** (1 / 3), 72 ** (1 / 3)])],
)
def test_poolings_by_hand(name, expected):
    features = torch.tensor([[[1.0, 2, 3], [0, -3, 6]]])
    assert build_pooling(name, 2, 2)(features)[0].tolist() == pytest.approx(expected)


def test_netvlad_by_hand():
    pooling = NetVlad(2, 2)
    # Each feature gives three quarters of itself to the cluster of its own axis.
    pooling.assignment.data = torch.eye(2) * math.log(3)
    pooling.centres.data = torch.tensor([[0.0, 0], [1, 0]])
    first = torch.tensor([0.75, 0.25])
    second = torch.tensor([0.25 - 1, 0.75])
    expected = torch.stack([first / first.norm(), second / second.norm()], dim=1) / math.sqrt(2)
    torch.testing.assert_close(pooling(torch.tensor([[[2.0, 0], [0, 5]]]))[0], expected.flatten())


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("pooling", ["average", "max", "gem", "netvlad"])
def test_pooling_projection_and_normalisation_stay_in_float32_under_autocast(pooling, half):
    spec = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}
    encoder = new_encoder(spec | {"pooling": pooling, "clusters": 2, "descriptor_size": 8}, 0)
    features = torch.rand(2, 64, 50, generator=torch.Generator().manual_seed(0)).mul(6e4).to(half)
    with torch.autocast("cpu", dtype=half):
        descriptors = encoder.aggregate(features)
    torch.testing.assert_close(descriptors, encoder.aggregate(features.float()))
    torch.testing.assert_close(descriptors.norm(dim=1), torch.ones(2))
