"""Read from a tape which part of a function is linear, and which derivatives can be non-zero."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .tape import PIECEWISE_CONSTANT, Node, Tape, operands, reachable

# Straight between their kinks: no second derivative of their own.
_PIECEWISE_LINEAR = ("add", "subtract", "absolute", "maximum", "minimum", "where", "result")


class Split(NamedTuple):
    """Each output as constant + sum of slope * input + remainder.

    Differences of the remainder alone are cheaper, and do not suffer from large offsets.
    """

    constants: list[float]
    terms: list[tuple[int, int, float]]  # output, input, slope
    remainders: list[int]  # positions on the tape


def _linear_operands(nodes: list[Node], node: Node) -> list[tuple[int, float]]:
    """Return operands and weights if the node is their weighted sum."""
    if node[0] in ("add", "subtract"):
        return [(node[1], 1.0), (node[2], 1.0 if node[0] == "add" else -1.0)]
    if node[0] in ("multiply", "divide"):
        for factor, other in ((2, 1), (1, 2)) if node[0] == "multiply" else ((2, 1),):
            kind, value = nodes[node[factor]][:2]
            if kind == "constant" and math.isfinite(value) and value != 0:
                return [(node[other], value if node[0] == "multiply" else 1 / value)]
    return []


def weighted_sum(nodes: list[Node], output: int) -> Iterator[tuple[int, float]]:
    """Write a node as a weighted sum of nodes that are no sums themselves."""
    weights = {output: 1.0}
    pending = [-output]
    while pending:
        position = -heapq.heappop(pending)
        parts = _linear_operands(nodes, nodes[position])
        if not parts:
            yield position, weights[position]
        for operand, weight in parts:
            if operand not in weights:
                heapq.heappush(pending, -operand)
            weights[operand] = weights.get(operand, 0.0) + weight * weights[position]


def split_linear(tape: Tape, outputs: list[int]) -> Split:
    """Separate the linear part of each output, and record the remainders on the tape."""
    split = Split([], [], [])
    for index, output in enumerate(outputs):
        constant, remainder = 0.0, None
        for position, weight in weighted_sum(tape.nodes, output):
            kind, value = tape.nodes[position][:2]
            if kind == "constant":
                constant += weight * value
            elif kind != "input":
                term = tape.record("multiply", position, tape.position(weight))
                remainder = term if remainder is None else remainder + term
            elif weight != 0:
                split.terms.append((index, value, weight))
        split.constants.append(constant)
        split.remainders.append(tape.position(0.0 if remainder is None else remainder))
    return split


def bits(mask: int) -> Iterator[int]:
    """Yield the positions of the set bits."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def dependence(
    nodes: list[Node], outputs: list[int], variables: dict[int, int]
) -> tuple[list[int], dict[int, int]]:
    """Find the variables that each output reads, and those that interact nonlinearly.

    `variables` numbers the inputs that vary. Sets of variables are bit masks.
    """
    reads: dict[int, int] = {}
    meetings: set[tuple[int, int]] = set()
    for position in reachable(nodes, outputs):
        node = nodes[position]
        masks = [reads[operand] for operand in operands(node)]
        union = 1 << variables[node[1]] if node[0] == "input" and node[1] in variables else 0
        for mask in masks:
            union |= mask
        reads[position] = 0 if node[0] in PIECEWISE_CONSTANT else union
        if node[0] == "multiply":
            meetings.add((masks[0], masks[1]))
        elif node[0] == "divide":
            meetings.add((union, masks[1]))
        elif node[0] not in ("input", *_PIECEWISE_LINEAR, *PIECEWISE_CONSTANT):
            meetings.add((union, union))
    partners: dict[int, int] = defaultdict(int)
    for left, right in meetings:
        for one, other in ((left, right), (right, left)):
            for variable in bits(one):
                partners[variable] |= other
    return [reads[output] for output in outputs], partners
