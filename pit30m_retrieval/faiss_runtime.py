"""FAISS: imported late, safe across a fork, and on a GPU where its build finds one."""

import logging
import os
import threading
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

log = logging.getLogger(__name__)

_GPU_MOST_NEIGHBOURS = 1024
# For fewer queries, copying the rows to the GPU takes longer than scanning them.
_GPU_FEWEST_QUERIES = 64
_gpu_lock = threading.Lock()  # FAISS's GPU resources serve one call at a time


@cache
def faiss() -> ModuleType:
    """Imported late, as its OpenMP runtime can clash with torch's."""
    import faiss as module

    if hasattr(os, "register_at_fork"):
        # A forked child would wait for ever on OpenMP threads that stayed with its parent.
        os.register_at_fork(after_in_child=lambda: module.omp_set_num_threads(1))
    return module


def knn(queries: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared float32 distances and places of each query's `count` nearest rows."""
    if len(queries) >= _GPU_FEWEST_QUERIES and count <= _GPU_MOST_NEIGHBOURS and (gpu := _gpu()):
        with _gpu_lock:
            squared, places = faiss().knn_gpu(gpu[0], queries, rows, count, device=gpu[1])
    else:
        squared, places = faiss().knn(queries, rows, count)
    return squared, places


class PlacedIndex:
    """An index that searches on the GPU if FAISS has a GPU form of it, as fast-scan has not."""

    def __init__(self, index: Any) -> None:
        self._on_cpu, self._on_gpu = index, None
        if gpu := _gpu():
            try:
                with _gpu_lock:
                    self._on_gpu = faiss().index_cpu_to_gpu(*gpu, index)
            except RuntimeError as error:
                log.info("The index stays on the CPU: %s", reason(error))

    def search(self, queries: np.ndarray, count: int) -> np.ndarray:
        places: np.ndarray
        if self._on_gpu is not None and count <= _GPU_MOST_NEIGHBOURS and _gpu():
            with _gpu_lock:
                places = self._on_gpu.search(queries, count)[1]
        else:
            places = self._on_cpu.search(queries, count)[1]
        return places


def reason(error: RuntimeError) -> str:
    """FAISS's message without the C++ function and file that it starts with."""
    text = " ".join(str(error).split())
    return text.rpartition(" failed: ")[2] if " failed: " in text else text.rpartition(": ")[2]


def _gpu() -> tuple[Any, int] | None:
    """The resources and number of this process's GPU. CUDA does not survive a fork."""
    owner, gpu = _claim_gpu()
    return gpu if owner == os.getpid() else None


@cache
def _claim_gpu() -> tuple[int, tuple[Any, int] | None]:
    try:
        count = faiss().get_num_gpus() if hasattr(faiss(), "StandardGpuResources") else 0
    except RuntimeError:  # a GPU build on a machine without a driver
        count = 0
    if not count:
        return os.getpid(), None
    device = int(os.environ.get("LOCAL_RANK", 0)) % count
    return os.getpid(), (faiss().StandardGpuResources(), device)
