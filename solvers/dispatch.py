"""`solve`, and the choice of a solver by name."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

from ..hypergraph import Graph
from ..hypergraph.arguments import as_choice
from .diagnosis import diagnose, name_kinks
from .interior.backend import InteriorPoint
from .ipopt.backend import Ipopt, is_available
from .solution import Solution, Start, raise_if_failed
from .solver import Solver
from .sqp import Sqp


@dataclass(frozen=True, kw_only=True)
class Auto(InteriorPoint):
    """`InteriorPoint` first and, if that fails, `Ipopt` from the same start.

    If the first ran out of iterations at a feasible point, `Ipopt` tries from there before that.
    It takes the options of `InteriorPoint`. If both fail, the result is the first one's.
    """

    _HANDED_OVER: ClassVar[tuple[str, ...]] = (
        "infeasible",
        "iteration_limit",
        "stalled",
        "inaccurate",
    )

    @cached_property
    def _second(self) -> Solver | None:
        options = {field.name: getattr(self, field.name) for field in fields(Solver)}
        return Ipopt(**options) if is_available() else None

    def attempt(
        self, graph: Graph, start: Start | Solution | None = None, deadline: float = math.inf
    ) -> Solution:
        """Solve as `Solver.attempt` does, with both solvers in turn."""
        first = super().attempt(graph, start, deadline)
        if first.status not in self._HANDED_OVER or self._second is None:
            return first
        left = (self.time_limit or math.inf) - first.total_time
        deadline = min(deadline, time.perf_counter() + left)
        starts = [start]
        if first.status == "iteration_limit" and first.infeasibility <= self.tolerance:
            # A long way downhill is not worth going twice.
            starts.insert(0, Start(first.values))
        for point in starts:
            second = self._second.attempt(graph, point, deadline)
            first.total_time += second.total_time
            first.derivative_time += second.derivative_time
            if second.converged:
                second.total_time, second.derivative_time = first.total_time, first.derivative_time
                return second
        return first


_BY_NAME = {"auto": Auto(), "interior": InteriorPoint(), "ipopt": Ipopt(), "sqp": Sqp()}


def as_solver(solver: Any) -> Solver:
    """Return the solver object for a name, or the object that was given."""
    return solver if isinstance(solver, Solver) else _BY_NAME[as_choice(solver, "solver", _BY_NAME)]


def conclude(
    graph: Graph, solution: Solution, check: bool, time_limit: float | None = None
) -> None:
    """Diagnose the result of `Solver.attempt` if it is infeasible, and raise if `check` is set."""
    if solution.status == "infeasible" or (
        solution.status == "stalled" and solution.infeasibility > 1e-6
    ):
        diagnose(graph, solution, time.perf_counter() + (time_limit or math.inf))
    if solution.status in ("stalled", "inaccurate", "iteration_limit"):
        name_kinks(graph, solution)
    if check:
        raise_if_failed(solution)


def solve(
    graph: Graph,
    solver: str | Solver = "auto",
    *,
    start: Solution | Start | None = None,
    check: bool = True,
) -> Solution:
    """Find a local optimum of a graph, which is left as it was.

    Parameters
    ----------
    graph : Graph
        The problem.
    solver : {"auto", "interior", "ipopt", "sqp"} or Solver
        A name, or a configured object such as ``Ipopt(tolerance=1e-6)``.
    start : Solution or Start, optional
        A warm start, multipliers included. By default the vertices' values are the start.
    check : bool
        Whether a failure raises. If not, it is returned.

    Returns
    -------
    Solution

    Raises
    ------
    SolveError
        If the solver did not converge. It carries the solution.
    """
    chosen = as_solver(solver)
    solution = chosen.attempt(graph, start)
    conclude(graph, solution, check, chosen.time_limit)
    return solution
