"""Run a schedule of sums of products on eight edges at a time."""

from ..kernels.vector_code import WIDTH
from ..native import Addresses, Floats, Ints, Struct, call, scalar_loops, tail
from .blocks import add_product, load_block, multiply, spread, store_block

# A word describes one product. From its lowest bits it holds two registers, and then, if the
# product ends its sum, the target: a register, or the complement of a row of results.
REGISTER_BITS = 16
_MASK = 2**REGISTER_BITS - 1


class Schedule(Struct):
    """Code that turns rows of inputs into rows of results. It is never written to.

    A register holds `WIDTH` numbers. Register 1 holds ones. Register 0 is left with zeros in
    the lanes whose results are all finite.
    """

    registers: int
    rows: int
    watches_ties: int  # whether there is a last row that is positive on a kink
    loads: int
    load_row: Ints
    load_register: Ints

    # Runs of products. Each ends in a call of a kernel, unless that has the address 0.
    runs: int
    run_end: Ints
    run_kernel: Addresses
    run_operands: Ints  # the first of adjacent registers
    run_result: Ints
    words: Ints
    factors: Floats


@scalar_loops
def run(code: Schedule, memory: Floats, inputs: Floats, results: Floats, stride: int) -> None:
    """Compute the first `WIDTH` lanes of all rows of `results`."""
    store_block(memory, WIDTH, spread(1.0))
    for k in range(code.loads):
        block = load_block(inputs, code.load_row[k] * stride)
        store_block(memory, code.load_register[k] * WIDTH, block)
    words, factors, start = code.words, code.factors, 0
    check = spread(0.0)
    for part in range(code.runs):
        # Only the negative zero leaves every number as it is when added.
        total = spread(-0.0)
        for k in range(start, code.run_end[part]):
            word = words[k]
            left = load_block(memory, (word & _MASK) * WIDTH)
            right = load_block(memory, (word >> REGISTER_BITS & _MASK) * WIDTH)
            total = add_product(total, multiply(spread(factors[k]), left), right)
            target = word >> 2 * REGISTER_BITS
            if target:
                if target > 0:
                    store_block(memory, target * WIDTH, total)
                else:
                    store_block(results, ~target * stride, total)
                    check = add_product(check, spread(0.0), total)
                total = spread(-0.0)
        start = code.run_end[part]
        if code.run_kernel[part]:
            given = tail(memory, code.run_operands[part] * WIDTH)
            taken = tail(memory, code.run_result[part] * WIDTH)
            call(code.run_kernel[part], (given, taken, WIDTH, WIDTH))
    store_block(memory, 0, check)
