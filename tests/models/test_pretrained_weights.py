from urllib.error import URLError

import pytest
import torch
import torchvision

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import save_checkpoint
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.layers.backbones.catalogue import build_backbone

SPEC = {"encoder": "image_cnn", "backbone": "resnet18", "stages": 1, "image_size": [32, 32]}


@pytest.fixture(scope="module")
def published():
    """The start of torchvision's ResNet-18, with a stage more than the tests keep."""
    net = torchvision.models.resnet18()
    del net.layer3, net.layer4, net.avgpool, net.fc
    return net.eval()


@pytest.fixture
def weights(published, tmp_path):
    torch.save(published.state_dict(), tmp_path / "weights.pth")
    return str(tmp_path / "weights.pth")


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_local_file_gives_torchvisions_descriptor(published, weights, wrapped):
    if wrapped:
        torch.save({"epoch": 3, "state_dict": published.state_dict(prefix="module.")}, weights)
    images = torch.randint(256, (2, 3, 32, 32), dtype=torch.uint8)
    mean, std = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    standardised = torchvision.transforms.Normalize(mean, std)(images / 255)
    pooled = torch.nn.Sequential(*published.children())[:5](standardised).mean(dim=(2, 3))
    descriptors = new_encoder(SPEC | {"weights": weights}, 0).embed(images)
    expected = pooled / pooled.norm(dim=1, keepdim=True)
    torch.testing.assert_close(torch.from_numpy(descriptors), expected)


def test_equal_height_slices_look_like_a_grey_image(published, weights):
    backbone, grey = build_backbone("resnet18", 16, 1), torch.rand(1, 1, 16, 16)
    backbone.load_weights(weights)
    expected = published.conv1(grey.expand(-1, 3, -1, -1))
    torch.testing.assert_close(backbone.net.conv1(grey.expand(-1, 16, -1, -1)), expected)


def test_a_checkpoint_of_ours_lends_its_backbone(tmp_path):
    first = new_encoder(SPEC, 1)
    save_checkpoint(tmp_path / "best.ckpt", first)
    second = new_encoder(SPEC | {"weights": str(tmp_path / "best.ckpt")}, 2)
    torch.testing.assert_close(second.state_dict(), first.state_dict())


@pytest.mark.parametrize(
    ("backbone", "stages", "message"),
    [("resnet10", 1, "has no layer1.1"), ("resnet18", 3, "layer3.0.conv1.weight is missing")],
)
def test_the_weights_of_a_deeper_or_shallower_network_are_refused(
    weights, backbone, stages, message
):
    with pytest.raises(UserError, match=message):
        build_backbone(backbone, 3, stages).load_weights(weights)


def test_a_failed_download_names_the_alternatives(monkeypatch):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", offline)
    with pytest.raises(UserError, match=r"model\.weights=FILE"):
        new_encoder(SPEC | {"weights": "imagenet"}, 0)
