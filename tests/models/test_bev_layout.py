import pytest
import torch
import yaml

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.models.encoder import new_encoder

PRESET = CONF_DIR / "model" / "bev_resnet50.yaml"


def embed(grids, layout_weight):
    small = {"backbone": "resnet10", "stages": 1, "layout_weight": layout_weight}
    with torch.no_grad():
        return new_encoder(yaml.safe_load(PRESET.read_text()) | small, seed=0).eval()(grids)


def test_the_layout_tells_where_a_thing_is_and_pooling_does_not():
    grids = torch.zeros(2, 16, 128, 128)
    grids[0, :, 40:48, 40:48] = grids[1, :, 72:80, 72:80] = 1
    pooled, placed = embed(grids, None), embed(grids, 0.5)
    assert torch.dist(*pooled) < 1e-4 and torch.dist(*placed) > 0.1
    size = pooled.shape[1]
    assert placed.shape[1] == (1 + 4 * 4) * size
    ratio = placed[0, size:].norm() / placed[0, :size].norm()
    assert ratio.item() == pytest.approx(0.5, rel=1e-4)
