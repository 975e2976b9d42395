"""Drop unused instructions, give the others their memory, and pack them for the machine."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels import routes
from ..kernels.tape import Node, operands
from .code import CALL, LOAD, MULTIPLY_ADD, ONE, ZERO, Code, Term, TooLong
from .machine import REGISTER_BITS, Schedule


def schedule(code: Code, rows: list[Term]) -> Schedule:
    """Return machine input that computes the given terms."""
    instructions = code.instructions
    last_use = _last_uses(instructions, rows)
    order = sorted(last_use.keys() - {ZERO, ONE}, key=lambda k: (instructions[k][0] != LOAD, k))
    # A kernel reads adjacent registers, so its operands are copied into the first ones.
    staging = max(
        (len(instructions[k]) - 2 for k in order if instructions[k][0] == CALL), default=0
    )
    place, size = {ZERO: ZERO, ONE: ONE}, 2 + staging
    free: list[int] = []
    loads, runs, arithmetic, factors = [], [], [], []
    kernels: dict[Node, routes.Kernel] = {}
    for k in order:
        kind, detail, *reads = instructions[k]
        given = [place[read] for read in reads]
        free += {place[read] for read in reads if last_use[read] == k}
        # The register that was freed last is the likeliest to be in the cache.
        place[k], size = (free.pop(), size) if free else (size, size + 1)
        if kind == MULTIPLY_ADD:
            arithmetic.append((place[k], *given))
            factors.append(detail)
        elif kind == LOAD:
            loads.append((detail, place[k]))
        else:
            if len(given) != 1:
                arithmetic += [(2 + i, ZERO, source, ONE) for i, source in enumerate(given)]
                factors += [1.0] * len(given)
            if detail not in kernels:
                kernels[detail] = _kernel(detail)
            first = given[0] if len(given) == 1 else 2
            runs.append((len(arithmetic), kernels[detail].address, first, place[k]))
    if size > 2**REGISTER_BITS:
        raise TooLong
    runs.append((len(arithmetic), 0, 0, 0))

    made = Schedule()
    made.owners = list(kernels.values())
    made.registers, made.loads, made.runs, made.rows = size, len(loads), len(runs), len(rows)
    made.load_row, made.load_register = _columns(loads, 2)
    made.run_end, made.run_kernel, made.run_operands, made.run_result = _columns(runs, 4)
    made.words, made.factors = _packed(arithmetic, 4), np.array(factors, dtype=np.float64)
    made.row_words = _packed([(place[left], place[right]) for _, left, right in rows], 2)
    made.row_factors = np.array([row[0] for row in rows], dtype=np.float64)
    return made


def _last_uses(instructions: list[tuple[Any, ...]], rows: list[Term]) -> dict[int, int]:
    """Return, for each register that the rows need, the last instruction that reads it."""
    kept = [ZERO, ONE, *[register for row in rows for register in row[1:]]]
    last_use = dict.fromkeys(kept, len(instructions))
    for k in range(len(instructions) - 1, ONE, -1):
        if k in last_use:
            for read in instructions[k][2:]:
                last_use.setdefault(read, k)
    return last_use


def _kernel(node: Node) -> routes.Kernel:
    arity = len(operands(node))
    return routes.from_tape([*[("input", k) for k in range(arity)], node], [arity])


def _columns(items: list[Any], width: int) -> Any:
    return np.array(items, dtype=np.int64).reshape(-1, width).T.copy()


def _packed(items: list[Any], width: int) -> Any:
    words = np.zeros(len(items), dtype=np.int64)
    for column in _columns(items, width):
        words = words << REGISTER_BITS | column
    return words
