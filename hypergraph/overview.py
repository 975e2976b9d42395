"""Tell how the functions of a graph run."""

from __future__ import annotations

from .errors import ModelError
from .graph import Graph
from .kernels.routine import Route


def routes_of(graph: Graph) -> list[Route]:
    """Return the route that each function of a graph takes, and why it takes no faster one.

    Each edge type is listed by its own name, followed by the `Function` objects that it calls.
    """
    if not isinstance(graph, Graph):
        raise ModelError(f"graph must be a Graph, not {graph!r}")
    found = []
    for batch in graph._batches.values():
        name = batch.edge_type.name
        for routine, label in ((batch.routine, name), (batch.jacobian, f"jacobian of {name}")):
            if routine and batch.users:
                own, *inner = routine.routes()
                found += [own._replace(name=label), *inner]
    return list(dict.fromkeys(found))
