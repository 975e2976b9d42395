"""Sparse nonlinear programs, written as hypergraphs."""

from .assembly.program import Program
from .edge_types import EdgeType, cost, equality, inequality, least_squares
from .errors import DenseBlockWarning, ModelError, SlowFunctionWarning
from .graph import Graph
from .handles import Edge, EdgeArray, Numbering, Vertex, VertexArray
from .kernels.function import Function

__all__ = [
    "DenseBlockWarning",
    "Edge",
    "EdgeArray",
    "EdgeType",
    "Function",
    "Graph",
    "ModelError",
    "Numbering",
    "Program",
    "SlowFunctionWarning",
    "Vertex",
    "VertexArray",
    "cost",
    "equality",
    "inequality",
    "least_squares",
]
