"""The paper's two hypergraphs, and the patterns of their Hessians."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...hypergraph import Graph
from ...hypergraph.sparsity import StructureReport, structure_report
from ...plants import van_der_pol
from ..sparsity import build_graphs, compare, draw_graphs, draw_patterns
from .paper import GRIDS, OpenLoop, Patterns
from .record import Record


def run(record: Record) -> None:
    """Draw both graphs and both Hessians, and count their entries."""
    record.settings["problem"] = f"Van der Pol, forward Euler, N = {Patterns.N}"
    ends = OpenLoop.start, OpenLoop.target
    graphs = build_graphs(van_der_pol(), Patterns.N, GRIDS, "euler", *ends)
    reports = {grid: structure_report(graphs[grid]) for grid in record.track(GRIDS, "analysing")}
    record.figure(
        draw_graphs(graphs),
        "Circles are vertices and boxes are edges. Fixed vertices have two rings.",
        "hypergraphs",
    )
    record.figure(
        draw_patterns(graphs, ["hessian"], exact=True),
        "The Hessian of the Lagrangian. All squares together are the paper's dense blocks. Only "
        "the dark ones can really be non-zero.",
        "hessians",
    )
    measures = compare(graphs, reports)
    record.csv(measures)
    record.csv([row for grid in GRIDS for row in _entries(grid, graphs[grid])], "hessians")
    record.csv([row for grid in GRIDS for row in _links(grid, graphs[grid])], "hypergraphs")
    record.table(measures, "The two grids in numbers")
    _judge(record, reports)


def _entries(grid: str, graph: Graph) -> list[dict[str, Any]]:
    exact = graph.hessian_pattern(exact=True).toarray() != 0
    rows, columns = graph.hessian_pattern().toarray().nonzero()
    return [
        {"grid": grid, "row": i, "column": j, "can_be_nonzero": exact[i, j]}
        for i, j in zip(rows, columns, strict=True)
    ]


def _links(grid: str, graph: Graph) -> list[dict[str, Any]]:
    return [
        {"grid": grid, "edge": edge.name, "vertex": vertex.name}
        for edge in graph.edges
        for vertex in edge.vertices
    ]


def _judge(record: Record, reports: Mapping[str, StructureReport]) -> None:
    for grid, (entries, order) in Patterns.hessians.items():
        hessian = reports[grid].hessian
        record.claim(
            f"The Hessian of the {grid} grid has {entries} entries, of {order} × {order}.",
            f"It has {hessian.nonzeros} of {hessian.rows} × {hessian.columns}, "
            f"which is {hessian.density:.0%}.",
            "the counts are equal",
            (hessian.nonzeros, hessian.rows) == (entries, order),
        )
    shared, own = (reports[grid].hessian for grid in GRIDS)
    record.claim(
        "The local grid's Hessian is larger, but sparser and banded: no dt couples all stages.",
        f"Its density is {own.density:.0%} against {shared.density:.0%}, and its bandwidth "
        f"{own.bandwidth} against {shared.bandwidth}.",
        "it has more rows, a lower density and a lower bandwidth",
        own.rows > shared.rows
        and own.density < shared.density
        and own.bandwidth < shared.bandwidth,
    )
