"""Tell whether a point lies within a difference step of a kink.

An optimum often sits on a kink, as that of ``abs(x)`` does. No exact slope vanishes there, so a
solver could never stop. Differences round the kink off, and take over close to it.
"""

from __future__ import annotations

from collections import defaultdict

from ..kernels.tape import Node
from .code import Number
from .linearisation import Linearisation

# In steps. Differences reach two steps to each side, and the spread below is only an estimate.
_REACH = 3.0


def nearness(graph: Linearisation, steps: list[Number]) -> Number | None:
    """Return a number that is positive near a kink, or None if the function has none."""
    code, nodes, values = graph.code, graph.nodes, graph.values
    kinks = _kinks(graph)
    if not kinks:
        return None
    # The square of how far each node moves when the axes move by their steps.
    spread: dict[int, Number] = defaultdict(lambda: code.constant(0.0))
    for position, axis in graph.axis_of.items():
        spread[position] = steps[axis] * steps[axis]
    for position, slopes in graph.slopes.items():
        for operand, term in slopes.items():
            slope = Number(code, term)
            spread[position] += slope * slope * spread[operand]

    def close(square: Number, *sources: int) -> Number:
        return square.apply("less", _REACH**2 * sum(spread[source] for source in sources))

    def meet(a: int, b: int) -> Number:
        gap = values[a] - values[b]
        return close(gap * gap, a, b)

    total = code.constant(0.0)
    for position in kinks:
        kind, *given = nodes[position]
        if kind == "hypot":
            total += close(values[position] * values[position], *given)
        elif len(given) == 1:
            total += close(values[given[0]] * values[given[0]], *given)
        elif kind == "where" and nodes[given[0]][0] in ("less", "less_equal"):
            total += meet(*given[1:]) * meet(*nodes[given[0]][1:])
        else:
            total += meet(*given[-2:])
    return total


def _kinks(graph: Linearisation) -> list[int]:
    nodes, outputs = graph.nodes, set(graph.outputs)
    readers: dict[int, list[int]] = defaultdict(list)
    for position, slopes in graph.slopes.items():
        for operand in slopes:
            readers[operand].append(position)

    def shows(position: int, zeros: set[int]) -> bool:
        """Tell whether a kink lasts. It does not in ``v * abs(v)``, or as a divisor."""
        pending, seen = [position], {position}
        while pending:
            current = pending.pop()
            if current in outputs:
                return True
            for reader in readers[current]:
                kind, *given = nodes[reader]
                if kind not in ("multiply", "divide"):
                    return True
                other = given[1] if given[0] == current else given[0]
                ends = given[1] == current if kind == "divide" else _factors(nodes, other) & zeros
                if not ends and reader not in seen:
                    pending.append(reader)
                    seen.add(reader)
        return False

    found = []
    for position in graph.slopes:
        if nodes[position][0] in ("absolute", "sqrt", "hypot", "maximum", "minimum", "where"):
            zeros = _vanishing(nodes, position)
            if not zeros or shows(position, zeros):
                found.append(position)
    return found


def _vanishing(nodes: list[Node], position: int) -> set[int]:
    """Return the nodes that are zero at a node's kink, if the node itself is."""
    kind, *given = nodes[position]
    if kind in ("maximum", "minimum", "where"):
        sides = [k for k in given[-2:] if nodes[k] != ("constant", 0.0)]
        return {position, *sides} if len(sides) == 1 else set()
    zeros, pending = {position, *given}, list(given) if kind == "sqrt" else []
    while pending:
        kind, *parts = nodes[pending.pop()]
        if kind == "add":
            pending += [part for part in parts if part not in zeros]
            zeros.update(parts)
        elif kind == "multiply" and parts[0] == parts[1]:
            zeros.add(parts[0])
    return zeros


def _factors(nodes: list[Node], position: int) -> set[int]:
    found, pending = set(), [position]
    while pending:
        if (position := pending.pop()) not in found:
            found.add(position)
            kind, *given = nodes[position]
            pending += given if kind == "multiply" else given[:1] if kind == "divide" else []
    return found
