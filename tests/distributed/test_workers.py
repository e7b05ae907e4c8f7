import multiprocessing.util
import os
import signal
import subprocess
import sys
import time

import pytest
from torch.utils.data import DataLoader

from pit30m_retrieval.distributed import forking
from pit30m_retrieval.distributed.workers import cores_per_rank, leave_signals_to_parent

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM's own system")


@pytest.mark.parametrize(
    ("usable", "of_job", "cores"),
    [(64, None, 8), (8, 64, 8), (128, 64, 8), (1, 64, 1), (2, None, 1)],
)
def test_eight_ranks_share_the_cores_that_they_were_given(usable, of_job, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(usable))
    job = {"SLURM_CPUS_ON_NODE": str(of_job)} if of_job else {}
    monkeypatch.setattr(os, "environ", {"LOCAL_WORLD_SIZE": "8"} | job)
    assert cores_per_rank() == cores


def test_a_worker_ends_only_at_its_parents_signal():
    loader = DataLoader(range(9), None, num_workers=1, worker_init_fn=leave_signals_to_parent)
    batches = iter(loader)
    assert next(batches) == 0
    (worker,) = batches._workers
    subprocess.run(
        f"for s in TERM USR1 USR2; do kill -$s {worker.pid}; done", shell=True, check=True
    )
    assert [next(batches) for _ in range(8)] == list(range(1, 9))
    os.kill(worker.pid, signal.SIGTERM)
    worker.join(60)
    assert worker.exitcode == 0


def test_a_worker_that_hangs_in_the_fork_is_replaced(monkeypatch, tmp_path):
    def hang_once():
        if not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            time.sleep(600)

    monkeypatch.setattr(multiprocessing.util, "_close_stdin", hang_once)  # a child's first call
    monkeypatch.setattr(forking, "_START_WITHIN_S", 0.5)
    loader = DataLoader(
        range(9), None, num_workers=2, multiprocessing_context=forking.checked_fork()
    )
    assert list(loader) == list(range(9)) and (tmp_path / "hung").exists()
