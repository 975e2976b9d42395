"""Judge a point by the first-order conditions.

Two tests apply. The residuals of the scaled problem must be small. And since one stiff term sets
the scale for all, each variable and each row must also be in balance by its own terms.
"""

import math

from ..hypergraph.native import compiled, scalar_loops
from .scaled import Scaled, add_jacobian_terms, forgive_spacing, relative_residual

# The check scales afresh, so its residuals may differ from the backend's by a modest factor.
CHECK_MARGIN = 100
# In the scaled problem, terms below the first size need a test of their own, and those below the
# second are lost in the rounding of the others.
WEAK, WEAKEST = 1e-2, 1e-14


@compiled
def margin(s: Scaled) -> float:
    """Return the largest residual that passes."""
    tolerance = max(s.tolerance, 10 * s.p.noise)
    return min(CHECK_MARGIN * tolerance, max(1e-5, 10 * tolerance))


@compiled
def _gap(s: Scaled, j: int) -> float:
    """Return the distance, up to one unit, from the bound whose multiplier a variable has."""
    gap = s.high[j] - s.y[j] if s.z[j] > 0 else s.y[j] - s.low[j]
    # A point cannot come closer to a bound than the spacing of floats there.
    return max(min(gap, 1.0) - 4e-16 * (abs(s.centre[j]) / s.unit[j] + abs(s.y[j])), 0.0)


@scalar_loops
def _sum_terms(s: Scaled) -> None:
    """Write the Lagrangian's gradient into `s.residual`, and its terms' sizes into `s.terms`."""
    p = s.p
    for j in range(p.n):
        s.residual[j], s.terms[j] = p.gradient[j] + s.z[j], abs(p.gradient[j]) + abs(s.z[j])
    add_jacobian_terms(s)
    forgive_spacing(s)


@scalar_loops
def find_weakest(s: Scaled) -> None:
    """Size the terms of each variable on which the cost acts, from `s.terms` and its curvature."""
    p, weakest = s.p, math.inf
    for j in range(p.n):
        s.own_size[j] = 0.0
    for k in range(p.cost_hessian_size if s.cost_order == 2 else 0):
        if p.hessian_row[k] == p.hessian_column[k]:
            s.own_size[p.hessian_row[k]] += abs(p.hessian[k])
    for j in range(p.n):
        if s.own_size[j] > 0 or p.gradient[j] != 0:
            s.own_size[j] += s.terms[j]
            weakest = min(weakest, s.own_size[j])
    s.weakest = max(weakest, WEAKEST)


@scalar_loops
def imbalance(s: Scaled, least: float, least_without_cost: float, noise: float) -> float:
    """Return the largest share of a variable's own terms that is out of balance.

    What an inactive bound or row contributes is out of balance too. The terms count as no smaller
    than `least`, or `least_without_cost` where the cost does not act. `noise` is forgiven.
    """
    p, worst = s.p, 0.0
    _sum_terms(s)
    for j in range(p.n):
        s.residual[j] = s.residual[j] + abs(s.z[j]) * _gap(s, j)
    for k in range(p.jacobian_size):
        i = p.jacobian_row[k]
        if p.is_inequality[i]:
            slack = min(max(-p.constraints[i], 0.0), 1.0)
            s.residual[p.jacobian_column[k]] += abs(p.jacobian[k] * s.lam[i]) * slack
    for j in range(p.n):
        size = s.own_size[j]
        size = max(size, least) if size > 0 else max(s.terms[j], least_without_cost)
        worst = max(worst, (s.residual[j] - noise) / size)
    return worst


@scalar_loops
def row_imbalance(s: Scaled) -> float:
    """Return the largest violation as a share of the row's own terms, or in the user's units.

    An estimated unit that is far too large would otherwise hide the violation of its rows.
    """
    p, worst = s.p, 0.0
    for i in range(p.m):
        s.row_value[i] = 0.0
    for k in range(p.jacobian_size):
        j = p.jacobian_column[k]
        s.row_value[p.jacobian_row[k]] += abs(p.jacobian[k] * p.x[j]) / s.unit[j]
    for i in range(p.m):
        miss = p.constraints[i] if p.is_inequality[i] else abs(p.constraints[i])
        if miss > 100 * p.rounding:
            worst = max(worst, miss / max(s.row_value[i], s.weight[i]))
    return worst


@scalar_loops
def _measure_optimality(s: Scaled) -> None:
    p = s.p
    stationarity = complementarity = 0.0
    _sum_terms(s)
    for j in range(p.n):
        error = relative_residual(s.residual[j], s.terms[j])
        stationarity = max(stationarity, error) if error < math.inf else math.inf
        complementarity = max(complementarity, relative_residual(s.z[j], abs(s.z[j])) * _gap(s, j))
    for i in range(p.m):
        if p.is_inequality[i]:
            slack = relative_residual(s.lam[i], s.lam[i]) * min(-p.constraints[i], 1.0)
            complementarity = max(complementarity, slack, -s.lam[i])
    s.stationarity, s.complementarity = stationarity, complementarity


@scalar_loops
def check(s: Scaled) -> None:
    """Measure the residuals of a freshly scaled point, and give the verdict."""
    p = s.p
    _measure_optimality(s)
    s.passed_as_scaled = max(s.infeasibility, s.stationarity, s.complementarity) <= s.margin
    find_weakest(s)
    # The iteration aims at a balance of every term. Where it cannot reach that, a residual that is
    # small in the user's units as well as in the scaled ones will do.
    least = min(1.0, s.cost_weight)
    if max(s.weakest, least) < 0.1:
        unbalanced = imbalance(s, least, 1.0, 10 * p.noise * abs(p.cost))
        s.stationarity = max(s.stationarity, unbalanced / 10)
    if not p.all_scaled:
        s.infeasibility = max(s.infeasibility, row_imbalance(s))
    s.passed = max(s.infeasibility, s.stationarity, s.complementarity) <= s.margin
    doubtful = s.cost_order == 2 or not p.all_scaled or s.weakest < WEAK
    # The paper's differences are too coarse to tell more.
    s.needs_settling = doubtful and p.n > 0 and not p.paper_steps


@scalar_loops
def needs_no_multipliers(s: Scaled) -> bool:
    """Tell whether the cost has no slope, so that any feasible point is a solution."""
    total = 0.0
    for j in range(s.p.n):
        total += abs(s.p.gradient[j])
    return total == 0
