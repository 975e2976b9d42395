"""Solve a problem from a guess: scale, solve, and solve again if the scales were far off."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...solvers import Solver
from ...solvers.workspace import Workspace
from ..problem.horizon import Horizon
from ..problem.phase import WIDE
from ..problem.plan import Plan
from ..problem.problem import Ends
from ..problem.trajectory import Path, Scales
from .scales import estimate_scales

_RESCALINGS = 3
# The share of a guess's dt that a cold solve keeps at first, and how near counts as resting on it.
FLOOR, ON_FLOOR = 0.1, 1.1
# Scales plainly suit a result whose ranges lie between these shares of them.
SMALLEST_SHARE, LARGEST_SHARE = 0.02, 1e3
# A share of dt's scale that a solver cannot tell from zero.
_NOTHING = 1e-8
# The dynamics' defects may add up to this share of a state's motion.
_LEAK = 1e-2
_FINAL = ("time_limit", "invalid_number", "iteration_limit")


def solve_once(
    horizon: Horizon,
    solver: Solver,
    guess: Path,
    ends: Ends,
    scales: tuple[Scales, ...],
    deadline: float = math.inf,
) -> Plan:
    """Solve from a guess, with the given scales."""
    start = horizon.load(guess, ends)
    horizon.set_scales(scales)
    return Plan(horizon, solver.attempt(horizon.graph, start, deadline), ends)


def solve_from(
    horizon: Horizon,
    solver: Solver,
    guess: Path,
    ends: Ends,
    deadline: float = math.inf,
    floor: float = FLOOR,
    cautious: bool = False,
) -> Plan:
    """Solve from a guess, with scales that suit the result.

    A tolerance means little if the guess was a million times larger than the solution. A cold
    solve first keeps dt above the share `floor` of the guess's. See `estimate_scales` for
    `cautious`.
    """
    scales = estimate_scales(horizon.problem, guess, ends, cautious=cautious)
    plan, floors = _solve_above_floor(horizon, solver, guess, ends, scales, deadline, floor)
    return completed(horizon, solver, plan, floors, deadline)


def completed(
    horizon: Horizon, solver: Solver, plan: Plan, floors: dict[int, float], deadline: float
) -> Plan:
    """Go on from a first solve if it rests on one of its `floors` of dt, or was badly scaled."""
    problem, ends, scales = horizon.problem, plan._ends, plan._scales
    for k, floor in floors.items():
        dt = plan._layouts[k].first_step(plan.solution.values, plan._counts[k])
        if not dt > ON_FLOOR * floor and plan.solution.status not in _FINAL:
            plan = after(plan, solve_once(horizon, solver, plan._path(), ends, scales, deadline))
            break
    for attempt in range(_RESCALINGS + 1):
        if not plan.converged or _plainly_suit(horizon, plan):
            break
        # Only a start that needs no move can be as quick as one likes.
        if problem.is_done_at_once(ends) or (plan.tf <= 0 and not ends.must_move):
            break
        reached = _with_some_time(plan)
        found = estimate_scales(problem, reached, ends, solved=True)
        if all(map(Scales.suit, scales, found)):
            if ends.must_move and _moves_by_defects(horizon, solver, plan, found):
                return _rejected(plan, "inaccurate", "Its defects are as large as its motion.")
            break
        if attempt == _RESCALINGS:
            if not ends.must_move:
                break
            shrinks = sum(s.dt for s in found) < sum(s.dt for s in scales)
            status = "unbounded" if shrinks else "inaccurate"
            return _rejected(plan, status, "The plan changes its size with each new scaling.")
        scales = found
        plan = after(plan, solve_once(horizon, solver, reached, ends, scales, deadline))
    return plan


def _rejected(plan: Plan, status: str, reason: str) -> Plan:
    """Give a plan a verdict of its own, where the solver's rests on scales that do not suit it."""
    plan.solution = replace(plan.solution, status=status, detail=reason)
    return plan


def _with_some_time(plan: Plan) -> Path:
    return tuple(
        leg
        if (leg.steps > 0).all() or leg.steps.mean() >= _NOTHING * scales.dt
        else leg._replace(steps=np.full(len(leg.steps), _NOTHING * scales.dt))
        for leg, scales in zip(plan._path(), plan._scales, strict=True)
    )


def _solve_above_floor(
    horizon: Horizon,
    solver: Solver,
    guess: Path,
    ends: Ends,
    scales: tuple[Scales, ...],
    deadline: float,
    share: float,
) -> tuple[Plan, dict[int, float]]:
    """Keep dt from collapsing in a cold solve: at dt = 0 no input has any effect, a dead end.

    Return the plan, and the floor of each phase that had one.
    """
    if guess[0].series is not None or not horizon.problem.has_free_time:
        return solve_once(horizon, solver, guess, ends, scales, deadline), {}
    horizon.fit(guess)
    floors = {}
    for k, leg in enumerate(horizon.legs):
        floor, (shortest, longest) = share * guess[k].steps.item(0), leg.phase.dt_bounds
        if shortest < floor < longest:
            floors[k] = floor
            leg.limit_dt(floor, longest)
    try:
        plan = solve_once(horizon, solver, guess, ends, scales, deadline)
    finally:
        for k in floors:
            horizon.legs[k].limit_dt(*horizon.legs[k].phase.dt_bounds)
    return plan, floors


def after(earlier: Plan, plan: Plan) -> Plan:
    """Charge a plan with the effort of the solve that led to it."""
    plan.solution.iterations += earlier.solution.iterations
    plan.solution.total_time += earlier.solution.total_time
    plan.solution.derivative_time += earlier.solution.derivative_time
    return plan


def _plainly_suit(horizon: Horizon, plan: Plan) -> bool:
    """A quick test of the scales, on a few grid points, that passes most plans."""
    if len(plan._counts) > 1 or horizon.legs[0].phase.has_wide_inputs:
        return False
    N, (_, stop, width, _, _), scales = plan.N, plan._layouts[0].x, plan._scales[0]
    first, stride = stop - (N + 1) * width, (N // 5 + 1) * width
    for i, scale in enumerate(scales.states.tolist()):
        x = plan.solution.values[first + i : stop : stride].tolist()
        if not SMALLEST_SHARE < (max(x) - min(x)) / scale < LARGEST_SHARE:
            return False
    return SMALLEST_SHARE < plan.tf / N / scales.dt < LARGEST_SHARE


def _moves_by_defects(
    horizon: Horizon, solver: Solver, plan: Plan, found: tuple[Scales, ...]
) -> bool:
    """Tell whether a plan's defects are as large as its motion.

    The wide bounds of an idle input can make scales so large that a whole plan fits within the
    solver's tolerance.
    """
    for leg, scales, layout in zip(plan._path(False), found, plan._layouts, strict=True):
        idle = scales.inputs > np.maximum(WIDE, 1e3 * np.abs(leg.inputs).max(axis=0))
        if not idle.any() or not horizon.problem.is_minimum_time:
            continue
        N, extent = len(leg.steps), np.ptp(leg.states, axis=0)
        allowed = max(_LEAK, 10 * N * solver.tolerance) * extent + 1e-13 * N * np.abs(leg.states[0])
        # Beside the others, a state may move by mere noise.
        motion = extent / scales.states
        allowed[motion < 1e-3 * motion.max()] = math.inf
        if N * plan.solution.violation <= allowed.min():
            continue
        program = Workspace.of(
            horizon.graph, solver.exact, solver.differences, solver.derivatives
        ).program
        program.load(plan.solution.values)
        program.evaluate()
        p, rows = program.arrays, np.zeros_like(plan.solution.multipliers)
        rows[p.row_position[: p.m]] = p.constraints[: p.m]
        defects = layout.series["dynamics"].rows((None, rows), N)[:, -len(extent) :]
        if (np.abs(defects).sum(axis=0) > allowed).any():
            return True
    return False
