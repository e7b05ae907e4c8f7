"""Jobs on a real SLURM. Starting a task takes seconds, so each job checks several things."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from pit30m_retrieval.models.checkpoint import read_checkpoint
from tests.cli.slurm.private_slurm import private_slurm
from tests.isolation import finish, wait_until

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-m", "pit30m_retrieval"]
SUBMIT = ["hydra/launcher=slurm", "hydra.launcher.cpus_per_task=2", "output_dir=run"]


@pytest.fixture
def cluster():
    with private_slurm() as cluster:
        cluster.environment["PYTHONPATH"] = str(HERE.parents[2])
        yield cluster


def described(cluster, job):
    return set(cluster.run("scontrol", "show", "job", job).split())


def test_two_steps_of_one_job_keep_apart_and_share_their_work(cluster, quick, tiny_city, run_cli):
    table = shutil.copytree(tiny_city.parent, "city") / Path("frames.csv")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:34]))
    train = ["train", *quick, "model.pooling=netvlad", "model.clusters=4", "output_dir=run"]
    export = ["export", "checkpoint=run/best.ckpt", f"data.path={table}", "loader.batch_size=7"]
    export += ["refine=lidar", "check_map=false"]
    commands = [[*words, "trainer.num_nodes=2"] for words in (train, [*export, "output_dir=two"])]

    cluster.run("salloc", "--no-shell", "--nodes=2", "--ntasks=4", "--cpus-per-task=2")
    srun = ["srun", "--jobid=1", "--overlap", "--nodes=2", "--cpus-per-task=2"]
    bound = ["-n4", "--distribution=cyclic", "--cpu-bind=mask_cpu:3"]
    cyclic = cluster.start(*srun, *bound, sys.executable, HERE / "place_task.py")
    wait_until(Path("open").exists, cyclic)
    task = [sys.executable, HERE / "slurm_task.py", json.dumps(commands)]
    said = cluster.run(*srun, "-n2", "--label", *task)
    Path("done").touch()
    finish(cyclic)

    # Each has a device of its own on its node, and both of the cores to which it is bound.
    places = json.loads(Path("places.json").read_text())
    assert places == [["n1", 0, 2], ["n2", 0, 2], ["n1", 1, 2], ["n2", 1, 2]]
    first, second = (re.findall(rf"{rank}: weights (\w+)", said) for rank in (0, 1))
    assert first == second and len(set(first)) == 2
    assert said.count("Device: cpu, processes: 2, cores for each: 2") == 2
    assert said.count("Stored 33 frames") == 1
    built = [[*map(int, re.findall(rf"{rank}: geometry (\d+)", said))] for rank in (0, 1)]
    assert min(map(len, built)) > 10 and sorted(built[0] + built[1]) == list(range(33))

    assert run_cli(*export, "output_dir=one").code == 0
    one, two = (np.load(next(Path(run).glob("*/descriptors.npy"))) for run in ("one", "two"))
    np.testing.assert_allclose(one, two, atol=1e-5)
    one, two = (next(Path(run).rglob("*lidar*.arrow")).read_bytes() for run in ("one", "two"))
    assert one == two


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that torch cannot use")
def test_jobs_that_cannot_use_their_gpus_fail_and_say_why(cluster, quick):
    said = finish(cluster.start(*COMMAND, "train", *quick, *SUBMIT, "seed=0,1"), code=1)
    assert re.findall(r"Submitted job (\w+)", said) == ["1_0", "1_1"]
    assert said.splitlines()[-1].startswith(
        "error: job 1_0 ended as FAILED: SLURM gave this job GPUs, but torch finds none"
    )
    assert {"JobState=FAILED", "ExitCode=1:0", "MinMemoryCPU=4G"} < described(cluster, "1_1")
    assert not list(Path("run").rglob("*.ckpt"))


def test_a_job_is_saved_and_resumed_after_a_requeue_and_at_its_time_limit(cluster, quick):
    train = ["train", *quick, "trainer.max_steps=9999", "model.image_size=[32,32]"]
    train += ["trainer.accelerator=cpu", "trainer.num_nodes=2", "loader.workers=1"]
    train += ["overwrite=true", "logger=wandb", "logger.offline=true", "trainer.log_every_steps=1"]
    train += ["callbacks.pace._target_=tests.cli.slurm.pacing.UntilSecondRestart"]
    home = {f"WANDB_{name}_DIR": str(Path.cwd()) for name in ("CACHE", "CONFIG", "DATA")}
    cluster.environment |= home | {"WANDB_ERROR_REPORTING": "false"}
    command = cluster.start(*COMMAND, *train, *SUBMIT)
    wait_until(Path("training-0").exists, command)
    cluster.run("scontrol", "requeue", "1")  # SIGTERM to every process, as in a pre-emption
    wait_until(Path("training-1").exists, command)
    cluster.run("scancel", "--signal=USR2", "1")  # the warning before the time limit
    assert finish(command).splitlines() == [
        f"Submitted job 1; its logs are in {Path.cwd()}/run/.submitit/1"
    ]

    assert {"JobState=COMPLETED", "Restarts=2"} < described(cluster, "1")
    log = Path("run/.submitit/1/1_0_log.out").read_text()
    first, second = map(int, re.findall(r"Resuming .* at step (\d+)", log))
    assert 0 < first < second and {first, second} <= {
        int(step) for step in re.findall(r"Saved step (\d+)", log)
    }
    assert read_checkpoint(Path("run/0/last.ckpt"))["training"]["state"]["step"] == second + 1
    assert (
        log.count("Calling checkpoint") == 1 and "Traceback" not in log and "error: job" not in log
    )
    assert "cores for each: 2" in log
