"""Solve a controller's problem with soft constraints, on a graph of its own."""

from __future__ import annotations

import numpy as np

from ...solvers import Solver
from ...solvers.workspace import Workspace
from ..planning.planner import solve_once
from ..planning.scales import estimate_scales
from ..problem.horizon import Horizon
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.softening import Softening, share_undone
from ..problem.trajectory import Path, Scales
from .task import Task

# How many times longer than in its guess an interval may get.
_LONGEST = 2.0


class SoftTwin:
    """The graph of a softened problem."""

    def __init__(self, problem: Problem, sample: Path, capacity: int | None) -> None:
        self._problem, self._softening = problem, Softening(problem)
        self.horizon = Horizon(
            self._softening.problem, sample, Ends((sample[0].states[0],)), capacity
        )

    def solve(
        self, hard: Horizon, solver: Solver, guess: Path, task: Task, room: float = 1.0
    ) -> tuple[Plan, float]:
        """Return a plan, and the share of the way to the target that it leaves undone.

        `room` multiplies the limit on the length of an interval.
        """
        horizon, scales = self.horizon, estimate_scales(self._problem, guess, task.ends)
        horizon.fit(guess)
        for leg, path in zip(horizon.legs, guess, strict=True):
            # Violations cost only at grid points, so very long intervals would step over them.
            shortest, longest = leg.phase.dt_bounds
            leg.limit_dt(shortest, min(_LONGEST * room * max(path.steps[0], shortest), longest))
        size = _cost_size(hard, solver, guess, task.ends, scales)
        horizon.set_slack_scale(size)
        ends = self._softening.aim(task.ends, scales, size)
        plan = solve_once(horizon, solver, guess, ends, scales, task.deadline)
        plan._problem, plan._ends = self._problem, task.aim
        return plan, share_undone(task.ends, plan.states[:, -1], scales[-1])


def _cost_size(
    hard: Horizon, solver: Solver, guess: Path, ends: Ends, scales: tuple[Scales, ...]
) -> float:
    """Return the cost of a guess, and what a typical change of every variable would add to it."""
    phases = hard.problem.ahead(ends)
    rows = zip(phases, guess, scales, strict=True)
    if not any(phase.has_other_costs for phase in phases):
        return sum(p.time_weight * len(leg.steps) * s.dt for p, leg, s in rows) or 1.0
    hard.load(guess, ends)
    hard.set_scales(scales)
    program = Workspace.of(hard.graph, solver.exact, solver.differences, solver.derivatives).program
    program.load()
    p = program.arrays
    if not program.evaluate(1):
        return 1.0
    return abs(p.cost) + float(np.abs(p.gradient[: p.n]) @ p.scale[p.component[: p.n]]) or 1.0
