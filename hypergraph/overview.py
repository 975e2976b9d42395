"""Tell how the functions of a graph run."""

from __future__ import annotations

from typing import Any

from .errors import ModelError
from .graph import Graph
from .kernels.routine import Route


def graph_of(model: Any) -> Graph:
    """Return a graph itself, or one with the functions of a plant, a problem or a controller."""
    graph = model._example_graph() if hasattr(type(model), "_example_graph") else model
    if not isinstance(graph, Graph):
        raise ModelError(f"graph must be a Graph, a plant, a problem or an MPC, not {model!r}")
    return graph


def routes_of(graph: Any) -> list[Route]:
    """Return the route that each function takes, and why it takes no faster one.

    `graph` may also be a plant, a problem or a controller. Each edge type is listed by its own
    name, followed by the `Function` objects that it calls.
    """
    found = []
    for batch in graph_of(graph)._batches.values():
        name = batch.edge_type.name
        for routine, label in ((batch.routine, name), (batch.jacobian, f"jacobian of {name}")):
            if routine and batch.users:
                own, *inner = routine.routes()
                found += [own._replace(name=label), *inner]
    return list(dict.fromkeys(found))
