import fractions
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.checkpoint import fingerprint, load_encoder, save_checkpoint
from pit30m_retrieval.models.encoder import new_encoder

VERSION_1 = Path(__file__).parent / "version_1"
SPEC = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}


def made_up_reading(sensor):
    """From arithmetic alone: a random generator's stream may change between releases."""
    if sensor == "image":
        return (np.arange(40 * 56 * 3) ** 2 // 97 % 256).astype(np.uint8).reshape(40, 56, 3)
    shares = np.arange(2000)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    return (shares * [30, 30, 4, 1] - [15, 15, 2, 0]).astype(np.float32)


def embed(encoder):
    return encoder.embed(encoder.preprocess(made_up_reading(encoder.sensor))[None])[0]


@pytest.fixture
def path(tmp_path):
    save_checkpoint(tmp_path / "best.ckpt", new_encoder(SPEC, 0))
    return tmp_path / "best.ckpt"


@pytest.mark.parametrize("name", ["bev_cnn", "image_cnn"])
def test_version_1_checkpoints_give_the_descriptors_that_they_always_did(name):
    """Users hold files like these. If this fails, mend the code and never the files."""
    expected = json.loads((VERSION_1 / "descriptors.json").read_text())[name]
    descriptor = embed(load_encoder(VERSION_1 / f"{name}.ckpt"))
    np.testing.assert_allclose(descriptor, expected, atol=1e-4)


def test_one_file_rebuilds_the_encoder_without_its_starting_weights(path, tmp_path):
    spec = SPEC | {"weights": str(path), "pooling": "netvlad", "clusters": 2, "whitening_size": 3}
    encoder = new_encoder(spec, 1)
    encoder.whitening.assign(torch.randn(3, 128), torch.randn(3))
    save_checkpoint(tmp_path / "other.ckpt", encoder, {"step": 7})
    path.unlink()
    assert torch.load(tmp_path / "other.ckpt", weights_only=True)["training"] == {"step": 7}
    random_state = torch.get_rng_state()
    loaded = load_encoder(tmp_path / "other.ckpt")
    assert torch.equal(torch.get_rng_state(), random_state)
    np.testing.assert_array_equal(embed(loaded), embed(encoder))
    assert fingerprint(loaded) == fingerprint(encoder)


def test_whitening_may_be_absent_only_from_a_model_that_has_none(path):
    expected, content = embed(load_encoder(path)), torch.load(path, weights_only=True)
    del content["state_dict"]["whitening.weight"], content["state_dict"]["whitening.bias"]
    del content["model"]["whitening_size"]
    torch.save(content, path)
    np.testing.assert_array_equal(embed(load_encoder(path)), expected)
    content["model"]["whitening_size"] = 4
    torch.save(content, path)
    with pytest.raises(UserError, match="do not fit"):
        load_encoder(path)


def test_fingerprints_tell_weights_and_preprocessing_apart():
    encoders = [new_encoder(SPEC, 0), new_encoder(SPEC, 0), new_encoder(SPEC, 1)]
    encoders += [new_encoder(SPEC | {"image_size": [32, 32]}, 0), new_encoder(SPEC, 0).bfloat16()]
    first, same, *others = map(fingerprint, encoders)
    assert first == same and len({first, *others}) == 4
    encoders[1].spec["added_by_a_later_release"] = None
    assert fingerprint(encoders[1]) == first


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2, "model": None}, "format 2.*upgrade"),
        ({"format_version": None}, "no `format_version`"),
        ({"model": None}, "no `model`"),
        ({"format": "another"}, "not a pit30m-retrieval checkpoint"),
        ({"state_dict": {}}, "do not fit"),
        ({"training": fractions.Fraction(1, 2)}, "more than tensors"),
    ],
)
def test_other_content_is_explained(path, change, message):
    torch.save(torch.load(path, weights_only=True) | change, path)
    with pytest.raises(UserError, match=message):
        load_encoder(path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_cut_short_is_named(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UserError, match=r"best\.ckpt is damaged"):
        load_encoder(path)


def test_a_flipped_bit_in_the_weights_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(UserError, match=r"best\.ckpt is damaged"):
        load_encoder(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def disk_full(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        save_checkpoint(path, new_encoder(SPEC, 1))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
