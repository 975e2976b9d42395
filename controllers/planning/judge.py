"""Hold a result against the problem as the user stated it.

The solver's own check covers the bounds, the edges and the fixed ends of the graph that it was
given. What is left to judge is whatever was freed on the way, and what the scales could hide.
"""

from __future__ import annotations

import math

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import Solver
from ..problem.horizon import Horizon
from ..problem.phase import WIDE
from ..problem.result import Result
from ..problem.trajectory import Scales, Trajectory
from .accuracy import integration_error
from .conserved import Conserved, point_name
from .solving import program_of

# In shares of a state's range: the miss that any integrator's drift may explain, and the most
# that a coarse one's may. `Plan.check` passes no more than that by default.
_LEAST_DRIFT, _DRIFT = 5e-5, 1e-3
# The dynamics' defects may add up to this share of a state's motion.
_LEAK = 1e-2


def judged(result: Result, horizon: Horizon, solver: Solver, conserved: Conserved) -> Result:
    """Return the result, or overrule a "converged" that is not about the stated problem."""
    if not result.converged:
        return result
    if miss := missed_end(result):
        return result.overruled("inaccurate", miss)
    if conserved.objection(result.ends) and conserved.holds_along(result):
        return result.overruled("infeasible", "Only the integrator's error leads a plan there.")
    if _moves_by_defects(result, horizon, solver):
        return result.overruled("inaccurate", "Its defects are as large as its motion.")
    return result


def allowed_miss(leg: Trajectory, scales: Scales, share: float = _LEAST_DRIFT) -> Array:
    """Return by how much each state that was freed may miss its target."""
    rounding = 1e-6 * scales.states + 1e-13 * np.abs(leg.states[-1])
    return share * np.ptp(leg.states, axis=0) + rounding


def missed_end(result: Result) -> str:
    """Say which of the components that were freed ends off its target, or return ""."""
    ends = result.ends
    if not any(slack is not None for slack in ends.slack):
        return ""
    share = min(max(result.N * integration_error(result), _LEAST_DRIFT), _DRIFT)
    rows = zip(result.phases, result.path(False), result.scales, ends.points[1:], strict=True)
    for k, (phase, leg, scales, point) in enumerate(rows):
        plant = phase.plant
        # A quaternion stands for the same attitude at any length.
        misses = np.abs(plant.normalize(leg.states[-1]) - plant.normalize(point))
        allowed = allowed_miss(leg, scales, share) + (ends.rounding[k] if ends.rounding else 0.0)
        excess = np.nan_to_num(misses / allowed)
        if excess.max() > 1:
            i, name = excess.argmax(), point_name(ends, k + 1)
            return f"The plan misses {plant.state_names[i]} in {name} by {misses[i]:.3g}."
    return ""


def _moves_by_defects(result: Result, horizon: Horizon, solver: Solver) -> bool:
    """Tell whether a plan's defects are as large as its motion.

    The wide bounds of an idle input can make scales so large that a whole plan fits within the
    solver's tolerance.
    """
    problem, solution = result.problem, result.solution
    if not (problem.is_minimum_time and any(phase.has_wide_inputs for phase in problem.phases)):
        return False
    for leg, scales, layout in zip(result.path(False), result.scales, result.layouts, strict=True):
        idle = scales.inputs > np.maximum(WIDE, 1e3 * np.abs(leg.inputs).max(axis=0))
        if not (idle.any() and result.ends.must_move):
            continue
        N, extent = len(leg.steps), np.ptp(leg.states, axis=0)
        allowed = max(_LEAK, 10 * N * solver.tolerance) * extent + 1e-13 * N * np.abs(leg.states[0])
        # Beside the others, a state may move by mere noise.
        motion = extent / scales.states
        allowed[motion < 1e-3 * motion.max()] = math.inf
        program = program_of(horizon, solver)
        program.load(solution.values)
        program.evaluate()
        p, rows = program.arrays, np.zeros_like(solution.multipliers)
        rows[p.row_position[: p.m]] = p.constraints[: p.m]
        defects = layout.series["dynamics"].rows((None, rows), N)[:, -len(extent) :]
        if (np.abs(defects).sum(axis=0) > allowed).any():
            return True
    return False
