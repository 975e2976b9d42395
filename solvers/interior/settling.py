"""Decide whether a point with small scaled residuals is also close to the optimum.

It need not be. One stiff term sets the scale, and so hides the others; and in an ill-conditioned
fit the slope is tiny long before the parameters are right. The iteration then goes on, with a
smaller barrier, for as long as it gains.
"""

import math

from ...hypergraph.assembly.structs import FULL_CURVATURE
from ...hypergraph.native import compiled, scalar_loops
from ..check import WEAK, WEAKEST, find_weakest, imbalance, row_imbalance
from .newton import add_barrier, factor_and_solve, solve_step
from .state import Iterate, export_bound_multipliers, linearise

# How many points in a row may gain nothing.
_PATIENCE = 4
# Up to this size, the true Hessian costs too little to miss a saddle for want of it.
_SMALL = 1000


@scalar_loops
def _step_excess(it: Iterate) -> float:
    """Return by what factor Newton's step, without the barrier, is longer than allowed."""
    s, p = it.s, it.s.p
    length = gain = 0.0
    for j in range(p.n):
        # An estimated unit can be a hundred times the size of its variable.
        size = 1.0 if p.all_scaled else min(max(abs(p.x[j]) / s.unit[j], 0.01), 1.0)
        length = max(length, abs(it.step[j]) / size)
    for j in range(it.variables):
        gain -= it.dual[j] * it.step[j]
    it.gain = abs(gain)
    # A barrier stays the root of mu away from a bound whose multiplier vanishes.
    allowed = math.sqrt(it.tolerance) * (1.0 if p.all_scaled and it.bounds else 0.01)
    # Along a direction in which the cost is flat, the step is noise, and gains nothing.
    negligible = 1e-4 * it.tolerance * max(abs(it.cost), 1e-6 * WEAKEST)
    return min(length / allowed, it.gain / negligible)


@compiled
def _distance_excess(it: Iterate) -> float:
    """Estimate the distance to the optimum, by the last factors where those can be trusted."""
    s, p = it.s, it.s.p
    may_be_saddle = it.cold != 0 and p.n + p.m <= _SMALL
    if it.has_factors:
        solve_step(it, it.c, True, False)
        excess = _step_excess(it)
        close = it.shift == 0 and (it.bounds == 0 or p.all_scaled != 0)
        if excess > 1 or (close and not (may_be_saddle and it.curvature_wanted != FULL_CURVATURE)):
            return excess
    suffices = it.curvature_held == FULL_CURVATURE or (
        it.curvature_held == s.approximation and not may_be_saddle
    )
    if not suffices and not linearise(it, FULL_CURVATURE):
        return 0.0
    add_barrier(it, 0.0)
    return _step_excess(it) if factor_and_solve(it, 0.0, 1e-12 * it.resolution, 100.0) else 0.0


@compiled
def _sharpen(it: Iterate, finest: float) -> None:
    """Lower the least barrier by a step that one iteration can follow."""
    if it.resolution > finest:
        it.resolution, it.fruitless = max(it.resolution / 100, finest), 0


@compiled
def excess_over_limits(it: Iterate) -> float:
    """Return by what factor the worst of the tests is missed, and set the resolution to suit."""
    s, p, excess = it.s, it.s.p, 0.0
    find_weakest(s)
    if s.weakest < WEAK:
        export_bound_multipliers(it)
        excess = imbalance(s, s.weakest, s.weakest, 0.0) * WEAK / it.tolerance
        if excess > 1:
            _sharpen(it, s.weakest)
    if not p.all_scaled:
        excess = max(excess, row_imbalance(s) / it.tolerance)
    if excess <= 1 and (s.cost_order == 2 or not p.all_scaled):
        excess = _distance_excess(it)
        if excess > 1 and (it.gain < 100 * it.bounds * it.mu or it.shift > 0):
            _sharpen(it, WEAKEST)
    return excess


@scalar_loops
def _slope_in_user_units(it: Iterate) -> float:
    """Return the largest residual in the user's units, where a stiff cost can leave it large."""
    s, worst = it.s, 0.0
    for j in range(s.p.n):
        worst = max(worst, s.residual[j] / max(s.cost_weight * s.unit[j], s.terms[j]))
    return worst


@compiled
def may_end(it: Iterate) -> bool:
    """Tell whether to end at a point whose scaled residuals are small, and set `it.settled`."""
    if it.s.p.paper_steps:
        it.settled = 1
        return True
    slope = 0.0 if it.s.p.all_scaled else _slope_in_user_units(it)
    excess = excess_over_limits(it)
    if excess <= 1 and it.tolerance / WEAK < slope < 0.5 * it.last_slope:
        it.last_slope = slope
        return False
    gained = it.cost < it.best_cost - 1e-12 * abs(it.cost) or excess < 0.8 * it.best_excess
    it.best_cost, it.best_excess = min(it.best_cost, it.cost), min(it.best_excess, excess)
    it.fruitless = 0 if gained else it.fruitless + 1
    it.settled, it.trusts_start = excess <= 1, 0
    return it.settled != 0 or it.fruitless >= _PATIENCE
