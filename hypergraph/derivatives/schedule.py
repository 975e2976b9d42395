"""Merge multiply-adds into sums, give the sums their memory, and pack them for the machine."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..kernels import routes
from ..kernels.tape import Node, operands
from .code import CALL, LOAD, MULTIPLY_ADD, ONE, RESULT, ZERO, Code, Term, TooLong
from .machine import REGISTER_BITS, Schedule


class _Step(NamedTuple):
    """An instruction of `Code`, but with a whole list of terms in place of one multiply-add."""

    target: int  # its register in the code, or the complement of a row of results
    kind: int
    detail: Any
    reads: list[int]


def schedule(code: Code, rows: list[Term]) -> Schedule:
    """Return machine input that computes the given terms."""
    return _pack(_in_levels(_steps(code.instructions, rows)), len(rows))


def _steps(instructions: list[tuple[Any, ...]], rows: list[Term]) -> list[_Step]:
    """List what the rows need. A partial sum that has one reader stays out of memory."""
    uses = Counter(register for row in rows for register in row[1:])
    for k in range(len(instructions) - 1, ONE, -1):
        if k in uses:
            for read in instructions[k][2:]:
                uses[read] += 1
    sums: dict[int, list[Term]] = {}

    def terms_of(register: int) -> list[Term]:
        if uses[register] == 1 and register in sums:
            return sums.pop(register)
        return [] if register == ZERO else [(1.0, register, ONE)]

    steps: list[tuple[int, _Step]] = []
    for k in sorted(uses.keys() - {ZERO, ONE}):
        kind, detail, *reads = instructions[k]
        if kind == MULTIPLY_ADD:
            sums[k] = terms_of(reads[0])
            sums[k].append((detail, reads[1], reads[2]))
        else:
            steps.append((k, _Step(k, kind, detail, reads)))
    for row, (factor, left, right) in enumerate(rows):
        terms = terms_of(left) if right == ONE else [(1.0, left, right)]
        steps.append((left, _sum(~row, [(factor * c, a, b) for c, a, b in terms])))
    steps += [(k, _sum(k, terms)) for k, terms in sums.items()]
    return [step for _, step in sorted(steps, key=lambda item: (item[0], item[1].target < 0))]


def _sum(target: int, terms: list[Term]) -> _Step:
    return _Step(target, MULTIPLY_ADD, terms, [read for term in terms for read in term[1:]])


def _in_levels(steps: list[_Step]) -> list[_Step]:
    """Put independent sums of equal length side by side, where the processor overlaps them."""
    depth = {ONE: 0}
    for step in steps:
        depth[step.target] = 1 + max((depth[read] for read in step.reads), default=-1)
    return sorted(steps, key=lambda step: (depth[step.target], step.kind, len(step.reads)))


def _pack(steps: list[_Step], rows: int) -> Schedule:
    last_use = {read: index for index, step in enumerate(steps) for read in step.reads}
    last_use[ONE] = len(steps)
    # A kernel reads adjacent registers, so its operands are copied into the first ones.
    staging = ONE + 1
    size = staging + max((len(step.reads) for step in steps if step.kind == CALL), default=0)
    place, free = {ONE: ONE}, list[int]()
    loads, runs, words, factors = [], [], list[int](), list[float]()
    kernels: dict[Node, routes.Kernel] = {}

    def write_sum(target: int, terms: list[Term]) -> None:
        words.extend(place[left] | place[right] << REGISTER_BITS for _, left, right in terms)
        factors.extend(term[0] for term in terms)
        words[-1] |= target << 2 * REGISTER_BITS

    for index, (target, kind, detail, reads) in enumerate(steps):
        if kind == RESULT:
            place[target] = place[reads[0]] + detail
            continue
        free += {place[read] for read in reads if last_use[read] == index}
        if kind == CALL and detail[0] == "call":
            # A kernel writes adjacent registers too.
            place[target], target, size = size, size, size + detail[1].outputs
        elif target >= 0:
            # The register that was freed last is the likeliest to be in the cache.
            place[target], size = (free.pop(), size) if free else (size, size + 1)
            target = place[target]
        if kind == MULTIPLY_ADD:
            write_sum(target, detail)
        elif kind == LOAD:
            loads.append((detail, target))
        else:
            for i, read in enumerate(reads if len(reads) > 1 else ()):
                write_sum(staging + i, [(1.0, read, ONE)])
            if detail not in kernels:
                kernels[detail] = _kernel(detail)
            first = staging if len(reads) > 1 else place[reads[0]]
            runs.append((len(words), kernels[detail].address, first, target))
    if size > 2**REGISTER_BITS:
        raise TooLong
    runs.append((len(words), 0, 0, 0))

    made = Schedule()
    made.owners = list(kernels.values())
    made.registers, made.loads, made.runs, made.rows = size, len(loads), len(runs), rows
    made.load_row, made.load_register = _columns(loads, 2)
    made.run_end, made.run_kernel, made.run_operands, made.run_result = _columns(runs, 4)
    made.words, made.factors = np.array(words, dtype=np.int64), np.array(factors, dtype=np.float64)
    return made


def _kernel(node: Node) -> routes.Kernel:
    if node[0] == "call":
        return node[1].kernel()
    arity = len(operands(node))
    return routes.from_tape([*[("input", k) for k in range(arity)], node], [arity])


def _columns(items: list[Any], width: int) -> Any:
    return np.array(items, dtype=np.int64).reshape(-1, width).T.copy()
