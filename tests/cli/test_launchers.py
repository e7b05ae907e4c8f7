import json
import os
import sys
from pathlib import Path

import pytest


@pytest.fixture
def refusing_slurm(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands. Returns the file that takes the submitted script."""
    script = tmp_path / "submitted.sh"
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(
            f'#!/bin/sh\ncp "$1" "{script}"\necho "invalid partition specified" >&2\nexit 1\n'
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return script


@pytest.mark.parametrize(("accelerator", "gpus"), [("auto", ["--gpus-per-node=4"]), ("cpu", [])])
def test_the_request_follows_the_trainer(accelerator, gpus, refusing_slurm, run_cli):
    hardware = ["trainer.devices=4", "trainer.num_nodes=2", f"trainer.accelerator={accelerator}"]
    result = run_cli("train", "hydra/launcher=slurm", "hydra.launcher.partition=long", *hardware)
    asked = refusing_slurm.read_text().split()
    assert {"--nodes=2", "--ntasks-per-node=4", "--partition=long", "--signal=USR2@180"} < set(
        asked
    )
    assert [flag for flag in asked if flag.startswith("--gpus")] == gpus
    assert result.code == 1
    assert result.err.splitlines()[-1].startswith("error: invalid partition specified")


def test_a_machine_without_slurm_says_so(run_cli, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "has no sbatch" in run_cli("train", "hydra/launcher=slurm").err


@pytest.mark.parametrize(
    ("setting", "module", "extra"),
    [
        ("hydra/launcher=slurm", "hydra_plugins.hydra_submitit_launcher", "slurm"),
        ("logger=wandb", "wandb", "wandb"),
    ],
)
def test_a_missing_extra_gives_its_install_command(
    setting, module, extra, run_cli, quick, monkeypatch
):
    monkeypatch.setitem(sys.modules, module, None)
    result = run_cli("train", *quick, setting)
    assert result.code == 1 and f"pip install '.[{extra}]'" in result.err


@pytest.mark.slow
def test_a_sweep_gives_each_job_its_folder_and_its_wandb_run(run_cli, quick, monkeypatch, tmp_path):
    import wandb

    home = {f"WANDB_{name}_DIR": str(tmp_path) for name in ("CACHE", "CONFIG", "DATA")}
    for name, value in (home | {"WANDB_ERROR_REPORTING": "false", "WANDB_MODE": "offline"}).items():
        monkeypatch.setenv(name, value)
    logger = ["logger=wandb", "logger.offline=true"]
    try:
        result = run_cli(
            "train", *quick, *logger, "-m", "optimizer.lr=0.1,0.01", "output_dir=a (1)"
        )
    finally:
        wandb.teardown()
    assert result.code == 0, result.err
    assert list(Path().iterdir()) == [Path("a (1)")]
    for job, rate in ((Path("a (1)/0"), 0.1), (Path("a (1)/1"), 0.01)):
        assert json.loads((job / "settings.json").read_text())["optimizer"]["lr"] == rate
        (record,) = job.glob("wandb/offline-run-*/*.wandb")
        assert b"train/spread" in record.read_bytes() and b"val/score" in record.read_bytes()
