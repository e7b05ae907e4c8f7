import math

import cv2
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import torch
import torchvision
from torch.nn import functional

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import load_encoder, save_checkpoint
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.layers.dense_sift import dense_sift
from pit30m_retrieval.models.layers.pooling import GeM, NetVlad, vlad
from pit30m_retrieval.models.layers.vocabulary import find_centres
from pit30m_retrieval.models.layers.whitening import Whitening


def test_vlad_by_hand():
    features = torch.tensor([[[4.0, 1.0, 10.0], [2.0, 4.0, 8.0]]])
    weights = torch.tensor([[[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]])
    centres = torch.tensor([[1.0, 1.0], [10.0, 10.0]])
    # The residuals sum to (3, 4) and (0, -2).
    expected = torch.tensor([[0.6, 0.0, 0.8, -1.0]]) / math.sqrt(2)
    torch.testing.assert_close(vlad(features, weights, centres), expected)


def test_the_best_assignment_starts_at_a_hundred_times_the_second():
    features = np.random.default_rng(0).normal(size=(2000, 16)).astype(np.float32)
    layer = NetVlad(16, 8)
    layer.start_from(features)
    logits = functional.normalize(torch.from_numpy(features)) @ layer.assignment.detach().T
    best, second = logits.softmax(dim=1).topk(2).values.T
    assert (best / second).log().mean().item() == pytest.approx(math.log(100), rel=1e-3)


def test_k_means_names_its_minimum_and_uses_every_feature():
    with pytest.raises(UserError, match=r"model\.clusters=8 needs at least 8 local features"):
        find_centres(np.zeros((5, 4), np.float32), 8)
    features = np.random.default_rng(0).normal(size=(5000, 2)).astype(np.float32)
    np.testing.assert_allclose(find_centres(features, 1)[0], features.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("pooling", [GeM(), NetVlad(4, 2)])
def test_pooling_survives_values_that_overflow_half_precision(pooling):
    features = (torch.rand(2, 4, 70_000, generator=torch.Generator().manual_seed(0)) * 300).half()
    with torch.autocast("cpu", dtype=torch.float16):
        pooled = pooling(features)
    torch.testing.assert_close(pooled, pooling(features.float()))
    assert pooled.isfinite().all()


@pytest.mark.parametrize("dim", [20, 400])
def test_whitening_gives_unit_variance_along_the_main_axes(dim):
    rng = np.random.default_rng(0)
    data = (rng.normal(size=(300, dim)) * 0.9 ** np.arange(dim) + 1).astype(np.float32)
    whitening = Whitening(6)
    whitening.fit(np.asarray, lambda count: iter([torch.from_numpy(data)]))
    projected = data @ whitening.weight.numpy().T + whitening.bias.numpy()
    expected = np.linalg.svd(data - data.mean(axis=0), full_matrices=False)[0][:, :6] * 300**0.5
    np.testing.assert_allclose(np.abs(projected), np.abs(expected), atol=2e-3)
    restored = Whitening(6)
    restored.load_state_dict(whitening.state_dict())
    assert torch.equal(restored(torch.from_numpy(data)), whitening(torch.from_numpy(data)))


def test_soft_whitening_is_the_inverse_root_of_the_shrunk_covariance():
    data = (np.random.default_rng(0).normal(size=(300, 20)) * 0.8 ** np.arange(20)).astype("f4")
    whitening = Whitening(None, softness=2)
    whitening.fit(np.asarray, lambda count: iter([torch.from_numpy(data)]))
    covariance = np.cov(data.T)
    shrunk = np.eye(20) + covariance / (2 * covariance.diagonal().mean())
    weight = whitening.weight.numpy()
    np.testing.assert_allclose(weight @ shrunk @ weight, np.eye(20), atol=1e-4)


def test_whitening_says_when_it_has_too_few_frames(caplog):
    whitening, data = Whitening(6), torch.rand(20, 8)
    whitening.fit(np.asarray, lambda count: iter([data]))
    assert "needs at least 256 frames, and there are 20" in caplog.text
    assert torch.equal(whitening(data), data)


def test_dense_sift_agrees_with_opencv():
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 3)
    grey = (255 * (noise - noise.min()) / np.ptp(noise)).astype(np.uint8)
    ours = dense_sift(torch.from_numpy(grey / np.float32(255)), bin_px=8, stride_px=12)[1:5, 1:5]
    # OpenCV's bins are 1.5 keypoint sizes wide.
    centres = [(x + 12.0, y + 12.0) for y in range(12, 60, 12) for x in range(12, 60, 12)]
    _, theirs = cv2.SIFT.create().compute(
        grey, [cv2.KeyPoint(x, y, 8 / 1.5, 0) for x, y in centres]
    )
    similarity = functional.cosine_similarity(ours.flatten(0, 1), torch.from_numpy(theirs))
    assert similarity.min() > 0.97


def test_dense_sift_ignores_blank_patches():
    assert not dense_sift(torch.full((40, 40), 0.5), bin_px=4, stride_px=4).any()


def test_published_weights_give_the_descriptor_of_the_matlab_layers(tmp_path):
    torch.manual_seed(0)
    vgg = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])[:29]
    layers = []
    for layer in vgg:
        weights = np.empty(2 if isinstance(layer, torch.nn.Conv2d) else 0, dtype=object)
        if len(weights):
            torch.nn.init.kaiming_normal_(layer.weight)
            weights[:] = (
                layer.weight.detach().permute(2, 3, 1, 0).numpy(),
                layer.bias.detach().numpy(),
            )
        layers.append({"weights": weights})
    assign, offsets = torch.randn(512, 64) * 5, torch.randn(512, 64) / 20
    project, bias = torch.randn(512 * 64, 6), torch.randn(6)
    for pair in ((assign[None, None], offsets), (project[None, None], bias)):
        weights = np.empty(2, dtype=object)
        weights[0], weights[1] = (tensor.numpy() for tensor in pair)
        layers += [{"weights": np.empty(0, dtype=object)}, {"weights": weights}]
    mean = np.array([123.0, 117.0, 104.0], dtype=np.float32)
    net = {"layers": layers, "meta": {"normalization": {"averageImage": np.tile(mean, (2, 2, 1))}}}
    scipy.io.savemat(tmp_path / "net.mat", {"net": net})

    spec = {"encoder": "netvlad_oob", "weights": str(tmp_path / "net.mat"), "image_size": [32, 48]}
    save_checkpoint(tmp_path / "oob.ckpt", new_encoder(spec, seed=0))
    (tmp_path / "net.mat").unlink()
    encoder = load_encoder(tmp_path / "oob.ckpt")

    image = torch.randint(256, (1, 3, 32, 48), dtype=torch.uint8)
    with torch.no_grad():
        local = functional.normalize(vgg(image - torch.tensor(mean)[:, None, None])[0].flatten(1).T)
        sums = sum((point @ assign).softmax(0) * (point[:, None] + offsets) for point in local)
        pooled = functional.normalize(functional.normalize(sums, dim=0).flatten(), dim=0)
        expected = functional.normalize(pooled @ project + bias, dim=0)
    np.testing.assert_allclose(encoder.embed(image)[0], expected, atol=1e-4)
    assert not encoder.learns


def test_another_matlab_file_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "other.mat", {"net": np.eye(3)})
    spec = {
        "encoder": "netvlad_oob",
        "weights": str(tmp_path / "other.mat"),
        "image_size": [32, 32],
    }
    with pytest.raises(UserError, match="is not a VGG-16 NetVLAD"):
        new_encoder(spec, seed=0)
