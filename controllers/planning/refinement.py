"""Solve on ever finer grids until a plan agrees with the true equation."""

from __future__ import annotations

import math
from dataclasses import replace

from ...hypergraph import ModelError
from ...solvers import Solver
from ...solvers.solution import raise_if_failed
from ..problem.integrators import RADAU
from ..problem.plan import Plan, result_of
from ..problem.problem import MAX_N, Problem
from .open_loop import OpenLoop, Options

_DOUBLINGS = 8


def doubled(problem: Problem, solver: Solver, plan: Plan, tolerance: float) -> Plan:
    """Double N until the plan's check passes."""
    is_discrete = any(phase.plant.dt for phase in problem.phases)
    last_error = math.inf
    for left in range(_DOUBLINGS, -1, -1):
        try:
            report = plan.check(tolerance=tolerance)
        except ModelError as failure:
            finding, error = str(failure), math.inf
        else:
            if report.passed:
                return plan
            finding, error = str(report), max(report.state_error, report.cost_error)
        result = result_of(plan)
        counts = [2 * N for N in result.counts]
        if not left or is_discrete or sum(counts) > MAX_N:
            break
        if error < math.inf and error * min(error / last_error, 1.0) ** left > tolerance:
            problem = problem.mapped(lambda phase: replace(phase, integrator=RADAU))
        last_error = error
        ends = result.ends._replace(slack=())
        plan = OpenLoop(problem.regridded(counts), solver).solve(ends, plan, Options())
        raise_if_failed(plan.solution)
    raise ModelError(f"tolerance = {tolerance:g} is not met with N = {plan.N}: {finding}")
