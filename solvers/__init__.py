"""Solvers: a graph in, a solution out."""

from .dispatch import Auto, solve
from .interior.backend import InteriorPoint
from .ipopt import Ipopt
from .solution import Conflict, Solution, SolveError, Start
from .solver import Solver
from .sqp import Sqp

__all__ = [
    "Auto",
    "Conflict",
    "InteriorPoint",
    "Ipopt",
    "Solution",
    "SolveError",
    "Solver",
    "Sqp",
    "Start",
    "solve",
]
