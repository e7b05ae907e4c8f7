import pytest
import torch
from torch.nn import functional

from pit30m_retrieval.models.layers.sparse_layers import load_spconv

pytest.importorskip("spconv")


@pytest.fixture
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@pytest.mark.slow
def test_sparse_convolution_equals_the_dense_one_every_time(two_threads):
    spconv = load_spconv()
    torch.manual_seed(0)
    occupied = torch.rand(1, 24, 24, 24) < 0.25
    features = torch.randn(int(occupied.sum()), 16, requires_grad=True)
    indices = occupied.nonzero().int().contiguous()  # spconv ignores strides
    layer = spconv.SubMConv3d(16, 16, 3, bias=False)

    dense = torch.zeros(1, 24, 24, 24, 16).index_put((occupied,), features).permute(0, 4, 1, 2, 3)
    convolved = functional.conv3d(dense, layer.weight.permute(0, 4, 1, 2, 3), padding=1)
    expected = convolved.permute(0, 2, 3, 4, 1)[occupied]
    expected_gradients = torch.autograd.grad(expected.square().mean(), [features, layer.weight])

    for _ in range(20):
        voxels = spconv.SparseConvTensor(features, indices, [24] * 3, 1)
        found = layer(voxels).features
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
        gradients = torch.autograd.grad(found.square().mean(), [features, layer.weight])
        torch.testing.assert_close(gradients, expected_gradients, atol=1e-6, rtol=1e-3)
    assert torch.get_num_threads() == 2
