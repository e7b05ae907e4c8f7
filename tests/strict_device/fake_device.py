"""A device named "fake" that computes real values on the CPU, and is as strict as CUDA.

It is a tensor wrapper subclass on torch's Python PrivateUse1 backend. Mixing its tensors with the
CPU's raises, as does `.numpy()`. `WAITS` counts, by our source line, the operations at which the
host would wait for a GPU. Importing this cannot be undone, so it needs a process of its own.
"""

import sys
from collections import Counter
from functools import partial

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
WAITS = Counter()
_TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host needs their value, or the size of their result.
_READ_BACK = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select),
    *(aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.bincount),
}


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("fake", _Backend())
DEVICE = torch.device("fake", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):  # saved as a CPU tensor, like map_location="cpu"
        return self.held.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))


def _run(op, *args, **kwargs):
    kind = op.overloadpacket
    if kind is aten.copy_:
        return _copy(args[1], args[0], *args[2:], **kwargs)
    checked = (args[0], args[2:]) if kind in _TAKE_CPU_INDICES else (args, kwargs)
    if any(_is_on_cpu(leaf) and leaf.ndim and leaf.numel() for leaf in tree_leaves(checked)):
        raise RuntimeError(f"{op}: expected all tensors on one device, but found fake:0 and cpu")
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    indices = [index for index in args[1] if index is not None] if kind in _TAKE_CPU_INDICES else []
    if leaves or kind in _READ_BACK or any(_is_on_cpu(i) or i.dtype == torch.bool for i in indices):
        _count_wait()
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")
    held_args, held_kwargs = tree_map(_held, (args, kwargs))
    result = op(*held_args, **held_kwargs)
    if leaves:
        return result
    if op._schema.is_mutable and not op._schema.returns:
        return None
    result = tree_map_only(torch.Tensor, OnDevice, result)
    return return_and_correct_aliasing(op, args, kwargs, result)


def _copy(source, target, non_blocking=False):
    """CUDA waits after a blocking copy in either direction."""
    if _is_on_cpu(target) or (_is_on_cpu(source) and not non_blocking):
        _count_wait()
    _held(target).copy_(_held(source))
    return target


def _autocast(op, *args):
    dtype = torch.get_autocast_dtype("fake")
    with torch.autocast("fake", enabled=False):
        return op(*tree_map_only(torch.Tensor, lambda tensor: tensor.to(dtype), args))


def _held(value):
    return getattr(value, "held", value)


def _is_on_cpu(value):
    return isinstance(value, torch.Tensor) and value.device.type == "cpu"


def _count_wait():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("pit30m_retrieval."):
        frame = frame.f_back
    WAITS[f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "elsewhere"] += 1


# Factories have no tensor argument, so they reach the backend and not the subclass.
_library = torch.library.Library("aten", "IMPL")
for _op in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default),
    *(aten.arange.start_step, aten.arange.start, aten.arange.default),
):
    _library.impl(_op, partial(_run, _op), "PrivateUse1")
_library.impl(aten._copy_from.default, _copy, "PrivateUse1")

# Autocast lowers the precision of convolutions and linear layers, and lets all else through.
_any_operation = torch.library.Library("_", "IMPL")
_any_operation.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _op in (aten.conv2d.default, aten.linear.default):
    _library.impl(_op, partial(_autocast, _op), "AutocastPrivateUse1")
