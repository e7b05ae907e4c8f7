"""Half precision for compiled code. numba has no float16, so halves travel as their uint16 bits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, overload


def for_kernel(descriptors: np.ndarray) -> np.ndarray:
    return descriptors.view(np.uint16) if descriptors.dtype == np.float16 else descriptors


def as_float32(descriptors: np.ndarray) -> np.ndarray:
    """Stored descriptors as float32. NumPy's own conversion of halves is several times slower."""
    if descriptors.dtype == np.float32:
        return descriptors
    widened = np.empty(descriptors.shape, np.float32)
    _widen_all(for_kernel(descriptors).reshape(-1), widened.reshape(-1))
    return widened


def widen(stored: Any) -> np.float32:
    """A stored value as float32."""
    raise NotImplementedError("only compiled code can call this")


@overload(widen)
def _compile_widen(stored: Any) -> Callable[[Any], Any]:
    def from_single(stored: Any) -> np.float32:
        return stored

    if stored != types.uint16:
        return from_single
    # Without the instruction, LLVM would call a library that numba does not link.
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    has_instruction = "+f16c" in features or triple.startswith(("aarch64", "arm64"))
    convert = _widen_in_hardware if has_instruction else _widen_in_software

    def from_half(stored: Any) -> np.float32:
        return convert(stored)

    return from_half


@intrinsic
def _widen_in_hardware(typing_context: Any, stored: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(builder.bitcast(arguments[0], ir.HalfType()), ir.FloatType())

    return types.float32(types.uint16), generate


@njit(cache=True, nogil=True)
def _widen_in_software(stored: Any) -> np.float32:
    # numba widens integers to 64 bits, which halves the vector width unless cast back.
    magnitude = np.uint32((stored & 0x7FFF) << 13)
    sign = np.uint32((stored & 0x8000) << 16)
    # Re-bias the exponent. Subnormal halves go by a normal float32, which is much faster.
    normal = np.uint32(magnitude + (112 << 23)).view(np.float32)
    subnormal = np.uint32(magnitude + (113 << 23)).view(np.float32) - np.float32(2.0**-14)
    value = np.float32(subnormal if magnitude < np.uint32(1 << 23) else normal)
    return np.uint32(value.view(np.uint32) | sign).view(np.float32)


@njit(cache=True, nogil=True)
def _widen_all(stored: np.ndarray, widened: np.ndarray) -> None:
    for place in range(len(stored)):
        widened[place] = widen(stored[place])
