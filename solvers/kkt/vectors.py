"""Short vectors for compiled code, which stay in the processor's registers.

A vector has 4, 8 or 12 lanes. Loads and stores touch all of them, so arrays need `SLACK` entries
beyond their last.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from ...hypergraph.native import intrinsic

SLACK = 16
_REGISTER = ir.VectorType(ir.DoubleType(), 4)
_INDICES = ir.VectorType(ir.IntType(64), 4)
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _splat(builder: Any, value: Any, kind: Any = _REGISTER) -> Any:
    single = builder.insert_element(kind(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_I32, 4)(None))


def _by_register(kind: Any, operation: Callable[..., Any]) -> Any:
    """Return code that calls ``operation(builder, index, *arguments)`` for each register."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(kind)(ir.Undefined)
        for index in range(kind.llvm_type.count):
            parts = [
                builder.extract_value(value, index) if hasattr(given, "llvm_type") else value
                for given, value in zip(signature.args, values, strict=True)
            ]
            result = builder.insert_value(result, operation(builder, index, *parts), index)
        return result

    return emit


def _place(builder: Any, index: int, array: Any, start: Any) -> Any:
    element = builder.gep(array, [builder.add(start, _I64(4 * index))])
    return builder.bitcast(element, _REGISTER.as_pointer())


def _zeros(registers: int) -> Any:
    def zeros(types: Any) -> Any:
        kind = types.of(ir.ArrayType(_REGISTER, registers))
        return kind(), _by_register(kind, lambda builder, index: _REGISTER(None))

    return intrinsic(zeros)


zeros4, zeros8, zeros12 = map(_zeros, (1, 2, 3))


@intrinsic
def load(types: Any, array: Any, start: Any, like: Any) -> Any:
    """Return as many entries from `start` on as `like` has lanes."""

    def operation(builder: Any, index: int, array: Any, start: Any, like: Any) -> Any:
        return builder.load(_place(builder, index, array, start), align=8)

    return like(array, types.int64, like), _by_register(like, operation)


@intrinsic
def store(types: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write a vector to the entries from `start` on."""

    def operation(builder: Any, index: int, array: Any, start: Any, register: Any) -> Any:
        builder.store(register, _place(builder, index, array, start), align=8)
        return register

    return vector(array, types.int64, vector), _by_register(vector, operation)


@intrinsic
def subtract_times(types: Any, total: Any, vector: Any, factor: Any) -> Any:
    """Return ``total - vector * factor``, where the factor is a vector or a number."""

    def operation(builder: Any, index: int, total: Any, register: Any, factor: Any) -> Any:
        kind = ir.FunctionType(_REGISTER, [_REGISTER] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd.v4f64", fnty=kind)
        factor = factor if factor.type == _REGISTER else _splat(builder, factor)
        return builder.call(function, [builder.fneg(register), factor, total])

    return total(total, vector, factor), _by_register(total, operation)


@intrinsic
def keep_first(types: Any, vector: Any, count: Any) -> Any:
    """Return a vector with zeros in all but its first `count` lanes."""

    def operation(builder: Any, index: int, register: Any, count: Any) -> Any:
        lanes = _INDICES([4 * index + lane for lane in range(4)])
        kept = builder.icmp_signed("<", lanes, _splat(builder, count, _INDICES))
        return builder.select(kept, register, _REGISTER(None))

    return vector(vector, types.int64), _by_register(vector, operation)


@intrinsic
def sum4(types: Any, vector: Any) -> Any:
    """Return the sum of the first four lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        register = builder.extract_value(values[0], 0)
        a, b, c, d = (builder.extract_element(register, _I32(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(vector), emit
