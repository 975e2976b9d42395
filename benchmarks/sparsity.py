"""`hyperocp sparsity`: the structure of a minimum-time problem, on one grid or both."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..controllers import MinimumTime
from ..hypergraph import DenseBlockWarning, Graph
from ..hypergraph.sparsity import StructureReport, draw_graph, spy, structure_report, write_study
from ..plants import Plant
from .output import format_table, new_figure, save_figure, write_csv


def build_graphs(
    plant: Plant, N: int, grids: Sequence[str], integrator: str, start: Any, target: Any
) -> dict[str, Graph]:
    """Return the problem's graph on each grid."""
    # The default line stays away from zero, where many models divide by a state.
    start = [0.5] * plant.n_states if start is None else start
    target = [1.0] * plant.n_states if target is None else target
    return {
        grid: MinimumTime(plant, N, grid=grid, integrator=integrator).build(start, target)
        for grid in grids
    }


def run(graphs: Mapping[str, Graph], title: str, exact: bool, out: Path) -> None:
    """Print each graph's report and their comparison, and write the pictures and matrices."""
    reports = {grid: structure_report(graph, exact) for grid, graph in graphs.items()}
    for grid, report in reports.items():
        print(f"== {title}, {grid} grid ==\n\n{report}\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DenseBlockWarning)  # The reports' notes say the same.
        rows = compare(graphs, reports)
        if len(graphs) > 1:
            print(f"== The two grids side by side ==\n\n{format_table(rows)}\n")
        # Drawing takes longer than all of the above.
        print(f"Writing\n  {write_csv(out / 'sparsity.csv', rows)}", flush=True)
        patterns = draw_patterns(graphs, ("jacobian", "hessian"), exact)
    patterns.suptitle(title, parse_math=False)
    for name, figure in (("patterns", patterns), ("hypergraphs", draw_graphs(graphs))):
        print("  {} and {}".format(*save_figure(figure, out / f"sparsity_{name}")))
    for grid, graph in graphs.items():
        folder = out / f"sparsity_{grid}"
        print(f"  {folder} (report, pictures, Matrix Market and GraphML files)", flush=True)
        for note in write_study(graph, folder, exact).notes:
            if note not in reports[grid].notes:
                print(f"  Note: {note}")


def compare(
    graphs: Mapping[str, Graph], reports: Mapping[str, StructureReport]
) -> list[dict[str, Any]]:
    """Return a row for each measure of structure, with a column for each grid."""
    columns = {grid: _measures(graph, reports[grid]) for grid, graph in graphs.items()}
    return [
        {"measure": name, **{grid: column[name] for grid, column in columns.items()}}
        for name in next(iter(columns.values()))
    ]


def _measures(graph: Graph, report: StructureReport) -> dict[str, int]:
    return {
        "vertices": report.vertices,
        "edges": report.edges,
        "variables": report.variables,
        "constraints": report.equalities + report.inequalities,
        "Jacobian entries, dense blocks": graph.jacobian_pattern().nnz,
        "Jacobian entries, exact": graph.jacobian_pattern(exact=True).nnz,
        "Hessian entries, dense blocks": graph.hessian_pattern().nnz,
        "Hessian entries, exact": graph.hessian_pattern(exact=True).nnz,
        "Hessian bandwidth": report.hessian.bandwidth,
        "dense rows of the KKT matrix": len(report.dense),
        "treewidth, at most": report.treewidth,
        **{f"fill-in, {name}": factor.fill for name, factor in report.orderings.items()},
        **{f"edge evaluations, {name}": count for name, count in report.evaluations.items()},
    }


def draw_patterns(graphs: Mapping[str, Graph], matrices: Sequence[str], exact: bool) -> Any:
    """Return a figure with a row for each matrix and a column for each grid."""
    size = 5.2 * len(graphs), 4.9 * len(matrices)
    figure, _ = new_figure(len(matrices), len(graphs), size=size)
    panels = iter(figure.axes)
    for matrix in matrices:
        for grid, graph in graphs.items():
            ax = spy(graph, matrix, exact, ax=next(panels))
            title = f"{grid.capitalize()} grid"
            if exact:
                title += f": {getattr(graph, f'{matrix}_pattern')().nnz:,} entries in dense blocks"
            ax.set_title(f"{title}\n{ax.get_title()}", fontsize=10)
    return figure


def draw_graphs(graphs: Mapping[str, Graph]) -> Any:
    """Return a figure with each grid's hypergraph, one above the other."""
    figure, _ = new_figure(len(graphs), size=(10.4, 3.9 * len(graphs)))
    for (grid, graph), ax in zip(graphs.items(), figure.axes, strict=True):
        draw_graph(graph, ax=ax).set_title(f"{grid.capitalize()} grid", fontsize=10)
    return figure
