"""Where the vertices, edges and links of a hypergraph go in a drawing.

Lengths are in units of the distance between two neighbours in a row.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import ModelError
from ..handles import Edge, Vertex

Point = tuple[float, float]
MAX_DRAWN = 1_000
# Each shared vertex gets a line across the whole drawing, which stops being legible here.
_MAX_SHARED = 8
_TOP, _MIDDLE, _LOW, _BOTTOM = 0.0, -0.95, -1.9, -2.85
_BUS_PITCH = 0.7
_INSET = 0.2


@dataclass
class Placement:
    """The centre of each member that is drawn, the paths between them, and marks.

    `stubs` lead towards stages that are left out, and `gaps` is where those would be.
    """

    centres: dict[Vertex | Edge, Point] = field(default_factory=dict)
    links: list[list[Point]] = field(default_factory=list)
    stubs: list[list[Point]] = field(default_factory=list)
    junctions: list[Point] = field(default_factory=list)
    gaps: list[Point] = field(default_factory=list)


def place(vertices: list[Vertex], edges: list[Edge], stages: int) -> Placement:
    """Lay a graph out by stage if its arrays have ranks, and otherwise by its distances."""
    stage_of = {vertex: vertex.number or 0 for vertex in vertices if _rank(vertex) is not None}
    if stage_of and len(vertices) - len(stage_of) <= _MAX_SHARED:
        return _by_stage(vertices, edges, stage_of, stages)
    return _by_distance(vertices, edges)


def _rank(vertex: Vertex) -> Any:
    return None if vertex.array is None else vertex.array.numbering.rank


def _check_size(count: int) -> None:
    if count > MAX_DRAWN:
        raise ModelError(
            f"graph would show {count:,} vertices and edges, past the limit of {MAX_DRAWN:,} for "
            "a drawing; use spy, or export its bipartite_graph"
        )


def _by_stage(
    vertices: list[Vertex], edges: list[Edge], stage_of: dict[Vertex, int], most: int
) -> Placement:
    """Use four rows, in which vertices and edges alternate, so that no link crosses a member."""
    top = min(stage_of, key=_rank).array
    cells: dict[float, dict[float, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for vertex, stage in stage_of.items():
        cells[stage][_TOP if vertex.array is top else _LOW].append(vertex)
    for edge in sorted(
        edges, key=lambda edge: len({stage_of.get(v) for v in edge.vertices} - {None})
    ):
        staged = [vertex for vertex in edge.vertices if vertex in stage_of]
        cells[min((stage_of[vertex] for vertex in staged), default=np.inf)][_row(edge, top)].append(
            edge
        )
    numbers = sorted(set(stage_of.values()))
    hidden = set(numbers[most - 2 : -2] if len(numbers) > most else ())
    placement, left = Placement(), 0.0
    for number in sorted(cells):
        if number not in hidden:
            left = _place_stage(placement, cells[number], left)
        elif not placement.gaps:
            placement.gaps = [(left + 0.1, row) for row in (_TOP, _MIDDLE, _LOW)]
            left += 1.2
    _check_size(len(placement.centres))
    shared = [vertex for vertex in vertices if vertex not in stage_of]
    floor = min(y for _, y in placement.centres.values())
    for k, vertex in enumerate(shared, start=1):
        placement.centres[vertex] = (left - 0.2, floor - k * _BUS_PITCH)
    for edge in edges:
        _link(placement, edge, stage_of, top)
    return placement


def _place_stage(placement: Placement, rows: dict[float, list[Any]], left: float) -> float:
    """Place one stage, and return where the next begins. Edges have free space below them."""
    lower = max(len(rows[_LOW]), len(rows[_BOTTOM]))
    middle = max(lower - 0.3, 0.7)
    for row, members in rows.items():
        start = left + (middle if row == _MIDDLE else 0.0)
        placement.centres |= {member: (start + k, row) for k, member in enumerate(members)}
    return left + (middle + len(rows[_MIDDLE]) - 0.3 if rows[_MIDDLE] else max(lower, 1))


def _link(placement: Placement, edge: Edge, stage_of: dict[Vertex, int], top: Any) -> None:
    centres = placement.centres
    for vertex in dict.fromkeys(edge.vertices):
        if edge in centres and vertex not in stage_of:
            corner = centres[edge][0], centres[vertex][1]
            placement.links.append([centres[edge], corner, centres[vertex]])
            placement.junctions.append(corner)
        elif edge in centres and vertex in centres:
            placement.links.append(_between(centres[edge], centres[vertex]))
        elif vertex in stage_of and (edge in centres or vertex in centres):
            x, y = centres[edge if edge in centres else vertex]
            other = (_TOP if vertex.array is top else _LOW) if edge in centres else _row(edge, top)
            start, end = _between((x, y), (placement.gaps[0][0], other))
            placement.stubs.append([start, ((start[0] + end[0]) / 2, (start[1] + end[1]) / 2)])


def _row(edge: Edge, top: Any) -> float:
    arrays = [vertex.array for vertex in edge.vertices if _rank(vertex) is not None]
    return _BOTTOM if arrays and top not in arrays else _MIDDLE


def _between(one: Point, other: Point) -> list[Point]:
    """Join two members of neighbouring rows within the free strip between those rows."""
    inset = _INSET if other[1] > one[1] else -_INSET
    return [(one[0], one[1] + inset), (other[0], other[1] - inset)]


def _by_distance(vertices: list[Vertex], edges: list[Edge]) -> Placement:
    import networkx as nx

    members: list[Vertex | Edge] = [*vertices, *edges]
    _check_size(len(members))
    network = nx.Graph()
    network.add_nodes_from(members)
    network.add_edges_from((edge, vertex) for edge in edges for vertex in edge.vertices)
    placement, corner, row_height = Placement(), np.zeros(2), 0.0
    order = {member: k for k, member in enumerate(members)}
    for part in nx.connected_components(network):
        nodes = sorted(part, key=order.__getitem__)
        points = _spread(network, nodes)
        if corner[0] > 2 * np.sqrt(len(members)):
            corner, row_height = np.array([0.0, corner[1] + row_height]), 0.0
        placement.centres |= dict(zip(nodes, map(tuple, points + corner), strict=True))
        width, height = points.max(axis=0) + 1.2
        corner[0], row_height = corner[0] + width, max(row_height, height)
    placement.links = [[placement.centres[end] for end in link] for link in network.edges]
    return placement


def _spread(network: Any, nodes: list[Any]) -> Any:
    """Place one connected part, lying on its long side, with room for each member."""
    import networkx as nx
    from scipy.spatial import KDTree

    if len(nodes) <= 2:
        return np.array([(1.2 * k, 0.0) for k in range(len(nodes))])
    index = {node: k for k, node in enumerate(nodes)}
    part = nx.empty_graph(len(nodes))
    part.add_edges_from((index[a], index[b]) for a, b in network.edges(nodes))
    # The jitter parts members that have the same neighbours.
    jitter = 0.01 * np.random.default_rng(0).normal(size=(len(nodes), 2))
    start = np.array(list(nx.spectral_layout(part).values())) + jitter
    points = np.array(list(nx.kamada_kawai_layout(part, pos=dict(enumerate(start))).values()))
    points = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2].T
    nearest = KDTree(points).query(points, k=2)[0][:, 1]
    return (points - points.min(axis=0)) * 1.1 / max(nearest.min(), np.median(nearest) / 2)
