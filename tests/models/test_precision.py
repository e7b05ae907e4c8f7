import ctypes
import importlib.util
import logging
import multiprocessing
import os
import pickle
import shutil
import sys

import numpy as np
import pytest
import torch

from pit30m_retrieval import Localizer
from pit30m_retrieval.datamodules.encoding import encode_batches, encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table, read_table
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.models.deployment import inference, precision
from pit30m_retrieval.models.deployment.openvino_network import OpenVinoNetwork, cpu_supports
from pit30m_retrieval.models.deployment.runtimes import import_runtime
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.models.reduction import add_reduction

IMAGE = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}
POINTS = {"encoder": "pointnetvlad", "feature_size": 16, "clusters": 4, "points": {"count": 64}}

# Importing it here would report to its makers.
needs_openvino = pytest.mark.skipif(not importlib.util.find_spec("nncf"), reason="no OpenVINO")


@pytest.fixture(scope="module")
def frames(tiny_city):
    return read_table(tiny_city).take(np.arange(0, 120, 5))


@pytest.fixture(autouse=True)
def all_messages(caplog):
    caplog.set_level(logging.INFO, "pit30m_retrieval")


def embed(encoder, frames, precision=None):
    loader = LoaderSettings(workers=0, precision=precision)
    return encode_frames(encoder, frames, loader, "").descriptors


def test_the_error_share_is_that_worked_by_hand():
    # The nearest frames that differ are 1, 1, 1, 2 and 7 away.
    expected = np.array([[0.0], [0], [1], [3], [10]])
    found = expected + np.array([[0.3], [-0.3], [0.3], [0.3], [-0.3]])
    assert precision.error_share(found, expected) == pytest.approx(0.3)
    assert precision.error_share(found[:2], expected[:2]) == np.inf


@needs_openvino
def test_no_runtime_can_report_its_use(monkeypatch):
    for name in ("ORT_DISABLE_TELEMETRY", "OPENVINO_TELEMETRY_OPTOUT"):
        monkeypatch.setenv(name, "")
    import_runtime("openvino", "openvino")
    assert os.environ["ORT_DISABLE_TELEMETRY"] == os.environ["OPENVINO_TELEMETRY_OPTOUT"] == "1"
    assert sys.modules["openvino.tools.ovc.telemetry_utils"].tm.__name__.endswith("_stub")


@needs_openvino
@pytest.mark.parametrize(
    ("spec", "asked", "least", "most"),
    [
        (IMAGE, "float32", 0, 1e-5),
        (POINTS, "float32", 0, 1e-5),
        (IMAGE, "bfloat16", 1e-5, 0.01),
        pytest.param(IMAGE, "int8", 1e-4, 0.1, marks=pytest.mark.slow),
    ],
)
def test_a_precision_is_near_float32_and_leaves_the_encoder_alone(
    spec, asked, least, most, frames, caplog, capfd, monkeypatch
):
    if not cpu_supports(asked):
        pytest.skip(f"this CPU has no {asked}")
    monkeypatch.setattr(precision, "MAX_ERROR_SHARE", 1)  # random weights keep frames close
    encoder = new_encoder(spec, 0)
    expected, before = embed(encoder, frames), fingerprint(encoder)
    found = embed(encoder, frames, asked)
    assert f"runs in {asked}" in caplog.text and capfd.readouterr() == ("", "")
    assert least < np.linalg.norm(found - expected, axis=1).max() < most
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, atol=1e-6)
    assert fingerprint(encoder) == before and encoder.training
    np.testing.assert_array_equal(embed(encoder, frames), expected)
    if asked == "int8":  # as a shard or a resumed export would start
        later = encode_batches(encoder, frames, LoaderSettings(precision=asked), "", start=20)
        np.testing.assert_array_equal(next(later).descriptors, found[20:])


@needs_openvino
@pytest.mark.skipif(sys.platform != "linux", reason="OpenVINO sets one on Linux only")
def test_networks_that_end_out_of_order_leave_the_signal_stack_alone():
    def signal_stack():
        ctypes.CDLL(None).sigaltstack(None, found := (ctypes.c_size_t * 3)())
        return list(found)

    before, layer = signal_stack(), torch.nn.Linear(3, 2)
    networks = [OpenVinoNetwork(layer, "float32", live=True) for _ in range(2)]
    for number in range(2):
        networks[number](torch.zeros(1, 3))
    while networks:
        assert signal_stack() == before
        del networks[0]
    assert signal_stack() == before


@needs_openvino
def test_a_reduction_is_applied_once(frames, caplog):
    add_reduction(encoder := new_encoder(POINTS, 0), (256, 8))
    encoder.reduction.reset_parameters()
    np.testing.assert_allclose(embed(encoder, frames, "float32"), embed(encoder, frames), atol=1e-5)
    assert "runs in float32" in caplog.text


@pytest.mark.parametrize(
    ("errors", "used"),
    [((0, 0, 0), "int8"), ((0.1, 0, 0), "bfloat16"), ((0.1, np.nan, 0.01), None)],
)
def test_a_precision_that_disagrees_gives_way_to_the_next(
    errors, used, frames, monkeypatch, caplog
):
    by_name = dict(zip(("int8", "bfloat16", "float32"), errors, strict=True))

    def faulty(encoder, name, *_):
        return lambda inputs: encoder.embed(inputs) + by_name[name]

    monkeypatch.setattr(precision, "stand_in", faulty)
    monkeypatch.setattr(precision, "import_runtime", lambda *_: None)
    monkeypatch.setattr(precision, "_has_openvino", lambda: True)
    encoder = new_encoder(IMAGE, 0)
    np.testing.assert_allclose(embed(encoder, frames, "int8"), embed(encoder, frames), atol=1e-6)
    assert caplog.text.count("falls back") == np.count_nonzero(errors)
    assert f"runs in {used}" in caplog.text if used else "falls back to torch" in caplog.text


class Branching(torch.nn.Module):
    """A trace keeps the branch of its one example."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))

    def forward(self, images):
        return (images * self.weight * (1 if images.mean() > 0 else -1)).flatten(1)


class Unknown(Branching):
    def forward(self, images):
        return torch.special.bessel_j0(images * self.weight).flatten(1)


@needs_openvino
@pytest.mark.parametrize(
    ("network", "why"), [(Branching, "2 from torch's"), (Unknown, "bessel_j0")]
)
def test_a_network_that_cannot_be_converted_stays_with_torch(network, why, caplog):
    encoder = new_encoder({"encoder": "module", "network": {"_target_": "torch.nn.PReLU"}}, 0)
    encoder.network, root_level = network(), logging.root.level
    sample = torch.tensor([0, 255], dtype=torch.uint8).view(2, 1, 1, 1).expand(2, 3, 4, 4)
    found = precision.checked_embed(encoder, "float32", sample)(sample)
    np.testing.assert_array_equal(found, encoder.embed(sample))
    assert f"{why}; it falls back to torch" in caplog.text and logging.root.level == root_level


def test_without_openvino_bfloat16_is_torchs_and_int8_names_the_extra(frames, monkeypatch, caplog):
    monkeypatch.setattr(precision, "_has_openvino", lambda: False)
    monkeypatch.setattr(precision, "has_bfloat16", lambda _: True)
    monkeypatch.setitem(sys.modules, "nncf", None)
    encoder = new_encoder(IMAGE, 0)
    gap = np.abs(embed(encoder, frames, "bfloat16") - embed(encoder, frames)).max()
    assert 1e-5 < gap < 0.01 and "runs in bfloat16" in caplog.text
    with pytest.raises(UserError, match=r"pip install '.\[openvino\]'"):
        embed(encoder, frames, "int8")


@needs_openvino
@pytest.mark.parametrize(("steps", "compiled"), [(1, False), (2, True)])
def test_by_default_only_a_long_job_is_compiled(steps, compiled, frames, monkeypatch, caplog):
    monkeypatch.setattr(inference, "_PIXELS_PER_STEP", 32 * 48 // steps)
    embed(new_encoder(IMAGE, 0), frames)
    assert ("runs in float32" in caplog.text) == compiled


@needs_openvino
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_localizer_is_checked_on_the_map_or_else_on_its_first_queries(frames, tmp_path, caplog):
    (folder := tmp_path / "images").mkdir()
    files = [shutil.copy(frames.row(row)["image"], folder / f"{row}.jpg") for row in range(6)]
    table = make_table(
        {"image": [*map(str, files)], "x": np.arange(6) * 10.0, "y": [0.0] * 6}, "made"
    )
    export_map(new_encoder(IMAGE, 0), table, tmp_path / "map", LoaderSettings(workers=0))
    images = [load_reading(table.row(row), "image") for row in range(4)]

    localizer = Localizer.open(tmp_path / "map", precision="float32")
    assert "runs in float32" in caplog.text
    assert localizer.localize(images[3]).x == 30
    child = multiprocessing.get_context("fork").Process(
        target=lambda: (torch.set_num_threads(1), os._exit(int(localizer.localize(images[2]).x)))
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 20

    shutil.rmtree(folder)
    caplog.clear()
    localizer = pickle.loads(pickle.dumps(localizer))
    assert "first 2 queries" in caplog.text and "runs in float32" not in caplog.text
    assert [localizer.localize(image).x for image in images] == [0, 10, 20, 30]
    assert caplog.text.count("runs in float32") == 1
    with pytest.raises(UserError, match="precision=half is not known"):
        Localizer.open(tmp_path / "map", precision="half")
