"""Say why a problem has no plan, in the terms of optimal control."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ...solvers import Solver
from ...solvers.diagnosis import diagnose
from ...solvers.dispatch import conclude
from ..problem.horizon import Horizon
from ..problem.parameters import Signal
from ..problem.phase import Phase
from ..problem.problem import Ends
from ..problem.result import AttemptReport, Result
from ..problem.terms import Term, stage
from .attempts import Variant, is_implicit
from .line import straight_line
from .race import Race
from .scales import estimate_scales
from .solving import dt_within, solve_once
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


def explained(race: Race, result: Result) -> Result:
    """Return a failed result with its diagnosis, and with what the attempts have shown."""
    planner, ends = race.planner, result.ends
    variant = Variant(implicit=is_implicit(result, planner.problem))
    horizon = planner.horizon(variant, result.path(False), ends)
    result = _without_runaway(horizon, planner.solver, result) or _diagnosed(
        horizon, planner.solver, result
    )
    phase = horizon.problem.phases[0]
    if result.status in _ENDLESS:
        result = result.remarked(_why_no_optimum(phase))
    causes = [f"x_start breaks the constraint {t.name!r}." for t, _ in broken_at_start(phase, ends)]
    if result.status != "time_limit":
        causes.append(planner.conserved.objection(race.ends))
    sentences = (*causes, result.solution.detail, _summary(race.reports))
    return result.overruled(result.status, " ".join(filter(None, sentences)))


def _summary(reports: list[AttemptReport]) -> str:
    """Count the solves by their variant and their status."""
    if len(reports) < 2:
        return ""
    variants: dict[str, Counter[str]] = defaultdict(Counter)
    for report in reports:
        solver = " with IPOPT" if report.solver != reports[0].solver == "interior" else ""
        variants[report.variant + solver][report.status] += 1
    listed = "; ".join(
        f"{variant}: {', '.join(f'{count} {status}' for status, count in statuses.items())}"
        for variant, statuses in variants.items()
    )
    return f"plan.attempts lists {len(reports)} solves ({listed})."


def _diagnosed(horizon: Horizon, solver: Solver, result: Result) -> Result:
    """Name the bounds and constraints that are in conflict, or the kinks on which it sits."""
    phase, solution = horizon.problem.phases[0], replace(result.solution)
    if result.status in ("time_limit", "invalid_number", "unbounded"):
        return result
    horizon.load(result.path(False), result.ends)
    horizon.set_scales(result.scales)
    conclude(horizon.graph, solution, False, solver.time_limit)
    collapsed = any(c.kind == "lower" and c.name == "dt" for c in solution.diagnosis)
    if collapsed and not phase.dt_bounds[0]:
        # With no time at all, no input matters, and so none would be named.
        floor = likely_durations(horizon.problem, result.ends)[0] / horizon.N
        solution.detail, longest = result.solution.detail, phase.dt_bounds[1]
        with dt_within(horizon, {0: (min(floor, longest / 2), longest)}):
            diagnose(horizon.graph, solution, math.inf, ignore=("lower", "dt"))
    return result._replace(solution=solution)


def _without_runaway(horizon: Horizon, solver: Solver, result: Result) -> Result | None:
    """Explain a plan that comes ever closer by growing ever longer, on a fixed duration."""
    problem, ends, phase = horizon.problem, result.ends, horizon.problem.phases[0]
    is_open = len(problem.phases) == 1 and phase.time_weight and phase.dt_bounds[1] == math.inf
    if not is_open or result.status not in _ENDLESS or result.solution.violation < 1e-6:
        return None
    (likely,) = likely_durations(problem, ends)
    if result.tf < _RUNAWAY * max(likely, phase.durations(horizon.N)[0]):
        return None
    line = straight_line(problem, ends, problem.counts, _AMPLE * likely)
    dt, scales = line[0].steps.item(0), estimate_scales(problem, line, ends)
    with dt_within(horizon, {0: (dt / 2, dt)}):
        other = solve_once(horizon, solver, line, ends, scales)
        if other.status == "infeasible":
            diagnose(horizon.graph, other.solution, math.inf, ignore=("upper", "dt"))
    if other.status != "infeasible":
        return None
    return other.remarked("Plans come closer only as their duration grows without limit.")
