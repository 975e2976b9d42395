"""Solve a model from a guess: scale, solve, and solve again if the scales were far off."""

from __future__ import annotations

import math

import numpy as np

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
    floor: float = 0.1,
) -> Plan:
    """Solve from a guess, with scales that suit the result.

    A tolerance means little if the guess was a million times larger than the solution. A cold
    solve first keeps dt above the share `floor` of the guess's.
    """
    model = horizon.model
    scales = estimate_scales(model, guess)
    plan = _solve_above_floor(horizon, solver, guess, ends, scales, deadline, floor)
    for attempt in range(_RESCALINGS + 1):
        if not plan.converged or (not model.has_wide_inputs and _plainly_suit(scales, plan)):
            break
        found = estimate_scales(model, plan._trajectory(False), solved=True)
        # A final time of nothing has no scale to find.
        if scales.suit(found) or plan.tf <= 0 or model.coincide(*ends):
            break
        if attempt == _RESCALINGS:
            # Only a start that needs no move can be as quick as one likes.
            if (np.abs(ends[0] - ends[1]) > 0).any():
                plan.solution.status = "unbounded" if found.dt < scales.dt else "inaccurate"
            break
        scales = found
        plan = _after(plan, solve_once(horizon, solver, plan._trajectory(), ends, scales, deadline))
    return plan


def _solve_above_floor(
    horizon: Horizon,
    solver: Solver,
    guess: Trajectory,
    ends: tuple[Array, Array],
    scales: Scales,
    deadline: float,
    share: float,
) -> Plan:
    """Keep dt from collapsing in a cold solve: at dt = 0 no input has any effect, a dead end.

    The floor is lifted again, and if the result rests on it, the solve goes on from there.
    """
    shortest, longest = horizon.model.dt_bounds
    floor = share * float(guess.steps[0])
    if guess.series is not None or not shortest < floor < longest:
        return solve_once(horizon, solver, guess, ends, scales, deadline)
    horizon.resize(len(guess.steps))
    horizon.set_shortest(floor)
    try:
        plan = solve_once(horizon, solver, guess, ends, scales, deadline)
    finally:
        horizon.set_shortest(shortest)
    if plan.dt > 1.1 * floor or plan.solution.status in (
        "time_limit",
        "invalid_number",
        "iteration_limit",
    ):
        return plan
    return _after(plan, solve_once(horizon, solver, plan._trajectory(), ends, scales, deadline))


def _after(earlier: Plan, plan: Plan) -> Plan:
    """Charge a plan with the effort of the solve that led to it."""
    plan.solution.iterations += earlier.solution.iterations
    plan.solution.total_time += earlier.solution.total_time
    plan.solution.derivative_time += earlier.solution.derivative_time
    return plan


def _plainly_suit(scales: Scales, plan: Plan) -> bool:
    """A quick test, on a few grid points, that passes most plans."""
    N, (_, stop, width, _, _) = plan.N, plan._layout.x
    first, stride = stop - (N + 1) * width, (N // 5 + 1) * width
    for i, scale in enumerate(scales.states.tolist()):
        x = plan.solution.values[first + i : stop : stride].tolist()
        if not 0.02 * scale < max(x) - min(x) < 1e3 * scale:
            return False
    return 0.02 * scales.dt < plan.tf / N < 1e3 * scales.dt
