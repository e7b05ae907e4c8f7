"""float16 for compiled code. numba has no such type, so the values travel as their uint16 bits."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, overload


def for_kernel(descriptors: np.ndarray) -> np.ndarray:
    return descriptors.view(np.uint16) if descriptors.dtype == np.float16 else descriptors


def as_float32(descriptors: np.ndarray) -> np.ndarray:
    """Stored descriptors as float32. NumPy's own conversion of float16 is several times slower."""
    if descriptors.dtype == np.float32:
        return descriptors
    widened = np.empty(descriptors.shape, np.float32)
    widen_all(for_kernel(descriptors).reshape(-1), widened.reshape(-1))
    return widened


def as_float16(values: np.ndarray) -> np.ndarray:
    """Float32 values rounded as NumPy rounds them, but faster where the CPU can."""
    if not _cpu_converts_float16():
        return values.astype(np.float16)
    narrowed = np.empty(values.shape, np.float16)
    _narrow_all(np.ascontiguousarray(values).reshape(-1), for_kernel(narrowed).reshape(-1))
    return narrowed


@cache
def _cpu_converts_float16() -> bool:
    """Without the instruction, LLVM would call a library that numba does not link."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return bool("+f16c" in features or triple.startswith(("aarch64", "arm64")))


def widen(stored: Any) -> np.float32:
    """A stored value as float32."""
    raise NotImplementedError("only compiled code can call this")


@overload(widen)
def _compile_widen(stored: Any) -> Callable[[Any], Any]:
    def from_float32(stored: Any) -> np.float32:
        return stored

    if stored != types.uint16:
        return from_float32
    convert: Any = _widen_in_hardware if _cpu_converts_float16() else _widen_in_software

    def from_float16(stored: Any) -> np.float32:
        return convert(stored)

    return from_float16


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
    # Re-bias the exponent. Subnormal values go by a normal float32, which is much faster.
    normal = np.uint32(magnitude + (112 << 23)).view(np.float32)
    subnormal = np.uint32(magnitude + (113 << 23)).view(np.float32) - np.float32(2.0**-14)
    value = np.float32(subnormal if magnitude < np.uint32(1 << 23) else normal)
    return np.uint32(value.view(np.uint32) | sign).view(np.float32)


@njit(cache=True, nogil=True)
def widen_all(stored: np.ndarray, widened: np.ndarray) -> None:
    for place in range(len(stored)):
        widened[place] = widen(stored[place])


@intrinsic
def _narrow_in_hardware(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.fptrunc(arguments[0], ir.HalfType()), ir.IntType(16))

    return types.uint16(types.float32), generate


@njit(cache=True, nogil=True)
def _narrow_all(values: np.ndarray, narrowed: np.ndarray) -> None:
    for place in range(len(values)):
        narrowed[place] = _narrow_in_hardware(values[place])  # type: ignore[call-arg]
