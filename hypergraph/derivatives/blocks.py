"""Arithmetic on `WIDTH` numbers at once, for compiled code.

numba has no vector type, and LLVM's vectoriser loses more than it gains on loops this short.
"""

from typing import Any

from llvmlite import ir

from ..kernels.vector_code import WIDTH
from ..native import intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


@intrinsic
def load_block(types: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        return builder.load(place, align=8)

    return types.of(_VECTOR)(array, types.int64), emit


@intrinsic
def store_block(types: Any, array: Any, start: Any, block: Any) -> Any:
    """Set ``array[start : start + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        builder.store(values[2], place, align=8)

    return types.void(array, types.int64, block), emit


@intrinsic
def spread(types: Any, number: Any) -> Any:
    """Return a block of equal numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = ir.Constant(_VECTOR, None)
        for lane in range(WIDTH):
            block = builder.insert_element(block, values[0], ir.IntType(32)(lane))
        return block

    return types.of(_VECTOR)(types.float64), emit


@intrinsic
def add(types: Any, left: Any, right: Any) -> Any:
    """Return the sum of two blocks."""
    return left(left, right), lambda context, builder, signature, values: builder.fadd(*values)


@intrinsic
def multiply(types: Any, left: Any, right: Any) -> Any:
    """Return the product of two blocks."""
    return left(left, right), lambda context, builder, signature, values: builder.fmul(*values)


@intrinsic
def add_product(types: Any, total: Any, left: Any, right: Any) -> Any:
    """Return ``total + left * right``, as one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[1], values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return total(total, left, right), emit
