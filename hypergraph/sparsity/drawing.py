"""Draw a hypergraph: circles for vertices, boxes for edges."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import as_count
from ..handles import Edge, Vertex
from .placement import Placement, Point, place
from .spy_plot import label
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph

_FILLS = {
    "cost": "#fbe3c0",
    "least_squares": "#f6cfd0",
    "equality": "#d3e1f5",
    "inequality": "#d5ebd0",
}
_RADIUS, _BOX = 0.27, (0.9, 0.42)
_INCHES_PER_UNIT, _MOST_INCHES = 0.72, 14.0
_LEGIBLE = 3.0  # points


def draw_graph(graph: Graph, *, stages: int = 5, ax: Any = None) -> Any:
    """Draw the hypergraph. Edges are boxes, vertices are circles, and fixed ones have two rings.

    Arrays whose `Numbering` has a rank are laid out by stage, from left to right, and the vertices
    that stages share lie below. Any other graph is spread out by its distances. A drawing shows
    at most 1,000 vertices and edges.

    Parameters
    ----------
    graph : Graph
        The problem.
    stages : int
        How many stages to show, at least 3. Dots stand for those in the middle.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure of a fitting size.

    Returns
    -------
    matplotlib.axes.Axes
    """
    is_free = View(graph, False).is_free()
    placement = place(graph.vertices, graph.edges, as_count(stages, "stages", 3))
    points = np.array(list(placement.centres.values()) or [(0.0, 0.0)])
    low, high = points.min(axis=0) - (0.55, 0.85), points.max(axis=0) + (0.55, 0.4)
    if ax is None:
        import matplotlib.pyplot as plt

        size = np.maximum(high - low, (5, 1))
        inches = size * min(_INCHES_PER_UNIT, _MOST_INCHES / size.max())
        ax = plt.figure(figsize=tuple(inches)).add_axes((0, 0, 1, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    figure = ax.get_figure()
    room = ax.get_position(original=True).size * figure.bbox.size / figure.dpi
    unit = 72 * float((room / (high - low)).min())
    _draw_links(ax, placement, unit)
    for member, centre in placement.centres.items():
        if isinstance(member, Vertex):
            _draw_vertex(ax, member, centre, not is_free[member.span].any(), unit)
        else:
            _draw_edge(ax, member, centre, unit)
    _draw_legend(ax, {m.type.kind for m in placement.centres if isinstance(m, Edge)})
    return ax


def _stroke(unit: float) -> float:
    return float(np.clip(unit / 60, 0.3, 1.0))


def _draw_links(ax: Any, placement: Placement, unit: float) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Circle

    for paths, style in ((placement.links, "-"), (placement.stubs, "--")):
        lines = LineCollection(paths, colors="0.3", linewidths=_stroke(unit), linestyles=style)
        ax.add_collection(lines).set_zorder(0)
    dots = [(x + shift, y) for x, y in placement.gaps for shift in (-0.13, 0.0, 0.13)]
    for centres, radius in ((placement.junctions, 0.04), (dots, 0.022)):
        for centre in centres:
            ax.add_patch(Circle(centre, radius, color="0.2", linewidth=0))


def _draw_vertex(ax: Any, vertex: Vertex, centre: Point, fixed: bool, unit: float) -> None:
    from matplotlib.patches import Circle

    for radius in (_RADIUS + 0.04, _RADIUS) if fixed else (_RADIUS,):
        ax.add_patch(Circle(centre, radius, fc="white", ec="black", linewidth=_stroke(unit)))
    _write(ax, label(vertex), centre, 1.7 * _RADIUS * unit, 0.2 * unit, 8)


def _draw_edge(ax: Any, edge: Edge, centre: Point, unit: float) -> None:
    from matplotlib.patches import Rectangle

    corner = centre[0] - _BOX[0] / 2, centre[1] - _BOX[1] / 2
    ax.add_patch(Rectangle(corner, *_BOX, fc=_FILLS[edge.type.kind], ec="black", lw=_stroke(unit)))
    _write(ax, label(edge), centre, 0.92 * _BOX[0] * unit, 0.15 * unit, 12)


def _write(ax: Any, text: str, centre: Point, width: float, largest: float, wrap: int) -> None:
    """Write a name in one or two lines, as large as fits into `width` points."""
    if len(text) > wrap:
        words = text.replace("_", " ")
        lines = textwrap.wrap(words, max(wrap, len(text) // 2 + 3), max_lines=2, placeholder="…")
        text = "\n".join(lines)
    # A letter is about 0.58 times as wide as its font size.
    size = min(largest, width / (0.58 * max(1, *map(len, text.split("\n")))))
    if size >= _LEGIBLE:
        ax.text(*centre, text, fontsize=size, ha="center", va="center_baseline", parse_math=False)


def _draw_legend(ax: Any, kinds: set[str]) -> None:
    from matplotlib.patches import Patch

    patches = [
        Patch(facecolor=fill, edgecolor="black", linewidth=0.6, label=kind.replace("_", " "))
        for kind, fill in _FILLS.items()
        if kind in kinds
    ]
    if patches:
        ax.legend(handles=patches, loc="lower center", ncols=4, frameon=False, fontsize=8)
