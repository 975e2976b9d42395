"""Solve a plain problem from the straight line, with the work round the solver compiled.

On a small problem, Python would take as long for the guess, its scales and the checks of the
result as the solver does. The steps and the numbers are those of `planner.solve_from`, which takes
over wherever a result needs more than a glance.
"""

import math
from typing import Any

import numpy as np

from ...hypergraph.native import Entry, Floats, Struct, call, scalar_loops, tail
from ...solvers import Solver, Start
from ..problem.horizon import Horizon
from ..problem.integrators import RungeKutta
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.stepping import current_kernel
from ..problem.trajectory import Scales
from .accuracy import Comparison, compare, comparison_for
from .planner import FLOOR, LARGEST_SHARE, ON_FLOOR, SMALLEST_SHARE
from .scales import COLD_SHARE, STRETCHINGS, Survey, survey, survey_for

_POSE, _REVIEW = range(2)


class _Line(Struct):
    """The graph's arrays, in which the phase starts at the places that `comparison` gives."""

    survey: Survey
    comparison: Comparison
    run_survey: int
    run_comparison: int
    values: Floats
    scale: Floats
    lower: Floats
    resting_input: Floats
    shortest: float
    longest: float
    tf: float
    floor: float


@scalar_loops
def _draw(line: _Line) -> None:
    """Fill in the states between the ends that the graph holds, the inputs and dt."""
    s, c = line.survey, line.comparison
    x, N, n = tail(line.values, c.x), s.N, s.states
    for i in range(n):
        end = x[N * n + i]
        end = min(max(x[i], s.lower[i]), s.upper[i]) if math.isnan(end) else end
        for k in range(1, N):
            x[k * n + i] = x[i] + k * (1 / N) * (end - x[i])
        x[N * n + i] = end
    for at in range(N * s.inputs):
        line.values[c.u + at] = line.resting_input[at % s.inputs]
    line.values[c.dt] = min(max(line.tf * (1 / N), line.shortest), line.longest)
    for k in range(N):
        s.steps[k] = line.values[c.dt]


@scalar_loops
def _scale(line: _Line) -> None:
    s, c = line.survey, line.comparison
    call(line.run_survey, (s, STRETCHINGS))
    for k in range(s.N + 1):
        for i in range(s.states):
            line.scale[c.x + k * s.states + i] = c.sizes[i] = s.scale[i]
        for i in range(s.inputs if k < s.N else 0):
            line.scale[c.u + k * s.inputs + i] = s.scale[s.states + i]
    line.scale[c.dt] = s.duration / s.N


@scalar_loops
def _needs_no_more(line: _Line) -> bool:
    """Tell whether the result is off the floor of dt, and of about the size of its scales."""
    s, c = line.survey, line.comparison
    x, dt = tail(c.values, c.x), c.values[c.dt]
    suits = dt > ON_FLOOR * line.floor and SMALLEST_SHARE < dt / line.scale[c.dt] < LARGEST_SHARE
    for i in range(s.states):
        low = high = x[i]
        for k in range(0, s.N + 1, s.N // 5 + 1):
            low, high = min(low, x[k * s.states + i]), max(high, x[k * s.states + i])
        suits &= SMALLEST_SHARE < (high - low) / s.scale[i] < LARGEST_SHARE
    return suits


@Entry
def _attend(line: _Line, task: int) -> int:
    """Pose the guess; or tell whether the result needs no more work, and measure its error."""
    c = line.comparison
    if task == _POSE:
        _draw(line)
        _scale(line)
        floor = FLOOR * line.values[c.dt]
        line.floor = floor if line.shortest < floor < line.longest else 0.0
        line.lower[c.dt] = max(line.floor, line.shortest)
        return 1
    if not _needs_no_more(line):
        return 0
    call(line.run_comparison, (c, 0))
    return 1


class QuickLine:
    """The straight-line solve on one horizon, for ends with the free components of the given."""

    @staticmethod
    def serves(problem: Problem, ends: Ends) -> bool:
        """Tell whether a problem is one phase with nothing but states, inputs and one free dt."""
        phase = problem.phases[0]
        is_plain = len(problem.phases) == 1 and phase.grid == "global" and problem.has_free_time
        is_plain &= type(phase.integrator) is RungeKutta and phase.param_bounds is None
        is_plain &= not (problem.reads_time or phase.has_wide_inputs or phase.terminal_constraints)
        return is_plain and not np.isnan(ends.start).any()

    def __init__(self, horizon: Horizon) -> None:
        phase, layout, N = horizon.legs[0].phase, horizon.layouts[0], horizon.N
        self._horizon, self._plant, graph = horizon, phase.plant, horizon.graph
        line = self._line = _Line()
        line.values, line.scale, line.lower = map(graph.live, ("value", "scale", "lower"))
        line.resting_input, (line.shortest, line.longest) = phase.resting_input, phase.dt_bounds
        line.run_survey, line.run_comparison = survey.address, compare.address
        s, c = line.survey, line.comparison = survey_for(phase), comparison_for(phase)
        c.locate(layout, N)
        x, u = (span.rows((line.values,), N) for span in (layout.x, layout.u))
        s.N, s.share, s.steps, s.x, s.u = N, COLD_SHARE, np.empty(N), x, u
        self._routine = phase.dynamics.routine(phase.arguments(x[0], u[0]))
        self._start, self._end, self._code = Start(graph.values), x[-1], None

    def solve(self, solver: Solver, ends: Ends, tf: float) -> tuple[Plan, float | None] | None:
        """Return the plan, and its `integration_error` if it needs no more work.

        Return None if the dynamics call back into Python.
        """
        line, horizon, params = self._line, self._horizon, self._plant.params
        s, c = line.survey, line.comparison
        code: Any = current_kernel(self._routine)
        if code is not self._code or params is not None:
            if c.lanes.attach(self._routine, params):
                return None
            self._code, s.kernel = code, code.address
            if params is not None:
                s.params = params
        horizon.pose(ends)
        self._end[:], line.tf = ends.points[1], tf
        _attend(line, _POSE)
        scale = s.scale.copy()
        horizon.scales = (Scales(scale[: s.states], scale[s.states :], s.duration / s.N),)
        try:
            solution = solver.attempt(horizon.graph, self._start)
        finally:
            line.lower[c.dt] = line.shortest
        c.values = solution.values
        is_final = solution.status == "converged" and _attend(line, _REVIEW)
        return Plan(horizon, solution, ends), c.error if is_final else None

    @property
    def floors(self) -> dict[int, float]:
        """The floor of dt in the last solve, by phase."""
        return {0: self._line.floor} if self._line.floor else {}
