"""Run a schedule of multiply-adds on eight edges at a time."""

from typing import Any

from llvmlite import ir
from numba.core import types as nb
from numba.extending import intrinsic

from ..kernels.vector_code import WIDTH
from ..native import Floats, Ints, Struct, call, scalar_loops, tail

# An instruction names four registers in one word. Each register holds `WIDTH` numbers.
REGISTER_BITS = 16
_MASK = 2**REGISTER_BITS - 1
# Registers 0 and 1 hold -0.0 and 1.0, which leave a sum and a product exactly as they are.
_ZERO, _ONE = 0, WIDTH


class Schedule(Struct):
    """Code that turns rows of inputs into rows of derivatives. It is never written to."""

    registers: int
    loads: int
    load_row: Ints
    load_register: Ints

    # Runs of multiply-adds. Each ends in a call of a kernel, unless that has the address 0.
    runs: int
    run_end: Ints
    run_kernel: Ints
    run_operands: Ints  # the first of adjacent registers
    run_result: Ints
    words: Ints  # from the lowest bits: right, left, addend, result
    factors: Floats

    # A row of results is a factor times two registers.
    rows: int
    row_words: Ints
    row_factors: Floats
    watches_kinks: int  # whether the last row is positive near a kink


@intrinsic
def multiply_add(_: Any, result: Any, addend: Any, factor: Any, left: Any, right: Any) -> Any:
    """Set `WIDTH` numbers to ``addend + factor * left * right``; all but `factor` are arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), WIDTH)
        places = [builder.bitcast(values[k], vector.as_pointer()) for k in (0, 1, 3, 4)]
        total, one, other = (builder.load(place, align=8) for place in places[1:])
        spread = ir.Constant(vector, None)
        for lane in range(WIDTH):
            spread = builder.insert_element(spread, values[2], ir.IntType(32)(lane))
        product = builder.fmul(builder.fmul(spread, one), other, flags=["contract"])
        builder.store(builder.fadd(total, product, flags=["contract"]), places[0], align=8)

    return nb.void(result, addend, nb.float64, left, right), emit


@intrinsic
def copy_block(_: Any, target: Any, source: Any) -> Any:
    """Copy `WIDTH` numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.VectorType(ir.DoubleType(), WIDTH).as_pointer()
        block = builder.load(builder.bitcast(values[1], pointer), align=8)
        builder.store(block, builder.bitcast(values[0], pointer), align=8)

    return nb.void(target, source), emit


@scalar_loops
def run(code: Schedule, memory: Floats, inputs: Floats, results: Floats, stride: int) -> None:
    """Compute the first `WIDTH` lanes of all rows of `results`."""
    for lane in range(WIDTH):
        memory[_ZERO + lane], memory[_ONE + lane] = -0.0, 1.0
    for k in range(code.loads):
        source = tail(inputs, code.load_row[k] * stride)
        copy_block(tail(memory, code.load_register[k] * WIDTH), source)
    words, factors, start = code.words, code.factors, 0
    for part in range(code.runs):
        for k in range(start, code.run_end[part]):
            word = words[k]
            multiply_add(
                tail(memory, (word >> 3 * REGISTER_BITS & _MASK) * WIDTH),
                tail(memory, (word >> 2 * REGISTER_BITS & _MASK) * WIDTH),
                factors[k],
                tail(memory, (word >> REGISTER_BITS & _MASK) * WIDTH),
                tail(memory, (word & _MASK) * WIDTH),
            )
        start = code.run_end[part]
        if code.run_kernel[part]:
            given = tail(memory, code.run_operands[part] * WIDTH)
            taken = tail(memory, code.run_result[part] * WIDTH)
            call(code.run_kernel[part], (given, taken, WIDTH, WIDTH))
    for row in range(code.rows):
        word = code.row_words[row]
        left = tail(memory, (word >> REGISTER_BITS) * WIDTH)
        right = tail(memory, (word & _MASK) * WIDTH)
        multiply_add(tail(results, row * stride), memory, code.row_factors[row], left, right)
