"""Sparse nonlinear programs, written as hypergraphs."""

from .assembly.program import Program
from .checker import DerivativeCheck, check_derivatives
from .edge_types import EdgeType, cost, equality, inequality, least_squares
from .errors import DenseBlockWarning, ModelError, SlowFunctionWarning
from .graph import Graph
from .handles import Edge, EdgeArray, Numbering, Vertex, VertexArray
from .kernels.function import Function
from .kernels.routine import Route
from .overview import routes_of

__all__ = [
    "DenseBlockWarning",
    "DerivativeCheck",
    "Edge",
    "EdgeArray",
    "EdgeType",
    "Function",
    "Graph",
    "ModelError",
    "Numbering",
    "Program",
    "Route",
    "SlowFunctionWarning",
    "Vertex",
    "VertexArray",
    "check_derivatives",
    "cost",
    "equality",
    "inequality",
    "least_squares",
    "routes_of",
]
