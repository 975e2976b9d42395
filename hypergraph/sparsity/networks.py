"""A hypergraph as networkx graphs, with attributes that GraphML can hold."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

from ..handles import Edge, Vertex
from .names import columns_of, printable
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph


def bipartite_graph(graph: Graph) -> Any:
    """Return a networkx graph that links each edge to the vertices that it reads.

    A node is called by its name; a repeated name gets a suffix such as " #2". All nodes have the
    attributes `name`, `kind` ("vertex" or the kind of edge), `bipartite` (0 for vertices, 1 for
    edges) and `size`, and members of arrays have `number`. Vertices add `free`, their number of
    free components, and `fixed`; edges add `type` and `linear`. Links have `argument`, the first
    position of the vertex in the edge's function.
    """
    import networkx as nx

    is_free = View(graph, False).is_free()
    vertices, edges = graph.vertices, graph.edges
    members: list[Vertex | Edge] = [*vertices, *edges]
    node = dict(zip(members, _unique([member.name for member in members]), strict=True))
    network = nx.Graph()
    for vertex in vertices:
        free = int(is_free[vertex.span].sum())
        network.add_node(
            node[vertex], **_shared(vertex), kind="vertex", bipartite=0, free=free, fixed=not free
        )
    for edge in edges:
        kind, name, linear = edge.type.kind, printable(edge.type.name), edge.type.linear
        network.add_node(
            node[edge], **_shared(edge), kind=kind, bipartite=1, type=name, linear=linear
        )
        for argument, vertex in enumerate(edge.vertices):
            if not network.has_edge(node[edge], node[vertex]):
                network.add_edge(node[edge], node[vertex], argument=argument)
    return network


def interaction_graph(graph: Graph, exact: bool = False) -> Any:
    """Return a networkx graph of the free components, linked where they interact.

    Two interact if one constraint reads both, or if they share an entry of the Hessian. The nodes
    come in the order of the columns, are called as in `bipartite_graph`, and have the attributes
    `name`, `column`, `vertex`, `component` and, in arrays, `number`. Links have `constraints`,
    the number of rows that read both ends, and `hessian`, whether they share such an entry.
    """
    import networkx as nx
    from scipy.sparse import triu

    view = View(graph, exact).warn()
    columns = columns_of(view)
    nodes = _unique([column.name for column in columns])
    network = nx.Graph()
    for index, (name, vertex, component) in enumerate(columns):
        named = {"name": printable(name), "vertex": printable(vertex.name), **_number(vertex)}
        network.add_node(nodes[index], **named, column=index, component=component)
    links = triu(interactions(view), k=1, format="coo")
    for i, j, code in zip(links.row, links.col, links.data.astype(int).tolist(), strict=True):
        network.add_edge(nodes[i], nodes[j], constraints=code // 2, hessian=bool(code % 2))
    return network


def interactions(view: View) -> Any:
    """Return twice the number of rows that two columns share, plus 1 for a Hessian entry."""
    jacobian = view.jacobian()
    return (2 * (jacobian.T @ jacobian) + view.hessian()).tocsr()


def _number(member: Vertex | Edge) -> dict[str, int]:
    return {} if member.number is None else {"number": int(member.number)}


def _shared(member: Vertex | Edge) -> dict[str, Any]:
    return {"name": printable(member.name), "size": int(member.size), **_number(member)}


def _unique(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    found: dict[str, None] = {}
    for name in map(printable, names):
        candidate = name
        while candidate in found:
            seen[name] += 1
            candidate = f"{name} #{seen[name] + 1}"
        found[candidate] = None
    return list(found)
