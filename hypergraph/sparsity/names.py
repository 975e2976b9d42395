"""Trace the rows and columns of a graph's matrices to its edges and vertices."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..handles import Edge, Vertex
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph


class Column(NamedTuple):
    """A free component: its name in words, its vertex, and its index in that vertex."""

    name: str
    vertex: Vertex
    component: int


class Row(NamedTuple):
    """A constraint: its name in words, its edge, and its index among that edge's outputs."""

    name: str
    edge: Edge
    output: int


def columns(graph: Graph) -> list[Column]:
    """List the columns of the Jacobian, which are also the rows and columns of the Hessian."""
    return columns_of(View(graph, False))


def rows(graph: Graph) -> list[Row]:
    """List the rows of the Jacobian. In the KKT matrix they come after the `columns`."""
    return rows_of(View(graph, False))


def columns_of(view: View) -> list[Column]:
    """List the columns of a view."""
    found = map(view.graph.vertex_at, view.columns.tolist())
    return [Column(vertex.describe(k), vertex, k) for vertex, k in found]


def rows_of(view: View) -> list[Row]:
    """List the rows of a view."""
    found = map(view.graph.edge_at, view.rows.tolist())
    return [Row(edge.describe(k), edge, k) for edge, k in found]


def kkt_name(view: View, index: int) -> str:
    """Name one row and column of the KKT matrix."""
    if index < view.n:
        vertex, component = view.graph.vertex_at(view.columns[index])
        return vertex.describe(component)
    edge, output = view.graph.edge_at(view.rows[index - view.n])
    return edge.describe(output)


def printable(text: str) -> str:
    """Replace the control characters that XML, line-based files and fonts cannot hold."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
