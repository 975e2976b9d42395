"""Sequential quadratic programming on OSQP, as a backend."""

from __future__ import annotations

import importlib
import time
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...hypergraph.arguments import as_choice
from ...hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ...hypergraph.kernels.interrupts import interruptible
from ..solver import Outcome, Request, Solver
from ..workspace import Workspace
from .iteration import INFEASIBLE, INVALID, STATUSES, Iteration, descend
from .memory import Memory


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

    @property
    def _key(self) -> str:
        return f"sqp with the Hessian of the {self.hessian}"

    def _prepare(self, workspace: Workspace) -> None:
        if self._key not in workspace.kept:
            importlib.import_module("osqp")
            descend.address  # noqa: B018
            workspace.kept[self._key] = Memory(workspace, self.hessian == "lagrangian")

    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        program, memory = workspace.program, workspace.kept[self._key]
        memory.refresh()
        it = memory.iteration
        it.tolerance, it.max_iterations = request.tolerance, request.iterations
        it.host.deadline, it.verbose = request.deadline, self.verbose
        it.host.next_look = time.perf_counter() + it.host.period
        if self.hessian == "objective" and not program.has_curved_residuals:
            program.set_curvature(GAUSS_NEWTON_COST_ONLY)
        try:
            with interruptible(), np.errstate(all="ignore"):
                return _descend_twice(it, request.warm)
        finally:
            program.set_curvature(FULL_CURVATURE)


def _descend_twice(it: Iteration, warm: bool) -> Outcome:
    """Run the iteration and, if a cold start ends infeasible, run it from a second one."""
    s, n, m = it.at.s, it.at.s.p.n, it.at.s.p.m
    s.y[:n] = 0.0
    status = descend(it, warm)
    if status != INFEASIBLE or warm:
        return Outcome(STATUSES[status], it.iterations)
    iterations, violation = it.iterations, it.at.violation
    first = s.y[:n].copy(), s.lam[:m].copy(), s.z[:n].copy()
    # A tidy guess is often a point of symmetry, where slopes vanish. The second start is off it,
    # and at a higher cost, where feasible points are more common.
    nudge = np.random.default_rng(0).uniform(0.2, 0.3, n) + 3 * np.sign(it.first_gradient[:n])
    s.y[:n], s.lam[:m], s.z[:n] = nudge.clip(s.low[:n], s.high[:n]), 0.0, 0.0
    it.max_iterations -= iterations
    second = descend(it, False)
    if second != INVALID and it.at.violation < violation / 2:
        status = second
    else:
        s.y[:n], s.lam[:m], s.z[:n] = first
    return Outcome(STATUSES[status], iterations + it.iterations)
