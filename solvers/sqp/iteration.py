"""The SQP iteration.

OSQP solves a convex subproblem, whose step always goes downhill. Convexity costs Newton's rate,
so the next iteration first tries the exact Hessian, starting from the working set just found.

Every subproblem is elastic. Its softness is ``violation / stiffness``, which makes it an upper
bound on the model of ``cost + stiffness * violation`` (Chen and Goldfarb, 2006): multipliers stay
below the stiffness if the linearised rows cannot be met, and the rows harden toward a solution.
"""

from __future__ import annotations

import math
import time

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interrupted
from ..solver import Request
from .line_search import LineSearch, Move
from .memory import Memory
from .point import Point, Problem, largest, length
from .subproblem import Step, Subproblem, guessed_step

_FAR_OUT, _DIVERGED = 1e5, 1e20
# Noise in a function can keep the error just above the tolerance for ever.
_ACCEPTABLE, _PATIENCE = 50.0, 8
_FAILURES = 4
# How many working sets to try after OSQP, and how many before turning to it.
_POLISH_ATTEMPTS, _NEWTON_ATTEMPTS = 80, 30
_FAR_FROM_FEASIBLE = 1e-3
_COLUMNS = ("primal", "dual", "damping", "alpha")


class Iteration:
    """A run from one start. Its result is `point`, with the bounds' multipliers `z`."""

    def __init__(
        self, problem: Problem, memory: Memory, request: Request, start: Point, z: Array
    ) -> None:
        self._problem, self._memory, self._request = problem, memory, request
        self.point, self.z, self.count = start, z, 0
        self._previous, self._primal_error = start.y, largest(start.miss)
        self._damping = 0.01 * (min(max(self._primal_error, 1e-6), 1.0) if request.warm else 1.0)
        # Multipliers are of the order of the gradient, each; this leaves them ample room.
        cold = 100 * max(1.0, np.abs(start.gradient).sum()) * math.sqrt(problem.m + 1)
        self._stiffness = max(cold, 1e4 * length(start.lam))
        self._penalty, self._alpha, self._source = 0.0, 0.0, ""
        self._side: Array | None = None
        self._acceptable = self._hopeless = self._failures = 0

    def run(self, cost_weight: float | None) -> str:
        """Iterate and return the status. Given the cost's weight, print a line per iteration."""
        while True:
            dual_error, z = self._problem.optimality(self.point)
            self._primal_error = largest(self.point.miss)
            if cost_weight is not None:
                self._print(self.point.cost / cost_weight, dual_error)
            status = self._verdict(dual_error)
            # At the start, the given multipliers tell the active bounds best.
            self.z = z if status or self.count else self.z
            if status:
                return status
            self._iterate()
            self.count += 1

    def _verdict(self, dual_error: float) -> str:
        """Return the status, or nothing if the run goes on."""
        at, request, tolerance = self.point, self._request, self._request.tolerance
        error, infeasible = max(self._primal_error, dual_error), self._primal_error > 10 * tolerance
        self._acceptable = self._acceptable + 1 if error <= _ACCEPTABLE * tolerance else 0
        if error <= tolerance or self._acceptable >= _PATIENCE:
            return "converged"
        distance = largest(at.y)
        if distance > _FAR_OUT and self._problem.falls_for_ever(at, at.y - self._previous):
            return "unbounded"
        if distance > _DIVERGED:
            feasible = self._primal_error < 1e-6 * distance
            return "unbounded" if at.cost < 0 and feasible else "stalled"
        stuck = infeasible and self._problem.violation_slope(at) < 1e-6
        self._hopeless = self._hopeless + 1 if stuck else 0
        if self._hopeless > _PATIENCE or self._failures > _FAILURES:
            return "infeasible" if infeasible else "stalled"
        if self.count >= request.iterations:
            return "iteration_limit"
        return "time_limit" if interrupted() or self._is_late() else ""

    def _is_late(self) -> bool:
        return time.perf_counter() > self._request.deadline

    def _iterate(self) -> None:
        at = self.point
        # The solvers of subproblems have absolute thresholds, which suit moderate multipliers.
        self._unit = max(1.0, largest(at.lam) / 100)
        q = self._subproblem()
        primal = np.concatenate([np.zeros(len(at.y)), at.constraints - at.miss])
        dual = np.concatenate([self.z, at.lam]) / self._unit
        if self._side is not None and self._newton_step(q, Step(primal, dual, self._side)):
            self._source, self._failures = "Newton", 0
        elif self._convex_step(q, guessed_step(q, primal, dual)):
            self._source, self._failures = "OSQP", 0
        else:
            self._source, self._failures = "none", self._failures + 1
            self._damping, self._side, self._alpha = max(100 * self._damping, 1e-4), None, 0.0

    def _subproblem(self) -> Subproblem:
        """Return the subproblem at the present point, as yet without its Hessian."""
        at, problem, unit = self.point, self._problem, self._unit
        low, high = problem.low - at.y, problem.high - at.y
        if self._primal_error > _FAR_FROM_FEASIBLE:
            # The cost alone must not push a variable onto its bound yet. A problem is often
            # singular there, as one of minimum time is at dt = 0.
            low[at.gradient > 0] /= 2
            high[at.gradient < 0] /= 2
        return Subproblem(
            hessian=np.empty(0),
            jacobian=at.jacobian,
            gradient=at.gradient / unit,
            constraints=at.constraints,
            low=np.concatenate([low, problem.row_low]),
            high=np.concatenate([high, np.zeros(problem.m)]),
            damping=self._damping / unit,
            softness=max(at.violation, self._request.tolerance / 10) / self._stiffness * unit,
        )

    def _newton_step(self, q: Subproblem, start: Step) -> bool:
        memory, deadline = self._memory, self._request.deadline
        q = q._replace(hessian=memory.pattern.exact(self.point.hessian) / self._unit)
        step, damping, optimal = memory.active_set.refine(q, start, _NEWTON_ATTEMPTS, deadline)
        return step is not None and optimal and self._search(q._replace(damping=damping), step, 0.1)

    def _convex_step(self, q: Subproblem, rough: Step) -> bool:
        memory, deadline = self._memory, self._request.deadline
        q = q._replace(hessian=memory.pattern.convex(self.point.hessian) / self._unit)
        best = None
        for effort in range(3):
            rough = memory.admm().solve(q, rough, effort, deadline)
            attempts = _POLISH_ATTEMPTS * 3**effort
            step, damping, optimal = memory.active_set.refine(q, rough, attempts, deadline)
            best = step or best
            if optimal or self._is_late():
                break
        return self._search(q._replace(damping=damping), best or rough, 1e-10)

    def _search(self, q: Subproblem, step: Step, shortest: float) -> bool:
        """Search along a step, and move if that succeeds."""
        problem, memory, deadline = self._problem, self._memory, self._request.deadline

        def resolve(constraints: Array, start: Step) -> Step | None:
            shifted = q._replace(constraints=constraints)
            return memory.active_set.refine(shifted, start, _NEWTON_ATTEMPTS, deadline)[0]

        lam = self._unit * problem.one_sided(step.dual[problem.n :])
        curvature = self._unit * memory.pattern.curvature(q.hessian, step.primal)
        search = LineSearch(problem, self.point, step, lam, curvature, self._penalty)
        move = search.run(shortest, resolve)
        if move is not None:
            self._accept(move, self._unit * q.damping, length(lam))
        return move is not None

    def _accept(self, move: Move, damping: float, multipliers: float) -> None:
        """Move, and set the damping and the stiffness by how well the model has done."""
        # Negative curvature comes with the multipliers, so the damping falls as they do.
        fall = min(1.0, (multipliers + 1) / (length(self.point.lam) + 1))
        self._previous = self.point.y
        self.point, self._alpha, self._penalty = move.point, move.alpha, move.penalty
        self._side = move.step.side if self._problem.lagrangian else None
        self._damping = max(damping * (fall / 10 if move.alpha == 1 else 1 / move.alpha), 1e-40)
        # The share of the violation that the model left; it must vanish with the violation.
        left = min(max(multipliers / self._stiffness, 1e-9), 1.0)
        if move.alpha == 1 or left > 0.9:
            wanted = max(multipliers, 1.0) / min(max(move.point.violation, 1e-6), 0.01)
            self._stiffness = min(3 * self._stiffness / left, wanted, 1e14)

    def _print(self, cost: float, dual_error: float) -> None:
        if not self.count:
            print(f"{'iteration':>9}{'cost':>16}", *(f"{name:>9}" for name in _COLUMNS), " step")
        shown = (self._primal_error, dual_error, self._damping, self._alpha)
        print(f"{self.count:9}{cost:16.8g}", *(f"{x:9.1e}" for x in shown), "", self._source)
