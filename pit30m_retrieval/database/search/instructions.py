"""Two things that numba cannot say, in LLVM's portable instructions."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from pit30m_retrieval.database.storage.stored_index import CODE_LANES as LANES

_CACHE_LINE_BYTES = 64
_PREFETCHED_BYTES = 1024  # within a longer row, the CPU reads ahead by itself
_INT8, _INT16, _INT32 = (ir.IntType(bits) for bits in (8, 16, 32))


@njit(cache=True, nogil=True, inline="always")
def prefetch(array: np.ndarray, row: int) -> None:
    """Ask memory for a row now, so that it is there when its turn comes."""
    start = np.intp(array.ctypes.data) + row * array.strides[0]
    for offset in range(0, min(array.strides[0], _PREFETCHED_BYTES), _CACHE_LINE_BYTES):
        _prefetch_line(start + offset)  # type: ignore[call-arg]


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
    """The int32 products of an int16 vector with a tuple of rows of an int8 matrix in C order.

    Adding neighbouring products first is one instruction, which LLVM does not find in a plain loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        codes = context.make_array(matrix)(context, builder, arguments[0])
        own = context.make_array(vector)(context, builder, arguments[2])
        length, sums_type = own.nitems, ir.VectorType(_INT32, LANES // 2)
        starts = [builder.mul(row, length) for row in cgutils.unpack_tuple(builder, arguments[1])]
        sums = [cgutils.alloca_once_value(builder, sums_type(None)) for _ in starts]
        halves = [sums_type(list(range(first, LANES, 2))) for first in (0, 1)]

        def load(array: Any, at: Any, element: Any) -> Any:
            kind = ir.VectorType(element, LANES)
            pointer = builder.bitcast(builder.gep(array.data, [at]), kind.as_pointer())
            return builder.sext(builder.load(pointer, align=1), ir.VectorType(_INT32, LANES))

        with cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES)) as (
            at,
            _,
        ):
            weights = load(own, at, _INT16)
            for start, total in zip(starts, sums, strict=True):
                products = builder.mul(load(codes, builder.add(start, at), _INT8), weights)
                even, odd = (builder.shuffle_vector(products, products, half) for half in halves)
                builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        name, kind = (
            f"llvm.vector.reduce.add.v{LANES // 2}i32",
            ir.FunctionType(_INT32, [sums_type]),
        )
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        totals = [builder.call(add_up, [builder.load(total)]) for total in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.int32, len(rows))(matrix, rows, vector), generate
