"""Say why a problem has no plan, in the terms of optimal control."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...solvers import Solver
from ...solvers.diagnosis import diagnose
from ...solvers.dispatch import conclude
from ..problem.horizon import Horizon
from ..problem.parameters import Signal
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends
from ..problem.terms import Term, stage
from .line import straight_line
from .planner import solve_once
from .scales import estimate_scales
from .starts import likely_durations

_ENDLESS = ("iteration_limit", "stalled", "inaccurate", "unbounded")
# In likely durations: where a failed plan has run away, and the limit under which it is explained.
_RUNAWAY, _AMPLE = 100.0, 10.0


def broken_at_start(phase: Phase, ends: Ends) -> list[tuple[Term, float]]:
    """Return the constraints on the state that a whole start breaks, and by how much."""
    known: dict[Any, Any] = {stage.x: ends.start, stage.x_start: ends.start, stage.t: ends.t_start}
    known[stage.params], found = phase.plant.params, []
    for term in phase.state_constraints:
        for item in term.arguments:
            if isinstance(item, Signal):
                known[item] = item._at_start(ends.t_start)
        # A start on the boundary, taken from an earlier plan, is off by the solver's tolerance.
        if (amount := float(term.misses(known).max())) > 1e-6:
            found.append((term, amount))
    return found


def _why_no_optimum(phase: Phase) -> str:
    """Return what the problem leaves open that could let its cost fall for ever."""
    loose = ", ".join(np.array(phase.plant.input_names)[np.isinf(phase.u_bounds).any(axis=0)])
    if not phase.time_weight and phase.dt_bounds[1] == math.inf:
        return "No best duration may exist while it has no cost and no limit; give tf."
    if loose and phase.time_weight and not phase.has_fixed_dt:
        return f"No shortest time may exist while u_bounds leaves {loose} unbounded."
    if loose and phase.running_cost is None:
        return f"No optimum may exist while u_bounds leaves {loose} unbounded."
    return ""


def explained(horizon: Horizon, solver: Solver, plan: Plan) -> Plan:
    """Return a failed plan with its diagnosis, and with what a free duration suggests about it."""
    phase = horizon.problem.phases[0]
    if (bounded := _without_runaway(horizon, solver, plan)) is not None:
        return bounded
    solution, detail = plan.solution, plan.solution.detail
    conclude(horizon.graph, solution, False, solver.time_limit)
    collapsed = any(c.kind == "lower" and c.name == "dt" for c in solution.diagnosis)
    if collapsed and not phase.dt_bounds[0]:
        # With no time at all, no input matters, and so none would be named.
        floor = likely_durations(horizon.problem, plan._ends)[0] / horizon.N
        solution.detail, longest = detail, phase.dt_bounds[1]
        with _dt_within(horizon, min(floor, longest / 2), longest):
            diagnose(horizon.graph, solution, math.inf, ignore=("lower", "dt"))
    if solution.status in _ENDLESS and (hint := _why_no_optimum(phase)):
        solution.detail = f"{solution.detail} {hint}".strip()
    for term, _ in broken_at_start(phase, plan._ends):
        solution.detail = f"x_start breaks the constraint {term.name!r}. {solution.detail}"
    return plan


def _without_runaway(horizon: Horizon, solver: Solver, plan: Plan) -> Plan | None:
    """Explain a plan that comes ever closer by growing ever longer, on a fixed duration."""
    problem, ends, phase = horizon.problem, plan._ends, horizon.problem.phases[0]
    is_open = len(problem.phases) == 1 and phase.time_weight and phase.dt_bounds[1] == math.inf
    if not is_open or plan.solution.status not in _ENDLESS or plan.solution.violation < 1e-6:
        return None
    (likely,) = likely_durations(problem, ends)
    if plan.tf < _RUNAWAY * max(likely, phase.durations(horizon.N)[0]):
        return None
    line = straight_line(problem, ends, problem.counts, _AMPLE * likely)
    dt, scales = line[0].steps.item(0), estimate_scales(problem, line, ends)
    with _dt_within(horizon, dt / 2, dt):
        other = solve_once(horizon, solver, line, ends, scales)
        if other.solution.status == "infeasible":
            diagnose(horizon.graph, other.solution, math.inf, ignore=("upper", "dt"))
    if other.solution.status != "infeasible":
        horizon.set_scales(plan._scales)
        return None
    other.search = plan.search
    other.solution.detail += " Plans come closer only as their duration grows without limit."
    return other


@contextlib.contextmanager
def _dt_within(horizon: Horizon, shortest: float, longest: float) -> Iterator[None]:
    leg = horizon.legs[0]
    leg.limit_dt(shortest, longest)
    try:
        yield
    finally:
        leg.limit_dt(*leg.phase.dt_bounds)
