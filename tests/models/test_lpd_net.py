import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import entropy

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.preprocessing.local_shape import shape_features

SMALL = {"encoder": "lpd_net", "points": {"count": 100}, "feature_size": 16, "clusters": 4}


def shape_by_definition(xyz, point):
    order, options = cdist(xyz[[point]], xyz)[0].argsort(), []
    for size in range(20, 101, 10):
        near = xyz[order[:size]]
        _, singular, axes = np.linalg.svd(near - near.mean(axis=0))
        a, b, c = spread = singular**2 / size
        long, short = np.linalg.svd(np.cov(near[:, :2].T, bias=True), compute_uv=False)
        features = [c / sum(spread), np.cbrt(a * b * c) / sum(spread), (a - b) / a, entropy(spread)]
        features += [np.log(size / (a * b * c)), long + short, short / long]
        features += [np.ptp(near[:, 2]), near[:, 2].var(), abs(axes[2, 2])]
        options.append((entropy([a - b, b - c, c]), features))
    return min(options)[1]


def test_shape_features_equal_their_definitions():
    xyz = np.random.default_rng(0).normal(size=(300, 3)) * [1, 0.5, 0.2]
    expected = [shape_by_definition(xyz, point) for point in range(12)]
    np.testing.assert_allclose(shape_features(xyz)[:12], expected, rtol=1e-7)


def test_a_wall_of_repeated_points_has_finite_features():
    wall = np.random.default_rng(0).uniform(-1, 1, (16, 4)).astype(np.float32) * [0, 1, 1, 0]
    inputs = new_encoder(SMALL, 0).preprocess(wall.astype(np.float32))
    assert inputs.shape == (100, 13) and 0 <= inputs[:, 3:].min() <= inputs[:, 3:].max() <= 1


@torch.no_grad()
def test_the_graphs_equal_a_loop_over_each_points_neighbours(monkeypatch):
    monkeypatch.setattr("pit30m_retrieval.models.encoders.lpd_net._POINTS_AT_ONCE", 30)
    net = new_encoder(SMALL | {"neighbours": 5}, 0).double().eval()
    net.head.float()
    cloud = torch.rand(100, 13, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def neighbours(points):
        return cdist(points, points).argsort(axis=1)[:, :5]

    stem = net.stem(cloud)  # the T-Net starts as the identity
    edges = [
        torch.cat([own.expand(5, -1), stem[near] - own], dim=1)
        for own, near in zip(stem, neighbours(stem), strict=True)
    ]
    first = torch.stack([net.feature_graph(own).amax(dim=0) for own in edges])
    second = [net.spatial_graph(first[near]).amax(dim=0) for near in neighbours(cloud[:, :3])]
    fused = net.fusion(torch.stack(second))
    expected = net.head((fused / fused.norm(dim=1, keepdim=True))[None])
    torch.testing.assert_close(net(cloud[None]), expected, atol=1e-5, rtol=0)


def test_every_weight_gets_a_gradient_as_several_processes_need():
    net = new_encoder(SMALL, 0)
    net(torch.rand(2, 100, 13))[:, 0].sum().backward()
    assert [name for name, weight in net.named_parameters() if weight.grad is None] == []


def test_too_few_points_for_a_neighbourhood_are_refused():
    with pytest.raises(UserError, match="at least 100"):
        new_encoder(SMALL | {"points": {"count": 99}}, 0)
