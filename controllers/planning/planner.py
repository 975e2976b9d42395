"""Solve a model from a guess: scale, solve, and solve again if the scales were far off."""

from __future__ import annotations

import math

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import Solver
from ...solvers.workspace import Workspace
from ..problem.horizon import Horizon
from ..problem.model import WIDE
from ..problem.plan import Plan
from ..problem.trajectory import Trajectory
from .scales import Scales, estimate_scales

_RESCALINGS = 3
# A share of dt's scale that a solver cannot tell from zero.
_NOTHING = 1e-8
# The dynamics' defects may add up to this share of a state's motion.
_LEAK = 1e-2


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
    horizon.set_scales(scales)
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
    scales = estimate_scales(model, guess, False, horizon.least_inputs)
    plan = _solve_above_floor(horizon, solver, guess, ends, scales, deadline, floor)
    for attempt in range(_RESCALINGS + 1):
        if not plan.converged or (not model.has_wide_inputs and _plainly_suit(scales, plan)):
            break
        # Only a start that needs no move can be as quick as one likes.
        must_move = bool((np.abs(ends[0] - ends[1]) > 0).any())
        if model.coincide(*ends) or (plan.tf <= 0 and not must_move):
            break
        reached = plan._trajectory()
        if not (reached.steps > 0).all() and plan.tf < _NOTHING * plan.N * scales.dt:
            reached = reached._replace(steps=np.full(plan.N, _NOTHING * scales.dt))
        found = estimate_scales(model, reached, True, horizon.least_inputs)
        if scales.suit(found):
            idle = found.inputs > np.maximum(WIDE, 1e3 * np.abs(reached.inputs).max(axis=0))
            doubtful = must_move and model.time_cost and idle.any()
            if doubtful and not _covers_the_way(horizon, solver, plan):
                plan.solution.status = "inaccurate"
            break
        if attempt == _RESCALINGS:
            if must_move:
                plan.solution.status = "unbounded" if found.dt < scales.dt else "inaccurate"
            break
        scales = found
        plan = _after(plan, solve_once(horizon, solver, reached, ends, scales, deadline))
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


def _covers_the_way(horizon: Horizon, solver: Solver, plan: Plan) -> bool:
    """Tell whether the dynamics move the states, and not the solver's tolerance.

    The wide bounds of an idle input can make scales so large that a whole plan fits within it.
    """
    states, N = plan._trajectory(False).states, plan.N
    extent = np.ptp(states, axis=0)
    allowed = max(_LEAK, 10 * N * solver.tolerance) * extent + 1e-13 * N * np.abs(states[0])
    # Beside the others, a state may move by mere noise.
    motion = extent / horizon.scales.states
    allowed[motion < 1e-3 * motion.max()] = math.inf
    if N * plan.solution.violation <= allowed.min():
        return True
    program = Workspace.of(horizon.graph, solver.exact, solver.differences).program
    program.load(plan.solution.values)
    program.evaluate()
    p, rows = program.arrays, np.zeros_like(plan.solution.multipliers)
    rows[p.row_position[: p.m]] = p.constraints[: p.m]
    defects = horizon.layout.others["dynamics"].rows((None, rows), N)
    return bool((np.abs(defects).sum(axis=0) <= allowed).all())
