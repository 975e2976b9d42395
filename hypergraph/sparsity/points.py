"""Read a point and its multipliers in any of the forms that users have them in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import Array, as_attribute, as_vector
from ..errors import ModelError
from ..handles import Edge, EdgeArray, Vertex, VertexArray
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph


def load_point(view: View, at: Any) -> None:
    """Put a point into the view's program. Free components must lie within their bounds.

    Start values are moved there, as the solvers move them.
    """
    graph, p = view.graph, view.program.arrays
    values, given = _flat_values(view, at)
    view.program.load(values)
    pinned = np.flatnonzero(given & graph._components.fixed[: p.size])
    p.point[pinned] = values[pinned]
    free = p.component[: p.n]
    x = p.x[: p.n]
    inside = np.clip(x, p.lower[free], p.upper[free])
    # Solvers return points that miss a bound by their tolerance.
    outside = given[free] & (np.abs(x - inside) > 1e-6 * np.maximum(np.abs(x), 1))
    if outside.any():
        position = free[outside.argmax()]
        vertex, component = graph.vertex_at(position)
        raise ModelError(
            f"at puts {vertex.describe(component)} at {values[position]}, outside its bounds "
            f"({p.lower[position]}, {p.upper[position]})"
        )
    x[:] = inside


def _flat_values(view: View, at: Any) -> tuple[Array, Any]:
    """Return the point in the layout of `Graph.values`, and which entries `at` has set."""
    values = view.graph.values.copy()
    given = np.zeros(len(values), dtype=bool)
    if isinstance(at, Mapping):
        for vertex, value in at.items():
            span = _span(view.graph, vertex, (Vertex, VertexArray), "at")
            values[span] = as_attribute("value", value, vertex.name, vertex.shape)
            given[span] = True
    elif hasattr(at, "values") and hasattr(at, "multipliers"):
        if getattr(at, "graph", view.graph) is not view.graph or len(at.values) != len(values):
            raise ModelError("at is a solution of another graph, or the graph has changed since")
        values, given[:] = as_vector(at.values, "at"), True
    elif at is not None:
        values[view.columns], given[view.columns] = as_vector(at, "at", view.n), True
    return values, given


def read_multipliers(view: View, at: Any, multipliers: Any) -> Array:
    """Return a multiplier per row: those given, or else a solution's, or else zeros."""
    flat = np.zeros(view.graph._rows.size)
    if isinstance(multipliers, Mapping):
        for edge, value in multipliers.items():
            span = _span(view.graph, edge, (Edge, EdgeArray), "multipliers")
            if span.start == span.stop:
                raise ModelError(f"multipliers: {edge.name} is a cost, and so has none")
            shape = edge.shape if isinstance(edge, EdgeArray) else (edge.size,)
            shape = shape[:1] if shape[-1] == 1 and np.ndim(value) == 1 else shape
            flat[span] = as_attribute("multipliers", value, edge.name, shape)
    elif multipliers is not None:
        return as_vector(multipliers, "multipliers", view.m, broadcast=True)
    elif hasattr(at, "multipliers"):
        flat = as_vector(at.multipliers, "the multipliers of at", len(flat))
    return as_vector(flat[view.rows], "multipliers")


def _span(graph: Graph, handle: Any, kinds: tuple[type, type], argument: str) -> slice:
    if isinstance(handle, kinds):
        member: Any = handle
        graph._own(getattr(member, "_group", member))
        return member.span
    names = " or ".join(kind.__name__ for kind in kinds)
    raise ModelError(f"each key of {argument} must be a {names}, not {handle!r}")
