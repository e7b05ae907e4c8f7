"""Command lines give what the first release gave. That release wrote `version_1`, from `COMMANDS`.

The run folder there holds a training that stopped at step 2 of 4.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from pit30m_retrieval.models.checkpoint import read_checkpoint

VERSION_1 = Path(__file__).with_name("version_1")
LAYERS = (
    "[{_target_:torch.nn.AvgPool2d,kernel_size:8},{_target_:torch.nn.Flatten},"
    "{_target_:torch.nn.Linear,in_features:48,out_features:8}]"
)
TRAIN = (
    "train model=module model.image_size=[32,32] model.network._target_=torch.nn.Sequential "
    f"+model.network._args_={LAYERS} tuples.per_batch=4 augment.colour=0.3 optimizer.lr=0.01 "
    "optimizer.warmup_steps=3 validation.every_steps=2 output_dir=run"
)
COMMANDS = {
    "spectral": "eval model=spectral",
    "gps": "eval model=spectral search=gps search.radius_m=4",
    "checkpoint": "eval checkpoint=run/last.ckpt trust_code=true",
}


@pytest.fixture
def run(tiny_city, run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda typed: run_cli(*typed.split(), f"data.path={tiny_city}")


@pytest.fixture(scope="module")
def released():
    return json.loads((VERSION_1 / "answers.json").read_text())


@pytest.mark.parametrize("name", COMMANDS)
def test_an_evaluation_names_the_same_frames(name, run, released):
    shutil.copytree(VERSION_1 / "run", "run")
    assert run(f"{COMMANDS[name]} report.enabled=false output_dir=out").code == 0
    rows = csv.DictReader(Path("out/predictions.csv").read_text("utf-8-sig").splitlines())
    assert [row["match_index"] for row in rows] == released[name]


@pytest.mark.parametrize("resumed", [False, True])
def test_a_training_reaches_the_same_weights(resumed, run, released):
    if resumed:
        shutil.copytree(VERSION_1 / "run", "run")
        refused = run(f"{TRAIN} trainer.accumulate_grad_batches=2")
        assert "differs in trainer.accumulate_grad_batches" in refused.err
    result = run(f"{TRAIN} trainer.max_steps=4")
    assert result.code == 0 and ("at step 2 of 4" in result.err) == resumed, result.err
    bias = read_checkpoint(Path("run/last.ckpt"))["state_dict"]["network.2.bias"]
    np.testing.assert_allclose(bias, released["bias"], atol=1e-4)
