"""Name the kinks and jumps that a point sits on, for the message of a solve that has stalled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .arguments import Array
from .assembly.program import Program
from .kernels import audit
from .kernels.comparison import whole_tape
from .kernels.tape import Node
from .storage import Batch

# An edge sits on a kink if a move this small, relative to its inputs' size, crosses it. A solver
# that hops across one may stop some way off, so larger moves are tried if smaller ones find none.
_DISTANCES = (1e-7, 1e-5, 1e-4, 1e-3)
_DIRECTIONS = 3
# The interpreter keeps every node's values, so it takes the edges in groups of about this size.
_VALUES_AT_ONCE = 4_000_000
_SHOWN = 4


def describe_kinks(program: Program) -> str:
    """Return a sentence on the kinks at the point of the last evaluation, or "" if it is on none.

    Only traced functions can be examined.
    """
    batches = [batch for batch in program.graph._batches.values() if batch.users]
    for distance in _DISTANCES:
        found = [text for batch in batches for text in _kinks_of(batch, program, distance)]
        if found:
            return (
                f"The point sits on a kink: {'; '.join(found[:_SHOWN])}. The solver needs slopes "
                "that change smoothly, as those of a cubic spline or of tanh do."
            )
    return ""


def _kinks_of(batch: Batch, program: Program, distance: float) -> Iterator[str]:
    members = np.flatnonzero(batch.active[: batch.size])
    if batch.routine.tape is None or not len(members):
        return
    tape, _ = whole_tape(batch.routine)
    if not tape.kinks:
        return
    p, sources = program.arrays, batch.components[members].T
    points = p.point[sources]
    size = np.abs(points).max(axis=1, keepdims=True)
    reach = distance * np.fmax(size, np.nan_to_num(p.scale[sources])) * (p.column[sources] >= 0)
    half = np.random.default_rng(0).choice([-1.0, 1.0], (len(points), _DIRECTIONS, 1))
    moved = points[:, None] + reach[:, None] * np.hstack([half, -half])
    # A kink that lies on a bound is never crossed.
    inside = p.lower[sources] + 1e-3 * reach, p.upper[sources] - 1e-3 * reach
    moved = np.where(reach[:, None] > 0, np.clip(moved, *(x[:, None] for x in inside)), moved)

    edges: dict[str, set[int]] = defaultdict(set)
    group = max(_VALUES_AT_ONCE // (len(tape.nodes) * 2 * _DIRECTIONS), 1)
    for first in range(0, len(members), group):
        inputs = moved[:, :, first : first + group]
        values = audit.interpret(tape.nodes, list(tape.kinks), inputs)
        for position, what in tape.kinks.items():
            side = np.broadcast_to(_side(tape.nodes[position], position, values), inputs.shape[1:])
            crossed = np.flatnonzero(side.min(axis=0) < side.max(axis=0))
            edges[what].update(members[first + crossed].tolist())
    for what, slots in edges.items():
        if slots:
            yield f"{what} in {_describe(batch, sorted(slots))}"


def _side(node: Node, position: int, values: dict[int, Any]) -> Array:
    """Return a number that changes where the node has its kink."""
    if node[0] == "absolute":
        return np.sign(values[node[1]])
    if node[0] in ("maximum", "minimum"):
        return np.asarray(values[node[1]] < values[node[2]], dtype=np.float64)
    return values[position]


def _describe(batch: Batch, slots: list[int]) -> str:
    group = batch.owner[slots[0]]
    more = len(slots) - 1
    first = group[slots[0] - group._start].describe()
    return first + (f" and {more} more like it" if more else "")
