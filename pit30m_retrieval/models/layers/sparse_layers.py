"""spconv, made safe on a CPU."""

import logging
import warnings
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import Any

import torch

from pit30m_retrieval.errors import UserError, import_extra


@cache
def load_spconv() -> ModuleType:
    """`spconv.pytorch`, with two faults of its CPU path mended.

    Its convolutions return wrong features on more than one thread, and their backward pass asks
    CUDA for a stream even where there is no driver.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it uses torch functions that are deprecated
        spconv = import_extra("spconv.pytorch", "sparse")
    logging.getLogger("torch.fx._symbolic_trace").setLevel(logging.ERROR)  # the same, at each call
    operations = spconv.ops
    operations.indice_conv = _one_thread_on_cpu(operations.indice_conv)
    operations.indice_conv_backward = _one_thread_on_cpu(operations.indice_conv_backward)
    if not torch.cuda.is_available():
        operations.get_current_stream = lambda: 0
    return spconv


def require_build_for(device: torch.device) -> None:
    if device.type != "cpu" and import_extra("spconv.cppconstants", "sparse").CPU_ONLY_BUILD:
        raise UserError(
            f"the installed spconv is its CPU build, which cannot run on {device}; replace it with "
            "the build for your CUDA (`pip uninstall spconv cumm`, then such as `pip install "
            "spconv-cu126`), or use trainer.accelerator=cpu"
        )


def _one_thread_on_cpu(operation: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(operation)
    def wrapped(features: torch.Tensor, *arguments: Any, **options: Any) -> Any:
        if features.is_cuda:
            return operation(features, *arguments, **options)
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            return operation(features, *arguments, **options)
        finally:
            torch.set_num_threads(threads)

    return wrapped
