"""A network that OpenVINO runs on the CPU, in the middle of an encoder."""

import ctypes
import gc
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn

from pit30m_retrieval.models.deployment.runtimes import import_runtime, quiet

# OpenVINO's names for a precision: among a CPU's capabilities, and for what stays floating.
_NAMES = {
    "float32": ("FP32", "f32"),
    "bfloat16": ("BF16", "bf16"),
    "float16": ("FP16", "f16"),
    "int8": ("INT8", "f32"),
}


def cpu_supports(precision: str) -> bool:
    with _keeping_signal_stack():
        core = import_runtime("openvino", "openvino").Core()
        return _NAMES[precision][0] in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES")


@contextmanager
def _keeping_signal_stack() -> Iterator[None]:
    """Each of OpenVINO's cores gives this thread a signal stack, and frees it when it ends.

    Cores that end out of order leave a freed one in place, and the next signal, such as that of a
    loader worker's exit, then kills the process.
    """
    if sys.platform != "linux":
        yield
        return
    sigaltstack, saved = ctypes.CDLL(None).sigaltstack, (ctypes.c_size_t * 3)()  # a stack_t
    sigaltstack(None, saved)
    try:
        yield
    finally:
        sigaltstack(saved, None)


class OpenVinoNetwork:
    """Stands in for `forward`. The first batch is the one that it is traced and calibrated on.

    It runs frame by frame, as a batch's activations would outgrow the cache. So a frame's result
    does not depend on its batch either.
    """

    def __init__(self, network: nn.Module, precision: str, live: bool) -> None:
        """All cores work on one frame if it is `live`, and otherwise each on its own."""
        # In a circle of references, it could be freed in a forked loader, which lacks its threads.
        self._network = weakref.ref(network)
        self._precision, self._live, self._turn = precision, live, threading.Lock()
        self._requests: Any = None

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        # Images and grids lie channels last in memory, and OpenVINO takes that without a copy.
        frames = (inputs.movedim(1, 3) if inputs.ndim == 4 else inputs).contiguous().split(1)
        if os.getpid() != _first_user():
            return _ChannelsLast(self._network())(torch.cat(frames))
        with self._turn:
            if self._requests is None:
                with quiet(), _keeping_signal_stack():
                    self._requests = self._compile(frames)
            return self._run(frames)

    def _run(self, frames: tuple[torch.Tensor, ...]) -> torch.Tensor:
        results: list[Any] = [None] * len(frames)

        def keep(request: Any, at: int) -> None:
            results[at] = request.get_output_tensor().data.copy()

        self._requests.set_callback(keep)
        for at, frame in enumerate(frames):
            self._requests.start_async(frame.numpy(), at, share_inputs=True)
        self._requests.wait_all()
        return torch.from_numpy(np.concatenate(results))

    def _compile(self, frames: tuple[torch.Tensor, ...]) -> Any:
        openvino = import_runtime("openvino", "openvino")
        traced = torch.jit.trace(_ChannelsLast(self._network()), frames[0], check_trace=False)
        # Unless it is verbose, a conversion that fails leaves the root logger muted.
        model = openvino.convert_model(
            traced, input=[frames[0].shape], example_input=frames[0], verbose=True
        )
        if self._precision == "int8":
            nncf = import_runtime("nncf", "openvino")
            calibration = nncf.Dataset([frame.numpy() for frame in frames])
            model = nncf.quantize(model, calibration, subset_size=len(frames))
            gc.collect()  # NNCF's own compiled networks, before any fork
        options = {
            "INFERENCE_PRECISION_HINT": _NAMES[self._precision][1],
            "PERFORMANCE_HINT": "LATENCY" if self._live else "THROUGHPUT",
            "INFERENCE_NUM_THREADS": torch.get_num_threads(),
            "ENABLE_CPU_PINNING": False,  # several ranks would pin themselves to the same cores
        }
        return openvino.AsyncInferQueue(openvino.compile_model(model, "CPU", options))


class _ChannelsLast(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        # The class's own `forward`: the instance's is the stand-in, and hooks run around that.
        forward: Callable[..., torch.Tensor] = type(self.network).forward
        return forward(self.network, inputs.permute(0, 3, 1, 2) if inputs.ndim == 4 else inputs)


@cache
def _first_user() -> int:
    """OpenVINO's threads do not survive a fork, so a forked process keeps to torch."""
    return os.getpid()
