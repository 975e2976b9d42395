"""Sequential quadratic programming on OSQP, as a backend."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...hypergraph.arguments import as_choice
from ..solver import Outcome, Request, Solver
from ..workspace import Workspace
from .iteration import Iteration
from .memory import Memory
from .point import Problem


@dataclass(frozen=True, kw_only=True)
class Sqp(Solver):
    """Sequential quadratic programming, with elastic subproblems on OSQP and a line search.

    It takes the options of `Solver`, and this one.

    Parameters
    ----------
    hessian : {"lagrangian", "objective"}
        "lagrangian" gives OSQP the Lagrangian's Hessian, made convex edge by edge, and goes on
        from its active set with Newton steps for as long as they succeed. "objective" is the
        paper's set-up: OSQP in each iteration, with the cost's Hessian alone. That converges
        fast only where constraints and bounds determine the optimum or are nearly linear.
    """

    name: ClassVar[str] = "sqp"

    hessian: str = "lagrangian"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_choice(self.hessian, "hessian", ("lagrangian", "objective"))

    def _prepare(self, workspace: Workspace) -> None:
        if "sqp" not in workspace.kept:
            importlib.import_module("osqp")
            workspace.kept["sqp"] = Memory(workspace)

    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        workspace.kept["sqp"].refresh()
        with workspace.guard(), np.errstate(all="ignore"):
            return self._descend(workspace, request)

    def _descend(self, workspace: Workspace, request: Request) -> Outcome:
        s, memory = workspace.scaled, workspace.kept["sqp"]
        problem = Problem(workspace, self.hessian == "lagrangian")
        n, m, shown = problem.n, problem.m, s.cost_weight if self.verbose else None
        start = problem.point(np.zeros(n), problem.one_sided(s.lam[:m]))
        if start is None:
            return Outcome("invalid_number", 0)
        run = Iteration(problem, memory, request, start, s.z[:n].copy())
        status, count = run.run(shown), run.count
        if status == "infeasible" and not request.warm:
            # A tidy guess is often a point of symmetry, where slopes vanish. The second start is
            # off it, and at a higher cost, where feasible points are more common.
            nudge = np.random.default_rng(0).uniform(0.2, 0.3, n) + 3 * np.sign(start.gradient)
            if start := problem.point(nudge.clip(problem.low, problem.high), np.zeros(m)):
                rest = request._replace(iterations=request.iterations - count)
                second = Iteration(problem, memory, rest, start, np.zeros(n))
                verdict, count = second.run(shown), count + second.count
                if second.point.violation < run.point.violation / 2:
                    run, status = second, verdict
        s.y[:n], s.lam[:m], s.z[:n] = run.point.y, run.point.lam, run.z
        return Outcome(status, count)
