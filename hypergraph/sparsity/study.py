"""Write everything that there is to know about one graph's structure into a folder."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import DenseBlockWarning, ModelError
from .drawing import draw_graph
from .matrices import evaluate
from .networks import bipartite_graph, interaction_graph
from .report import StructureReport, structure_report
from .spy_plot import MATRICES, spy

if TYPE_CHECKING:
    from ..graph import Graph


def write_study(
    graph: Graph, folder: str | os.PathLike[str], exact: bool = False, *, at: Any = None
) -> StructureReport:
    """Write a graph's report, pictures, matrices and networks into a folder.

    The files are report.txt, hypergraph.png, bipartite.graphml, interaction.graphml, and a .png
    and a .mtx file each for jacobian, hessian and kkt. If the graph is too large to draw, or fails
    at the point, those files are left out and the report's notes say why.

    Parameters
    ----------
    graph : Graph
        The problem.
    folder : path
        It is made if need be. Files of the same names are replaced.
    exact : bool
        Use the exact patterns rather than dense blocks.
    at : optional
        The point for the matrices, as in `evaluate`. Multipliers are a solution's, or else 1.

    Returns
    -------
    StructureReport
    """
    import networkx as nx
    from matplotlib.figure import Figure

    report, path = structure_report(graph, exact), Path(folder)
    path.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        # The report's notes say the same.
        warnings.simplefilter("ignore", DenseBlockWarning)
        for matrix in MATRICES:
            figure = Figure(figsize=(6, 6), layout="constrained")
            _save(spy(graph, matrix, exact, ax=figure.subplots()), path / f"{matrix}.png")
        nx.write_graphml(bipartite_graph(graph), path / "bipartite.graphml")
        nx.write_graphml(interaction_graph(graph, exact), path / "interaction.graphml")
        try:
            multipliers = None if hasattr(at, "multipliers") else 1.0
            evaluate(graph, at, multipliers, exact=exact).write_matrix_market(path)
        except ModelError as error:
            report.notes.append(f"no matrices were written: {error}")
    try:
        ax = Figure(figsize=(11, 7)).add_axes((0, 0, 1, 1))
        _save(draw_graph(graph, ax=ax), path / "hypergraph.png")
    except ModelError as error:
        report.notes.append(f"the hypergraph was not drawn: {error}")
    (path / "report.txt").write_text(f"{report}\n", encoding="utf-8")
    return report


def _save(ax: Any, path: Path) -> None:
    ax.get_figure().savefig(path, dpi=200, bbox_inches="tight")
