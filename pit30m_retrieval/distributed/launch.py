"""Running one job as several processes: started here, by torchrun, or by SLURM."""

import logging
import os
import socket
import sys
from collections.abc import Callable
from datetime import timedelta
from multiprocessing.queues import SimpleQueue
from typing import Literal

import torch
import torch.distributed as dist
import torch.multiprocessing
from pydantic import PositiveInt
from torch.multiprocessing.spawn import ProcessException

from pit30m_retrieval.distributed.ranks import choose_device
from pit30m_retrieval.distributed.slurm import scheduled_task
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.settings import Settings

# The other ranks wait while the first fits a whitening or searches a whole city.
_LONGEST_WAIT = timedelta(hours=1)


class Hardware(Settings):
    accelerator: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    devices: PositiveInt = 1  # on each node
    num_nodes: PositiveInt = 1

    @property
    def device(self) -> torch.device:
        return choose_device(self.accelerator)


def launch(job: Callable[[], None], hardware: Hardware) -> None:
    """Run `job`, which must pickle, once on every rank."""
    wanted = hardware.devices * hardware.num_nodes
    task = None if "LOCAL_RANK" in os.environ else scheduled_task()
    by_torchrun = int(os.environ.get("WORLD_SIZE", 1)) if "LOCAL_RANK" in os.environ else 1
    started = task.count if task else by_torchrun
    if started not in (1, wanted) or (started == 1 and hardware.num_nodes > 1):
        raise UserError(
            f"trainer.devices x trainer.num_nodes is {wanted}, but {started} were started; "
            "make them agree (several nodes need srun or torchrun, one task a device)"
        )
    if wanted == 1:
        job()
    elif started == 1:
        _spawn(job, hardware)
    else:
        if task:
            _set_rank(task.rank, hardware, task.address, task.port)
        _run_in_group(job, hardware)


def _set_rank(rank: int, hardware: Hardware, address: str, port: int) -> None:
    """The variables that torchrun sets, so that all three ways look alike from here on."""
    node, local_rank = divmod(rank, hardware.devices)
    if address == "127.0.0.1" and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # the host's name may not resolve
    os.environ.update(
        MASTER_ADDR=address,
        MASTER_PORT=str(port),
        RANK=str(rank),
        LOCAL_RANK=str(local_rank),
        GROUP_RANK=str(node),
        LOCAL_WORLD_SIZE=str(hardware.devices),
        WORLD_SIZE=str(hardware.devices * hardware.num_nodes),
    )


def _run_in_group(job: Callable[[], None], hardware: Hardware) -> None:
    device = hardware.device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_LONGEST_WAIT)
    job()
    dist.barrier()
    dist.destroy_process_group()


def _spawn(job: Callable[[], None], hardware: Hardware) -> None:
    if hardware.device.type == "cuda" and hardware.devices > torch.cuda.device_count():
        found = torch.cuda.device_count()
        raise UserError(f"trainer.devices={hardware.devices}, but torch finds {found} GPUs")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    mistakes: SimpleQueue[str] = torch.multiprocessing.get_context("spawn").SimpleQueue()
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    try:
        torch.multiprocessing.spawn(_run_child, (job, hardware, port, mistakes), hardware.devices)
    except ProcessException:
        if mistakes.empty():
            raise
        raise UserError(mistakes.get()) from None


def _run_child(
    rank: int, job: Callable[[], None], hardware: Hardware, port: int, mistakes: "SimpleQueue[str]"
) -> None:
    _set_rank(rank, hardware, "127.0.0.1", port)
    if sys.platform == "linux":
        # A spawned process would spawn its loader workers too, and pickle the table for each.
        torch.multiprocessing.set_start_method("fork", force=True)
    torch.set_num_threads(max(torch.get_num_threads() // hardware.devices, 1))
    try:
        _run_in_group(job, hardware)
    except (UserError, OSError) as error:
        mistakes.put(str(error))
        sys.exit(1)
