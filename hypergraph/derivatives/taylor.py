"""First and second derivatives of each output along each single axis, in forward mode."""

from __future__ import annotations

from .code import NOTHING, UNIT, Term
from .linearisation import Linearisation


def along_axes(graph: Linearisation) -> dict[tuple[int, int], tuple[Term, Term]]:
    """Return the slope and the second derivative for each (axis, output)."""
    add, multiply = graph.code.add, graph.code.multiply
    first: dict[int, dict[int, Term]] = {}
    second: dict[int, dict[int, Term]] = {}
    for node, links in graph.slopes.items():
        slopes = first[node] = {graph.axis_of[node]: UNIT} if node in graph.axis_of else {}
        bends = second[node] = {}
        for operand, link in links.items():
            for into, given in ((slopes, first[operand]), (bends, second[operand])):
                for axis, term in given.items():
                    into[axis] = add(into.get(axis, NOTHING), multiply(link, term))
        for (a, b), curvature in graph.curvatures[node].items():
            both = curvature if a == b else add(curvature, curvature)
            for axis in sorted(first[a].keys() & first[b].keys()):
                term = multiply(both, multiply(first[a][axis], first[b][axis]))
                bends[axis] = add(bends.get(axis, NOTHING), term)
    return {
        (axis, output): (slope, second[node].get(axis, NOTHING))
        for output, node in enumerate(graph.outputs)
        for axis, slope in first.get(node, {}).items()
    }
