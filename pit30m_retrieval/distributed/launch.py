"""Running one job as several processes: started here, by torchrun, or by SLURM."""

import logging
import os
import pickle
import socket
import sys
import tempfile
from collections.abc import Callable
from datetime import timedelta
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from typing import Literal, TypeVar

import torch
import torch.distributed as dist
import torch.multiprocessing
from pydantic import PositiveInt
from torch.multiprocessing.spawn import ProcessException

from pit30m_retrieval.console import start_logging
from pit30m_retrieval.distributed.ranks import choose_device, log_device, why_no_gpu
from pit30m_retrieval.distributed.slurm import Task, scheduled_task, was_given_gpus
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.settings import FROM_CONF, Settings

Result = TypeVar("Result")

# The other ranks wait while the first fits a whitening or searches a whole city.
_LONGEST_WAIT = timedelta(hours=1)


class Hardware(Settings, conf="_run.trainer"):
    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = FROM_CONF
    devices: PositiveInt = FROM_CONF  # on each node
    num_nodes: PositiveInt = FROM_CONF

    @property
    def device(self) -> torch.device:
        return choose_device(self.accelerator)


def launch(job: Callable[[], Result], hardware: Hardware) -> Result:
    """Run `job` once on every rank. Where the ranks are started here, return the first one's."""
    wanted = hardware.devices * hardware.num_nodes
    _refuse_idle_gpus(hardware)
    log_device.cache_clear()
    task = None if "LOCAL_RANK" in os.environ else scheduled_task(hardware.devices)
    by_torchrun = int(os.environ.get("WORLD_SIZE", 1)) if "LOCAL_RANK" in os.environ else 1
    started = task.count if task else by_torchrun
    if started not in (1, wanted) or (started == 1 and hardware.num_nodes > 1):
        raise UserError(
            f"trainer.devices x trainer.num_nodes is {wanted}, but {started} were started; "
            "make them agree (several nodes need srun or torchrun, one task a device)"
        )
    if wanted == 1:
        return job()
    if started == 1:
        return _spawn(job, hardware)
    if task:
        _set_rank(task, hardware)
    return _run_in_group(job, hardware)


def _refuse_idle_gpus(hardware: Hardware) -> None:
    if hardware.accelerator == "auto" and was_given_gpus() and not torch.cuda.is_available():
        raise UserError(
            f"SLURM gave this job GPUs, but {why_no_gpu()}; "
            "to work on the CPU, set trainer.accelerator=cpu"
        )


def _set_rank(task: Task, hardware: Hardware) -> None:
    """The variables that torchrun sets, so that all three ways look alike from here on."""
    if task.most_on_a_node > hardware.devices:
        raise UserError(
            f"a node has {task.most_on_a_node} tasks, but trainer.devices={hardware.devices}; "
            f"give srun --ntasks-per-node={hardware.devices}"
        )
    if task.address == "127.0.0.1" and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # the host's name may not resolve
    os.environ.update(
        MASTER_ADDR=task.address,
        MASTER_PORT=str(task.port),
        RANK=str(task.rank),
        LOCAL_RANK=str(task.local_rank),
        GROUP_RANK=str(task.node),
        LOCAL_WORLD_SIZE=str(hardware.devices),
        WORLD_SIZE=str(hardware.devices * hardware.num_nodes),
    )


def _run_in_group(job: Callable[[], Result], hardware: Hardware) -> Result:
    device = hardware.device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if dist.is_initialized():  # the caller's own group
        return job()
    # Python objects then travel by gloo. Through NCCL, each would wait for the GPU.
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=_LONGEST_WAIT)
    result = job()
    dist.barrier()
    dist.destroy_process_group()
    return result


def _spawn(job: Callable[[], Result], hardware: Hardware) -> Result:
    if hardware.device.type == "cuda" and hardware.devices > torch.cuda.device_count():
        found = torch.cuda.device_count()
        raise UserError(f"trainer.devices={hardware.devices}, but torch finds {found} GPUs")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    mistakes: SimpleQueue[str] = torch.multiprocessing.get_context("spawn").SimpleQueue()
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "result")  # a queue would block on a large one
        try:
            arguments = (job, hardware, port, mistakes, answer)
            torch.multiprocessing.spawn(_run_child, arguments, hardware.devices)
        except ProcessException:
            if mistakes.empty():
                raise
            raise UserError(mistakes.get()) from None
        result: Result = pickle.loads(answer.read_bytes())
    return result


def _run_child(
    rank: int,
    job: Callable[[], object],
    hardware: Hardware,
    port: int,
    mistakes: "SimpleQueue[str]",
    answer: Path,
) -> None:
    start_logging()
    count = hardware.devices
    _set_rank(Task(rank, count, 0, rank, count, "127.0.0.1", port), hardware)
    if sys.platform == "linux":
        # A spawned process would spawn its loader workers too, and pickle the table for each.
        torch.multiprocessing.set_start_method("fork", force=True)
    torch.set_num_threads(max(torch.get_num_threads() // hardware.devices, 1))
    try:
        result = _run_in_group(job, hardware)
        if rank == 0:
            answer.write_bytes(pickle.dumps(result))
    except (UserError, OSError) as error:
        mistakes.put(str(error))
        sys.exit(1)
