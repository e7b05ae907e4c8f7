"""Encoders, losses, training and learned features on the fake device, against the CPU.

`test_strict_device.py` runs this file. To run it alone, name it: `pytest PATH/on_device.py`.
"""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.datamodules.encoding import encode_frames, frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.launch import Hardware
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.refinement.views import learned
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import build_encoder, new_encoder
from pit30m_retrieval.training.assembly import assemble, choose_frames
from pit30m_retrieval.training.run import trainer as trainer_module
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import train
from tests.models.test_every_model import MODELS
from tests.strict_device.fake_device import DEVICE, WAITS
from tests.training.conftest import TINY_RUN

LOSSES = sorted(path.stem for path in CONF_DIR.glob("loss/[!_]*.yaml"))
LOADER = LoaderSettings(workers=0)
# Those that the listing leaves out, as they need something of the user's.
OWN_NETWORKS = {
    "module": {"network": {"_target_": "torch.nn.PReLU"}, "image_size": [32, 32]},
    "netvlad_oob": {"weights": "unread.mat", "image_size": [32, 48], "fine_tune": True},
}

pytestmark = pytest.mark.filterwarnings("ignore:a sweep fills")


@pytest.fixture(scope="module")
def city(tiny_city):
    return read_table(tiny_city)


def waits_in(work):
    WAITS.clear()
    result = work()
    return result, dict(WAITS)


def test_the_device_refuses_and_counts_what_a_gpu_would():
    values = torch.arange(3.0, device=DEVICE)
    with pytest.raises(RuntimeError, match="one device"):
        values + torch.ones(3)
    for waiting in (
        values.sum().item,
        values.cpu,
        lambda: values[values > 1],
        lambda: torch.ones(3).to(DEVICE),
        lambda: torch.tensor([1.0], device=DEVICE),
    ):
        assert waits_in(waiting)[1] == {"elsewhere": 1}
    assert not waits_in(lambda: values + torch.ones(3).to(DEVICE, non_blocking=True))[1]


@pytest.mark.parametrize("model", [*MODELS, *OWN_NETWORKS])
def test_an_encoder_is_fitted_embeds_and_learns(model, city):
    if model in OWN_NETWORKS:
        encoder = build_encoder({"encoder": model, **OWN_NETWORKS[model]})
    else:
        encoder = new_encoder(compose("train", ["experiment=smoke", f"model={model}"])["model"], 0)
    if model == "module":
        encoder.network = torch.nn.Sequential(encoder.network, torch.nn.Flatten())
    frames = city.take(np.arange(0, 120, 15))
    sample = frame_sampler(encoder.to(DEVICE), frames, LOADER, 0)
    if model == "sparse_voxel":
        with pytest.raises(UserError, match="spconv is its CPU build"):
            encode_frames(encoder, frames, LOADER, "")
        return
    encoder.fit_start(sample)
    if encoder.learns:
        inputs = next(sample(4))
        _, waits = waits_in(lambda: encoder.train()(inputs)[:, 0].sum().backward())
        assert not waits
    encoder.fit_finish(sample)
    frames = frames.take(np.arange(3))
    found = encode_frames(encoder, frames, LOADER, "").descriptors
    expected = encode_frames(encoder.cpu(), frames, LOADER, "").descriptors
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("asked", "used"), [("float16", "float16"), ("int8", "bfloat16")])
def test_a_device_embeds_in_mixed_precision(asked, used, city, caplog):
    encoder, frames = new_encoder(TINY_RUN["model"], 0).to(DEVICE), city.take(np.arange(0, 90, 9))
    expected = encode_frames(encoder, frames, LOADER, "").descriptors
    casts = set()
    encoder.backbone.register_forward_hook(lambda *call: casts.add(call[2].dtype))
    found = encode_frames(encoder, frames, LoaderSettings(workers=0, precision=asked), "")
    np.testing.assert_allclose(found.descriptors, expected, atol=0.01)
    assert casts == {torch.float32, getattr(torch, used)}
    assert ("is for CPUs" in caplog.text) == (asked == "int8")


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_gives_the_cpus_gradient_without_waiting(loss, city):
    settings = TrainingSettings.parse(TINY_RUN | {"loss": {"name": loss}})
    encoder = new_encoder(settings.model, 0)
    module, data = assemble(encoder, choose_frames(city, settings, None), settings)
    batch = next(iter(data.train_dataloader()))

    def gradient(module, device):
        module._loss_of(batch.to(device))[0].backward()
        return next(module.encoder.parameters()).grad

    expected = gradient(module, "cpu").clone()
    module.zero_grad()
    module.to(DEVICE)
    found, waits = waits_in(lambda: gradient(module, DEVICE))
    assert not waits and expected.any()
    torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-3)


class WaitsByStep(Callback):
    def __init__(self):
        self.waits = {}

    def on_train_batch_start(self, trainer, *_):
        self.waits[trainer.global_step] = dict(WAITS)
        WAITS.clear()


@pytest.mark.parametrize("model", ["resnet50", "bev_resnet50"])
def test_training_waits_only_when_it_logs(model, city, tmp_path, monkeypatch):
    def trainer_on_device(**arguments):
        own = {"accelerator": CPUAccelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
        return Trainer(**arguments | own)

    monkeypatch.setattr(Hardware, "device", DEVICE)
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(trainer_module, "Trainer", trainer_on_device)
    counter = WaitsByStep()
    run = TINY_RUN | {
        "model": compose("train", ["experiment=smoke", f"model={model}", "model.stages=1"])[
            "model"
        ],
        "trainer": {"max_steps": 7, "log_every_steps": 3, "gradient_clip_val": 1.0, "tf32": True},
        "callbacks": [counter],
    }
    trained = train(city, TrainingSettings.parse(run), tmp_path)
    counts = [sum(counter.waits[step].values()) for step in (4, 5, 6)]
    assert counts == [0, 0, 1], counter.waits
    assert load_encoder(trained.best).name == model


class OwnFeatures(torch.nn.Conv2d):
    """One keypoint for each cell of 16 pixels, and no scores."""

    def __init__(self):
        super().__init__(3, 256, 16, stride=16)

    def forward(self, data):
        descriptors = super().forward(data["image"]).flatten(2)
        xy = torch.arange(descriptors.shape[2], device=descriptors.device)[:, None].expand(-1, 2)
        return {"keypoints": xy[None], "descriptors": descriptors}


@pytest.mark.parametrize("kind", ["xfeat", "aliked", "own"])
def test_learned_features_and_their_matches_are_the_cpus(kind, city, tmp_path, monkeypatch):
    kornia = pytest.importorskip("kornia.feature")
    torch.manual_seed(0)
    if kind == "own":
        network, choice, kind = OwnFeatures(), {"_target_": OwnFeatures}, "superpoint"
    else:
        network, choice = kornia.XFeat().net if kind == "xfeat" else kornia.ALIKED(), kind
    # Random weights would find no keypoint and no match.
    if kind == "xfeat":
        network.keypoint_head[-1].bias.data[20] = 5
    monkeypatch.setitem(kornia.LightGlue.features[kind], "filter_threshold", 0)
    pruning = kornia.LightGlue.pruning_keypoint_thresholds  # by the device's name
    monkeypatch.setitem(pruning, "fake", pruning["cpu"])
    # torch cannot take views of a wrapper tensor in inference mode.
    for owner, name in ((learned.LearnedFeatures, "detect"), (learned.LearnedMatcher, "__call__")):
        monkeypatch.setattr(owner, name, torch.no_grad()(getattr(owner, name).__wrapped__))
    matcher = kornia.LightGlue(None, **kornia.LightGlue.features[kind] | {"weights": None})
    torch.save(network.state_dict(), tmp_path / "features.pth")
    torch.save(matcher.state_dict(), tmp_path / "matcher.pth")
    image = load_reading(city.row(0), "image")
    results = []
    for device in ("cpu", "fake"):
        extract = learned.LearnedFeatures(choice, tmp_path / "features.pth", device, 50, 96)
        match = learned.LearnedMatcher("lightglue", kind, tmp_path / "matcher.pth", device, 256)
        features = extract(image, None)
        results.append((features.xy, match(features, features)))
    for expected, found in zip(*results, strict=True):
        assert len(expected)
        np.testing.assert_allclose(found, expected, atol=1e-3)
