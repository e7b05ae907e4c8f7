"""A process's place in a job of several, and the few things that they say to each other."""

import logging
import os
from collections.abc import Iterable
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from pit30m_retrieval.distributed.workers import cores_per_rank
from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

Value = TypeVar("Value")


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def gather(value: Value) -> list[Value]:
    """Every rank's value, on every rank, in rank order."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def from_first_rank(value: Value) -> Value:
    if world_size() == 1:
        return value
    box = [value]
    dist.broadcast_object_list(box, src=0)
    return box[0]


def choose_device(accelerator: str) -> torch.device:
    """This rank's device, for `auto`, `gpu` or a name that torch knows."""
    if accelerator == "auto":
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    if accelerator in ("gpu", "cuda"):
        if not torch.cuda.is_available():
            raise UserError(f"a GPU was asked for, but {why_no_gpu()}; or use auto or cpu")
        # SLURM may show each task its own GPU only.
        local_rank = int(os.environ.get("LOCAL_RANK", 0))
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    try:
        return torch.device(accelerator)
    except RuntimeError:
        raise UserError(f"{accelerator} is not a device; use auto, cpu or gpu") from None


def why_no_gpu() -> str:
    if torch.version.cuda is None:
        return f"torch finds none, as {torch.__version__} is built without CUDA: install another"
    return (
        f"torch finds none: it needs a driver for CUDA {torch.version.cuda}, so compare that with "
        "`nvidia-smi`, and install a torch for the CUDA that it shows"
    )


@cache
def log_device(device: torch.device) -> None:
    """Once in a job, when its work begins."""
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    log.info(
        "Device: %s%s, processes: %d, cores for each: %d",
        *(device, model, world_size(), cores_per_rank()),
    )


def share_tensors(tensors: Iterable[torch.Tensor]) -> None:
    """Overwrite these tensors with the first rank's."""
    if world_size() > 1:
        for tensor in tensors:
            dist.broadcast(tensor, src=0)


def barrier() -> None:
    """Wait until every rank is here."""
    gather(None)
