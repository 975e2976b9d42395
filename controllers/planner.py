"""Solve a model from a guess: scale, solve, and solve again if the scales were far off."""

from __future__ import annotations

import math

from ..hypergraph.arguments import Array
from ..solvers import Solver
from .horizon import Horizon
from .plan import Plan
from .scales import Scales, estimate_scales
from .trajectory import Trajectory

_RESCALINGS = 3


def solve_once(
    horizon: Horizon,
    solver: Solver,
    guess: Trajectory,
    ends: tuple[Array, Array],
    scales: Scales,
    deadline: float = math.inf,
) -> Plan:
    """Solve from a guess, with the given scales."""
    start = horizon.load(guess, *ends)
    horizon.set_scales(*scales)
    return Plan(horizon, solver.attempt(horizon.graph, start, deadline), ends[1])


def solve_from(
    horizon: Horizon,
    solver: Solver,
    guess: Trajectory,
    ends: tuple[Array, Array],
    deadline: float = math.inf,
) -> Plan:
    """Solve from a guess, with scales that suit the result.

    A tolerance means little if the guess was a million times larger than the solution.
    """
    model = horizon.model
    scales = estimate_scales(model, guess)
    plan = solve_once(horizon, solver, guess, ends, scales, deadline)
    for _ in range(_RESCALINGS):
        if not plan.converged or _plainly_suit(scales, plan):
            break
        found = estimate_scales(model, plan._trajectory(False), share=0.05)
        # A final time of nothing has no scale to find.
        if scales.suit(found) or plan.tf <= 0 or model.coincide(*ends):
            break
        earlier, scales = plan.solution, found
        plan = solve_once(horizon, solver, plan._trajectory(), ends, scales, deadline)
        plan.solution.iterations += earlier.iterations
        plan.solution.total_time += earlier.total_time
        plan.solution.derivative_time += earlier.derivative_time
    return plan


def _plainly_suit(scales: Scales, plan: Plan) -> bool:
    """A quick test that passes most plans."""
    states = plan._layout.x.rows((plan.solution.values,), plan.N)
    ratios = ((states.max(axis=0) - states.min(axis=0)) / scales.states).tolist()
    ratios.append(plan.tf / plan.N / scales.dt)
    return min(ratios) > 0.02 and max(ratios) < 1e3
