"""What SLURM, or submitit's stand-in for it on one machine, tells a task about its job."""

import os
from dataclasses import dataclass

_FIRST_PORT = 15_000
_PORT_COUNT = 10_000


@dataclass(frozen=True)
class Task:
    rank: int
    count: int
    address: str  # where the job's tasks meet
    port: int


def scheduled_task() -> Task | None:
    """None outside a job, and in a batch script or an interactive shell, which run once."""
    env = os.environ
    if "SUBMITIT_LOCAL_JOB_ID" in env:
        rank, count = env["SUBMITIT_LOCAL_GLOBALID"], env["SUBMITIT_LOCAL_NTASKS"]
        address = "127.0.0.1"
    elif "SLURM_STEP_NUM_TASKS" in env and not ("SLURM_PTY_PORT" in env and os.isatty(0)):
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        rank, count = env["SLURM_PROCID"], env["SLURM_STEP_NUM_TASKS"]
        address = SLURMEnvironment.resolve_root_node_address(env["SLURM_STEP_NODELIST"])
    else:
        return None
    port = env.get("MASTER_PORT") or _FIRST_PORT + int(job_id() or 0) % _PORT_COUNT
    return Task(int(rank), int(count), env.get("MASTER_ADDR", address), int(port))


def job_id() -> str | None:
    """A requeued job keeps it."""
    return os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")


def may_be_requeued() -> bool:
    """submitit runs one command a job. Other jobs may run several, so SLURM's count decides."""
    return "SUBMITIT_EXECUTOR" in os.environ or int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
