"""What SLURM, or submitit's stand-in for it on one machine, tells a task about its job."""

import os
import re
from dataclasses import dataclass

_FIRST_PORT = 15_000
_PORT_COUNT = 10_000
_PORTS_PER_JOB = 101  # for its steps; a prime, so that 10,000 jobs in a row start at different ones
_LOST_LOCK_WAIT_S = 180  # twice the lease for which NFS keeps the lock of a machine that has died


@dataclass(frozen=True)
class Task:
    rank: int
    count: int
    node: int
    local_rank: int  # on its node
    most_on_a_node: int
    address: str  # where the step's tasks meet
    port: int


def scheduled_task(devices: int) -> Task | None:
    """None outside a job, and in a batch script or an interactive shell, which run once."""
    env = os.environ
    if "SUBMITIT_LOCAL_JOB_ID" in env:
        rank, count = int(env["SUBMITIT_LOCAL_GLOBALID"]), int(env["SUBMITIT_LOCAL_NTASKS"])
        return Task(rank, count, 0, rank, count, *_meeting_place("127.0.0.1"))
    if "SLURM_STEP_NUM_TASKS" not in env or ("SLURM_PTY_PORT" in env and os.isatty(0)):
        return None
    nodes = re.sub(r"\[(\d+).*?\]", r"\1", env["SLURM_STEP_NODELIST"])  # gpu[07,10-12] is gpu07
    # A container may be passed only some variables; the tasks then fill the nodes in order.
    rank, per_node = int(env["SLURM_PROCID"]), env.get("SLURM_STEP_TASKS_PER_NODE", str(devices))
    on_nodes = re.findall(r"(?:^|,)(\d+)", per_node)  # as in 8(x2),4
    return Task(
        rank,
        int(env["SLURM_STEP_NUM_TASKS"]),
        int(env.get("SLURM_NODEID", rank // devices)),
        int(env.get("SLURM_LOCALID", rank % devices)),
        max(map(int, on_nodes)),
        *_meeting_place(nodes.partition(",")[0]),
    )


def _meeting_place(first_node: str) -> tuple[str, int]:
    """Steps of one job may run side by side, so each has a port of its own."""
    env = os.environ
    number = int(job_id() or 0) * _PORTS_PER_JOB + int(env.get("SLURM_STEP_ID", 0))
    port = env.get("MASTER_PORT") or _FIRST_PORT + number % _PORT_COUNT
    return env.get("MASTER_ADDR", first_node), int(port)


def was_given_gpus() -> bool:
    """Which of these is set depends on SLURM's version, and on the site's kind of GPU."""
    names = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS")
    return any(os.environ.get(name) for name in names) and os.environ.get(names[0]) != "0"


def job_id() -> str | None:
    """A requeued job keeps it."""
    return os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")


def may_be_requeued() -> bool:
    """submitit runs one command a job. Other jobs may run several, so SLURM's count decides."""
    return "SUBMITIT_EXECUTOR" in os.environ or int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0


def lock_wait_s() -> float:
    """How long to wait for a folder's lock, which this job may have held before a requeue."""
    return _LOST_LOCK_WAIT_S if may_be_requeued() else 0
