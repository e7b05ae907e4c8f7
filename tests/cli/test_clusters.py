"""Real processes, started through the installed command."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import torch

from pit30m_retrieval.models.checkpoint import read_checkpoint

COMMAND = Path(sys.executable).with_name("pit30m-retrieval")
PATIENCE_S = 600


@contextmanager
def started(*arguments, **environment):
    with subprocess.Popen(
        arguments,
        env=os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finish(process):
    output = process.communicate(timeout=PATIENCE_S)[0]
    assert process.returncode == 0, output
    return output


def wait_for_step(process, folder, step):
    deadline = time.monotonic() + PATIENCE_S
    log = Path(folder, "logs/version_0/metrics.csv")
    while not log.exists() or str(step) not in (
        row.get("step") for row in csv.DictReader(log.read_text().splitlines())
    ):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(autouse=True)
def _one_thread():
    """As in the started processes: the number of threads changes how sums are rounded."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def state(folder):
    return read_checkpoint(Path(folder) / "last.ckpt")["training"]["state"]


@pytest.mark.slow
def test_two_processes_train_with_mining_in_one_folder(quick, run_cli):
    settings = [*quick, "model.pooling=netvlad", "model.clusters=4", "mining.hard_negatives=1"]
    settings += ["mining.refresh_every_steps=1", "loader.batch_size=7", "test_searches=[gps]"]
    with started(COMMAND, "train", *settings, "trainer.devices=2", "output_dir=my run") as process:
        output = finish(process)
    assert output.count("Mining cache") == 2 and output.count("Results are in") == 1
    assert "warning" not in output.lower()
    assert {str(path) for path in Path().rglob("*") if path.is_dir()} == {
        "my run",
        "my run/logs",
        "my run/logs/version_0",
        "my run/eval-gps",
        "my run/eval-gps/report",
    }
    assert state("my run")["step"] == 2

    # 15 queries in 3 batches, and 90 map frames in 13: neither divides by two.
    data = [quick[-1], "loader.batch_size=7", "search=gps"]
    assert run_cli("eval", "checkpoint=my run/best.ckpt", *data, "output_dir=one").code == 0
    one, two = (
        json.loads(Path(run, "metrics.json").read_text()) for run in ("one", "my run/eval-gps")
    )
    assert one["counts"]["queries"] == 15
    assert (one["counts"], one["all"]) == (two["counts"], two["all"])


@pytest.mark.slow
def test_a_killed_run_resumes_as_if_nothing_had_happened(quick, run_cli):
    train = ["train", *quick, "trainer.max_steps=24", "model.image_size=[32,32]"]
    train += ["trainer.save_every_steps=2", "trainer.log_every_steps=1", "validation.every_steps=4"]
    train += ["optimizer.patience=1", "optimizer.lr=0.01", "augment.colour=0.5"]
    with started(COMMAND, *train, "output_dir=killed") as process:
        wait_for_step(process, "killed", 11)
    assert process.returncode == -signal.SIGKILL
    stopped_at = state("killed")["step"]
    assert 10 <= stopped_at < 24
    Path("killed/.last.ckpt.0.partial").touch()

    assert f"at step {stopped_at} of 24" in run_cli(*train, "output_dir=killed").err
    assert run_cli(*train, "output_dir=unbroken").code == 0
    assert not list(Path("killed").glob(".*"))
    ours, theirs = (read_checkpoint(Path(run, "last.ckpt")) for run in ("killed", "unbroken"))
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], rtol=0, atol=0)
    moments = [run["training"]["optimizer"]["state"] for run in (ours, theirs)]
    torch.testing.assert_close(*moments, rtol=0, atol=0)
    assert state("killed") | {"elapsed_s": 0} == state("unbroken") | {"elapsed_s": 0}


@pytest.mark.skipif(sys.platform != "linux", reason="finds the job's tasks in /proc")
@pytest.mark.slow
def test_a_preempted_job_is_requeued_and_resumes(quick):
    train = ["train", *quick, "trainer.max_steps=24", "model.image_size=[32,32]"]
    train += ["trainer.log_every_steps=1", "overwrite=true", "output_dir=run"]
    with started(COMMAND, *train, "hydra/launcher=local") as process:
        wait_for_step(process, "run/0", 2)
        (job,) = Path("run/.submitit").glob("[0-9]*/")  # named after its controlling process
        task = Path(f"/proc/{job.name}/task/{job.name}/children").read_text()
        os.kill(int(task), signal.SIGUSR2)
        finish(process)
    log = next(job.glob("*_0_log.out")).read_text()
    step = re.search(r"Saved step (\d+)", log)[1]
    assert log.index("Saved step") < log.index("Requeued") < log.index(f"at step {step} of 24")
    assert state("run/0")["step"] == 24


@pytest.mark.slow
def test_two_processes_learn_a_map_and_adapt_as_one_does(tiny_city, run_cli):
    code = (
        "from pit30m_retrieval import export_map, train\n"
        "if __name__ == '__main__':\n"
        f"    table, two = {str(tiny_city)!r}, {{'devices': 2}}\n"
        "    short = ['trainer.max_steps=2', 'tuples.per_batch=8', 'validation.max_queries=9']\n"
        "    trained = train(table, 'run', short, experiment='learn_map', trainer=two)\n"
        "    print(len(export_map(table, 'two', checkpoint=trained, adapt=True, trainer=two)))\n"
    )
    Path("script.py").write_text(code)
    with started(sys.executable, "script.py") as process:
        assert finish(process).endswith("90\n")
    export = ["export", "checkpoint=run/best.ckpt", "adapt=true", f"data.path={tiny_city}"]
    assert run_cli(*export, "output_dir=one").code == 0 and state("run")["step"] == 2
    one, two = (np.load(next(Path(run).glob("*/descriptors.npy"))) for run in ("one", "two"))
    np.testing.assert_allclose(one, two, atol=1e-4)
