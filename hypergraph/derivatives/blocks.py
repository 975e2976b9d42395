"""Arithmetic on `WIDTH` numbers at once, for compiled code.

numba has no vector type, and LLVM's vectoriser loses more than it gains on loops this short.
"""

from typing import Any

from llvmlite import ir
from numba.core import types as nb
from numba.extending import intrinsic, models, register_model

from ..kernels.vector_code import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _BlockType(nb.Type):
    """`WIDTH` numbers in the processor's vector registers."""


@register_model(_BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_BLOCK = _BlockType("block")


@intrinsic
def load_block(_: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        return builder.load(place, align=8)

    return _BLOCK(array, nb.int64), emit


@intrinsic
def store_block(_: Any, array: Any, start: Any, block: Any) -> Any:
    """Set ``array[start : start + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        builder.store(values[2], place, align=8)

    return nb.void(array, nb.int64, _BLOCK), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return a block of equal numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = ir.Constant(_VECTOR, None)
        for lane in range(WIDTH):
            block = builder.insert_element(block, values[0], ir.IntType(32)(lane))
        return block

    return _BLOCK(nb.float64), emit


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    """Return the sum of two blocks."""
    return _BLOCK(_BLOCK, _BLOCK), lambda context, builder, signature, values: builder.fadd(*values)


@intrinsic
def multiply(_: Any, left: Any, right: Any) -> Any:
    """Return the product of two blocks."""
    return _BLOCK(_BLOCK, _BLOCK), lambda context, builder, signature, values: builder.fmul(*values)


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Return ``total + left * right``, as one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[1], values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return _BLOCK(_BLOCK, _BLOCK, _BLOCK), emit
