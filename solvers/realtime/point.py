"""Move the primal-dual point, evaluate there, and pose the scaled subproblem.

The point and its derivatives stay in the user's units. So the final check can scale them afresh
without a second evaluation, and an iteration that keeps its factors need not scale any matrix.
"""

import math

from ...hypergraph.native import compiled, scalar_loops, struct_at
from ..kkt.factor import largest
from ..scaled import evaluate_raw
from .state import Iterate


@compiled
def restore_start(it: Iterate) -> None:
    """Put the shifted start into the flat arrays."""
    s = it.s
    for k in range(s.p.size):
        s.values[k], s.bound_multipliers[k] = it.start_values[k], it.start_bound_multipliers[k]
    for k in range(it.rows):
        s.multipliers[k] = it.start_multipliers[k]


@scalar_loops
def shift_start(it: Iterate, index_map: int) -> None:
    """Move the last point by the `IndexMap` at an address, if any, and take the fixed values."""
    s, p, sources = it.s, it.s.p, struct_at(index_map, it.no_map)
    for k in range(p.size):
        source = sources.components[k] if index_map else k
        value, is_free = s.values[source], p.column[k] >= 0
        value = min(max(value, p.lower[k]), p.upper[k])
        it.start_values[k] = p.point[k] = s.graph_values[k] if p.fixed[k] else value
        it.start_bound_multipliers[k] = s.bound_multipliers[source] if is_free else 0.0
    for k in range(it.rows):
        it.start_multipliers[k] = s.multipliers[sources.rows[k] if index_map else k]
    restore_start(it)


@scalar_loops
def keep_scales(it: Iterate) -> None:
    """Store the factors that the frame has just chosen."""
    s, p = it.s, it.s.p
    for j in range(p.n):
        it.component_unit[p.component[j]] = s.unit[j]
    for i in range(p.m):
        it.row_weight[p.row_position[i]] = s.weight[i] = s.weight[i] if s.weight[i] > 0 else 1.0


@scalar_loops
def recall_scales(it: Iterate) -> bool:
    """Take the stored factors for the present layout, and tell whether none is missing."""
    s, p, complete = it.s, it.s.p, it.s.cost_weight > 0
    for j in range(p.n):
        s.unit[j] = it.component_unit[p.component[j]]
        complete &= s.unit[j] > 0
    for i in range(p.m):
        s.weight[i] = it.row_weight[p.row_position[i]]
        complete &= s.weight[i] > 0
    return complete


@compiled
def evaluate(it: Iterate, order: int) -> bool:
    """Evaluate at the point in the flat arrays, and tell whether all is finite."""
    s, p = it.s, it.s.p
    for j in range(p.n):
        p.x[j] = s.values[p.component[j]]
    for i in range(p.m):
        p.multipliers[i] = s.multipliers[p.row_position[i]]
    p.cost_factor = 1.0
    return evaluate_raw(s, order)


@compiled
def miss(it: Iterate, row: int) -> float:
    """Return by how much the last evaluation breaks a row, in the user's units."""
    value = it.s.p.constraints[row]
    return max(value, 0.0) if it.s.p.is_inequality[row] else abs(value)


@compiled
def merit(it: Iterate) -> float:
    """Return the exact penalty function at the last evaluation."""
    total = it.s.p.cost
    for i in range(it.s.p.m):
        total += it.penalty[i] * miss(it, i)
    return total


@compiled
def _add_row_gradients(it: Iterate) -> None:
    p, residual = it.s.p, it.q.residual
    for j in range(p.n):
        residual[j] = p.gradient[j]
    for t in range(p.jacobian_size):
        residual[p.jacobian_column[t]] += p.jacobian[t] * p.multipliers[p.jacobian_row[t]]


@compiled
def pose_vectors(it: Iterate) -> None:
    """Scale the last linearisation's vectors into the subproblem."""
    s, p, q = it.s, it.s.p, it.q
    n, cost_weight = p.n, s.cost_weight
    _add_row_gradients(it)
    for j in range(n):
        k, unit = p.component[j], s.unit[j]
        q.low[j], q.high[j] = (p.lower[k] - p.x[j]) / unit, (p.upper[k] - p.x[j]) / unit
        q.residual[j] *= cost_weight * unit
        q.dual[j] = s.bound_multipliers[k] * cost_weight * unit
    for i in range(p.m):
        q.residual[n + i] = p.constraints[i] * s.weight[i]
        q.dual[n + i] = p.multipliers[i] * cost_weight / s.weight[i]


@compiled
def scale_matrices(it: Iterate) -> None:
    """Scale the last linearisation's triplets, in place."""
    s, p = it.s, it.s.p
    for t in range(p.jacobian_size):
        p.jacobian[t] *= s.weight[p.jacobian_row[t]] * s.unit[p.jacobian_column[t]]
    for t in range(p.hessian_size):
        p.hessian[t] *= s.cost_weight * s.unit[p.hessian_row[t]] * s.unit[p.hessian_column[t]]


@scalar_loops
def unscale_matrices(it: Iterate) -> None:
    """Undo `scale_matrices`."""
    s, p = it.s, it.s.p
    for t in range(p.jacobian_size):
        p.jacobian[t] /= s.weight[p.jacobian_row[t]] * s.unit[p.jacobian_column[t]]
    for t in range(p.hessian_size):
        p.hessian[t] /= s.cost_weight * s.unit[p.hessian_row[t]] * s.unit[p.hessian_column[t]]


@compiled
def measure_error(it: Iterate) -> float:
    """Return the scaled error of the optimality conditions, less what is only noise.

    A bound that had a multiplier gets the one that balances the new gradients.
    """
    s, p, q = it.s, it.s.p, it.q
    n, errors = p.n, q.right
    dual_discount = min(1.0, it.tolerance / (10 * p.noise))
    primal_discount = min(1.0, it.tolerance / (4 * p.rounding))
    for j in range(n):
        slope = q.residual[j]
        gap = min(q.high[j] if slope < 0 else -q.low[j], 1.0)
        binds = slope * q.dual[j] < 0 and gap < abs(slope)
        errors[j] = dual_discount * slope * (gap if binds else 1.0)
        s.bound_multipliers[p.component[j]] = -slope / (s.cost_weight * s.unit[j]) if binds else 0.0
    for i in range(p.m):
        value, price = q.residual[n + i], q.dual[n + i]
        if p.is_inequality[i]:
            value = max(value, -price, min(-value, 1.0) * min(price, 100.0))
        errors[n + i] = primal_discount * value
    return largest(errors, n + p.m)


@compiled
def plan_move(it: Iterate) -> None:
    """Unscale the subproblem's solution, and make the merit function one that falls along it."""
    s, p, q = it.s, it.s.p, it.q
    n, per_cost = p.n, 1 / s.cost_weight
    for j in range(n):
        it.origin[j], it.change[j] = p.x[j], q.step[j] * s.unit[j]
        s.bound_multipliers[p.component[j]] = q.new_dual[j] * per_cost / s.unit[j]
    least = 1e-3 * largest(q.new_dual, n + p.m)
    for i in range(p.m):
        new, factor = q.new_dual[n + i], s.weight[i] * per_cost
        new = max(new, 0.0) if p.is_inequality[i] else new
        it.origin[n + i], it.change[n + i] = p.multipliers[i], new * factor - p.multipliers[i]
        it.penalty[i] = (1.5 * abs(new) + least) * factor
    it.merit = merit(it)


@compiled
def move(it: Iterate, share: float) -> None:
    """Put the point a share of the way along the planned move, within its bounds."""
    s, p = it.s, it.s.p
    for j in range(p.n):
        k = p.component[j]
        s.values[k] = min(max(it.origin[j] + share * it.change[j], p.lower[k]), p.upper[k])
    for i in range(p.m):
        s.multipliers[p.row_position[i]] = it.origin[p.n + i] + share * it.change[p.n + i]
    it.share = share


@compiled
def infeasibility(it: Iterate) -> float:
    """Return the largest scaled violation at the last evaluation."""
    worst = 0.0
    for i in range(it.s.p.m):
        worst = max(worst, miss(it, i) * it.s.weight[i])
    return worst


@compiled
def report_unchecked(it: Iterate) -> None:
    """Record the cost and the violation of the last evaluation; optimality stays unknown."""
    s = it.s
    violation = 0.0
    for i in range(s.p.m):
        violation = max(violation, miss(it, i))
    s.cost, s.violation, s.infeasibility = s.p.cost, violation, infeasibility(it)
    s.stationarity = s.complementarity = math.inf
