"""Tell whether a point lies exactly on a kink, where the tape's slope may be the wrong one.

``u if u > 0 else 0`` has the slope 0 at the usual guess u = 0, which would pass for a stationary
point. And the slope of ``abs(u)`` on the bound u >= 0 is 1, not 0. Differences get both right.
"""

from __future__ import annotations

from ..kernels.split import bits
from ..kernels.tape import COMPARISONS, PIECEWISE_CONSTANT, operands
from .code import Number
from .linearisation import Linearisation


def ties(graph: Linearisation, is_free: list[Number], on_bound: list[Number]) -> Number | None:
    """Return a number that is positive at a tie, or None if the function can have none.

    The two lists hold 1 or 0 for each axis.
    """
    code, values = graph.code, graph.values
    reads: list[int] = []
    found = []
    for position, node in enumerate(graph.nodes):
        mask = 1 << graph.axis_of[position] if position in graph.axis_of else 0
        for operand in operands(node)[node[0] == "where" :]:
            mask |= reads[operand]
        reads.append(0 if node[0] in PIECEWISE_CONSTANT else mask)
        if node[0] in COMPARISONS and mask and node[1] != node[2]:
            gap, flags = values[node[1]] - values[node[2]], is_free
        elif node[0] == "absolute" and position in graph.slopes:
            gap, flags = values[node[1]], on_bound
        else:
            continue
        found.append(gap.apply("where", 0.0, sum(flags[axis] for axis in bits(mask))))
    return sum(found, code.constant(0.0)) if found else None
