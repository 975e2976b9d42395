"""Study the structure of a graph: its matrices, their names, pictures and a report."""

from .drawing import draw_graph
from .matrices import Matrices, evaluate
from .names import Column, Row, columns, rows
from .networks import bipartite_graph, interaction_graph
from .report import StructureReport, structure_report
from .spy_plot import spy
from .study import write_study

__all__ = [
    "Column",
    "Matrices",
    "Row",
    "StructureReport",
    "bipartite_graph",
    "columns",
    "draw_graph",
    "evaluate",
    "interaction_graph",
    "rows",
    "spy",
    "structure_report",
    "write_study",
]
