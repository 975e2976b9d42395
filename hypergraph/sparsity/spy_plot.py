"""Pictures of patterns, with their blocks named."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arguments import as_choice
from ..handles import Edge, Vertex
from .names import printable
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph

MATRICES = {"jacobian": "Jacobian", "hessian": "Hessian", "kkt": "KKT matrix"}
_SUBSCRIPTS = str.maketrans("0123456789-", "₀₁₂₃₄₅₆₇₈₉₋")
_INK, _PALE = "#1f3b63", "#cfd9e8"
# Past this many rows an entry is smaller than a dot, and lines between blocks would hide it.
_FINE = 200
_LABEL_SIZE = 7


class _Block(NamedTuple):
    member: Vertex | Edge
    start: int
    stop: int


def label(member: Vertex | Edge) -> str:
    """Return a name with its number as a subscript, in plain text."""
    if member.number is None:
        return printable(member.name)
    return printable(member.array.name) + str(member.number).translate(_SUBSCRIPTS)


def spy(graph: Graph, matrix: str = "hessian", exact: bool = False, *, ax: Any = None) -> Any:
    """Draw a pattern, with its blocks labelled by vertex and edge.

    Parameters
    ----------
    graph : Graph
        The problem.
    matrix : {"hessian", "jacobian", "kkt"}
        Which pattern to draw.
    exact : bool
        Draw the exact entries dark, and the rest of the dense blocks pale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    as_choice(matrix, "matrix", MATRICES)
    view = View(graph, exact).warn(constraints_only=matrix == "jacobian")
    pattern = getattr(view, matrix)()
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")[1]
    if exact:
        _draw_entries(ax, getattr(View(graph, False), matrix)(), _PALE)
    _draw_entries(ax, pattern, _INK)
    height, width = pattern.shape
    # In a large matrix, the frame would otherwise hide a dense last row and column.
    edge = 0.5 + (0.01 * max(width, height) if max(width, height) > 100 else 0.0)
    ax.set(
        xlim=(-edge, max(width, 1) - 1 + edge),
        ylim=(max(height, 1) - 1 + edge, -edge),
        aspect="equal",
    )
    share = 100 * pattern.nnz / max(height * width, 1)
    title = f"{MATRICES[matrix]}, {height:,} × {width:,}: {pattern.nnz:,} non-zeros ({share:.3g} %)"
    ax.set_title(title, fontsize=9)
    columns = _blocks([graph.vertex_at(k)[0] for k in view.columns.tolist()], 0)
    rows = _blocks([graph.edge_at(k)[0] for k in view.rows.tolist()], view.n * (matrix == "kkt"))
    across = columns + rows if matrix == "kkt" else columns
    _label_blocks(ax, across, rows if matrix == "jacobian" else across)
    if matrix == "kkt":
        for line in (ax.axhline, ax.axvline):
            line(view.n - 0.5, color="0.3", linewidth=0.7)
    return ax


def _draw_entries(ax: Any, pattern: Any, colour: str) -> None:
    from matplotlib.collections import PolyCollection

    entries = pattern.tocoo()
    if max(pattern.shape) > _FINE:
        ax.plot(entries.col, entries.row, "s", color=colour, ms=1.2, mew=0, rasterized=True)
    else:
        square = 0.42 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
        corners = np.column_stack([entries.col, entries.row])[:, None] + square
        ax.add_collection(PolyCollection(list(corners), facecolors=colour, linewidths=0))


def _blocks(owners: list[Any], start: int) -> list[_Block]:
    blocks = []
    for member, run in itertools.groupby(owners):
        blocks.append(_Block(member, start, start := start + len(list(run))))
    return blocks


def _label_blocks(ax: Any, across: list[_Block], down: list[_Block]) -> None:
    width, height = ax.get_position().size * ax.get_figure().bbox.size / ax.get_figure().dpi * 72
    spans = [blocks[-1].stop if blocks else 1 for blocks in (across, down)]
    gap = 0.95 * _LABEL_SIZE / min(width / spans[0], height / spans[1])
    gap *= 1 if max(spans) <= _FINE else 3
    for axis, blocks, turn in ((ax.xaxis, across, 90), (ax.yaxis, down, 0)):
        shown = _spaced(blocks, gap)
        centres = [(block.start + block.stop - 1) / 2 for block in shown]
        names = [label(block.member) for block in shown]
        axis.set_ticks(centres, names, fontsize=_LABEL_SIZE, rotation=turn, parse_math=False)
        if max(spans) <= _FINE:
            axis.set_ticks([block.start - 0.5 for block in blocks[1:]], minor=True)
    ax.grid(which="minor", color="0.85", linewidth=0.4)
    ax.grid(False, which="major")
    ax.set_axisbelow(True)
    ax.tick_params(which="minor", length=0)
    ax.tick_params(which="major", length=2, pad=2)


def _spaced(blocks: list[_Block], gap: float) -> list[_Block]:
    """Choose blocks whose labels do not collide; single members come first, then wide ones."""
    chosen: list[_Block] = []
    for block in sorted(blocks, key=lambda b: (b.member.number is not None, b.start - b.stop)):
        centre = block.start + block.stop
        if all(abs(centre - other.start - other.stop) >= 2 * gap for other in reversed(chosen)):
            chosen.append(block)
    return sorted(chosen, key=lambda block: block.start)
