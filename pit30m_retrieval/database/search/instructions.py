"""What numba cannot say by itself, in LLVM's portable instructions."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from pit30m_retrieval.database.storage.stored_index import CODE_LANES

_CACHE_LINE_BYTES = 64
_PREFETCHED_BYTES = 1024  # within a longer row, the CPU reads ahead by itself
_INT8, _INT16, _INT32 = (ir.IntType(bits) for bits in (8, 16, 32))


@njit(cache=True, nogil=True, inline="always")
def prefetch(array: np.ndarray, row: int) -> None:
    """Ask memory for a row now, so that it is there when its turn comes."""
    start = np.intp(array.ctypes.data) + row * array.strides[0]
    for offset in range(0, min(array.strides[0], _PREFETCHED_BYTES), _CACHE_LINE_BYTES):
        _prefetch_line(start + offset)  # type: ignore[call-arg]


@njit(cache=True, nogil=True)
def aligned_bytes(count: int) -> np.ndarray:
    """Zeros that start on a cache line, as a load across two lines takes twice as long."""
    spacious = np.zeros(count + _CACHE_LINE_BYTES, np.int8)
    start = -np.intp(spacious.ctypes.data) % _CACHE_LINE_BYTES
    return spacious[start : start + count]


@intrinsic
def _prefetch_line(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], _INT8.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        to_read, into_all_caches, as_data = _INT32(0), _INT32(3), _INT32(1)
        builder.call(hint, [pointer, to_read, into_all_caches, as_data])

    return types.void(types.intp), generate


@intrinsic
def dot_products(typing_context: Any, matrix: Any, rows: Any, vector: Any) -> Any:
    """The int32 products of an int16 vector with four rows of an int8 matrix in C order.

    Multiplying and adding neighbours is one instruction, which LLVM misses in a plain loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(array: Any, at: Any, element: Any) -> Any:
            kind = ir.VectorType(element, CODE_LANES)
            pointer = builder.bitcast(builder.gep(array.data, [at]), kind.as_pointer())
            return builder.sext(builder.load(pointer, align=1), ir.VectorType(_INT32, CODE_LANES))

        def add_neighbours(first: Any, second: Any, count: int) -> Any:
            """The first `count` sums of two lanes, counting on from one vector to the other."""
            kind = ir.VectorType(_INT32, count)
            picks = (kind(list(range(start, 2 * count, 2))) for start in (0, 1))
            return builder.add(*(builder.shuffle_vector(first, second, pick) for pick in picks))

        codes = context.make_array(matrix)(context, builder, arguments[0])
        own = context.make_array(vector)(context, builder, arguments[2])
        length, half = own.nitems, CODE_LANES // 2
        starts = [builder.mul(row, length) for row in cgutils.unpack_tuple(builder, arguments[1])]
        zeros = ir.VectorType(_INT32, half)(None)
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in starts]
        steps = length.type(0), length, length.type(CODE_LANES)
        with cgutils.for_range_slice(builder, *steps) as (at, _):
            weights = load(own, at, _INT16)
            for start, total in zip(starts, sums, strict=True):
                products = builder.mul(load(codes, builder.add(start, at), _INT8), weights)
                pairs = add_neighbours(products, products, half)
                builder.store(builder.add(builder.load(total), pairs), total)
        # Folding the four sums together takes half the steps of folding each.
        first, second, third, fourth = map(builder.load, sums)
        halves = add_neighbours(first, second, half), add_neighbours(third, fourth, half)
        folded = add_neighbours(*halves, half)
        while folded.type.count > len(sums):
            folded = add_neighbours(folded, folded, folded.type.count // 2)
        totals = [builder.extract_element(folded, _INT32(row)) for row in range(len(sums))]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.int32, 4)(matrix, rows, vector), generate
