"""Choose the number of steps of a discrete plant, whose dt cannot vary."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from .inverse import inputs_for

Counts = tuple[int, ...]


def best_steps(
    first: Plan, solve: Callable[[Counts, Plan | None], Plan], least: Counts, can_wait: bool
) -> Plan:
    """Return the cheapest plan with `least` steps or more, and no more than the `first` has.

    `solve` takes the steps of each phase and a plan to start from. If the plant `can_wait` at its
    target, every longer horizon is feasible too, and bisection finds the shortest.
    """
    best, stride = first, max(first._counts) // 2

    def is_better(plan: Plan) -> bool:
        return plan.converged and (not best.converged or plan.cost < best.cost)

    while stride and best.converged:
        before = best
        for k, floor in enumerate(least):
            counts = best._counts
            if counts[k] - stride >= floor:
                plan = solve((*counts[:k], counts[k] - stride, *counts[k + 1 :]), best)
                best = plan if is_better(plan) else best
        stride //= 2 if best is before else 1
    if len(least) == 1 and not can_wait:
        for N in range(least[0], best.N):
            if is_better(plan := solve((N,), None)):
                best = plan
                if not plan._problem or not plan._problem.phases[0].has_other_costs:
                    break
    return best


def can_wait(problem: Problem, ends: Ends) -> bool:
    """Tell whether a plan could stay at its target, for all that the problem says."""
    phase, x = problem.phases[-1], ends.target[:, None]
    if np.isnan(x).any() or phase.terms or phase.running_cost or problem.reads_time:
        return False
    u = inputs_for(phase, x, np.zeros_like(x), phase.resting_input)
    drift = np.abs(phase.rates(x, u)) * phase.dt_bounds[0]
    return bool((drift <= 1e-9 * (np.abs(x) + np.abs(x - ends.start[:, None]).max())).all())
