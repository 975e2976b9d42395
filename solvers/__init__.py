"""Solvers: a graph in, a solution out."""

from .dispatch import Auto, solve
from .interior.backend import InteriorPoint
from .ipopt import Ipopt
from .sensitivity import SensitivityWarning
from .solution import Conflict, Solution, SolveError, Start
from .solver import Solver
from .sqp import Sqp

__all__ = [
    "Auto",
    "Conflict",
    "InteriorPoint",
    "Ipopt",
    "SensitivityWarning",
    "Solution",
    "SolveError",
    "Solver",
    "Sqp",
    "Start",
    "solve",
]
