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
def test_the_request_follows_the_trainer(accelerator, gpus, refusing_slurm, run_cli, quick):
    hardware = ["trainer.devices=4", "trainer.num_nodes=2", f"trainer.accelerator={accelerator}"]
    launcher = ["hydra/launcher=slurm", "hydra.launcher.partition=long"]
    result = run_cli("train", *quick, *launcher, *hardware)
    asked = refusing_slurm.read_text().split()
    assert {"--nodes=2", "--ntasks-per-node=4", "--partition=long", "--signal=USR2@180"} < set(
        asked
    )
    assert [flag for flag in asked if flag.startswith("--gpus")] == gpus
    assert result.code == 1
    assert result.err.splitlines()[-1].startswith("error: invalid partition specified")


@pytest.mark.parametrize(
    ("typed", "flag"),
    [
        ("seed=0", "--mem-per-cpu=4G"),
        ("hydra.launcher.mem_gb=100", "--mem=100GB"),
        ("hydra.launcher.mem_per_gpu=9G", "--mem-per-gpu=9G"),
        ("+hydra.launcher.additional_parameters.mem=0", "--mem=0"),
    ],
)
def test_memory_is_requested_in_one_way(typed, flag, refusing_slurm, run_cli, quick):
    run_cli("train", *quick, "hydra/launcher=slurm", typed)
    assert [word for word in refusing_slurm.read_text().split() if "--mem" in word] == [flag]


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("train", "data.path is not set"),
        ("train data.path=gone.csv", "data.path=gone.csv does not exist"),
        ("train data.path=. optimizer.lr=0.1,-1", "optimizer.lr=-1: input should be greater"),
        ("train data.path=. +model.deep=1", "model.deep is not a setting"),
        ("train data.path=. +trainer.deep=1", "trainer.deep is not a setting"),
        ("eval data.path=. checkpoint=[.,gone.ckpt]", "checkpoint=gone.ckpt does not exist"),
        ("export database=gone refine=lidar", "database=gone does not exist"),
        ("localize data.path=. database=. search.candidates=0", "search.candidates=0"),
    ],
)
def test_a_mistake_is_found_before_the_queue(typed, message, refusing_slurm, run_cli):
    result = run_cli(*typed.split(), "hydra/launcher=slurm")
    assert (result.code, result.err.count("\n")) == (1, 1) and message in result.err
    assert not refusing_slurm.exists()


@pytest.mark.parametrize(
    "typed",
    [
        "data.path=s3://bucket/frames.csv",
        "data.path=staged.csv hydra.launcher.setup=[]",
        "data.path=later.csv +hydra.launcher.additional_parameters.dependency=afterok:7",
        "data.path=${oc.env:ONLY_ON_THE_NODE}/frames.csv",
    ],
)
def test_data_that_only_the_job_will_see_is_no_mistake(typed, refusing_slurm, run_cli):
    run_cli("eval", "model=spectral", *typed.split(), "hydra/launcher=slurm")
    assert refusing_slurm.exists()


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
