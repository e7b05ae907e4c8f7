import pytest
import torch

from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.models.encoder import new_encoder


def embed(grids, layout_weight):
    small = {"backbone": "resnet10", "stages": 1, "layout_weight": layout_weight}
    with torch.no_grad():
        return new_encoder(compose("eval", ["model=bev_resnet50"])["model"] | small, seed=0).eval()(
            grids
        )


def test_the_layout_tells_where_a_thing_is_and_pooling_does_not():
    grids = torch.zeros(2, 16, 128, 128)
    grids[0, :, 40:48, 40:48] = grids[1, :, 72:80, 72:80] = 1
    pooled, placed = embed(grids, None), embed(grids, 0.5)
    assert torch.dist(*pooled) < 1e-4 and torch.dist(*placed) > 0.1
    size = pooled.shape[1]
    assert placed.shape[1] == (1 + 4 * 4) * size
    ratio = placed[0, size:].norm() / placed[0, :size].norm()
    assert ratio.item() == pytest.approx(0.5, rel=1e-4)
