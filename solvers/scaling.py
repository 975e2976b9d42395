"""Choose the units of the variables and the weights of the rows and the cost."""

import math

from ..hypergraph.edge_types import EQUALITY
from ..hypergraph.native import call, compiled, scalar_loops, struct_at
from .scaled import Scaled, scale_results

# Estimated units are crude, so they are used only where a variable is far from size one.
_DEAD_BAND = 100.0
# A row without free variables has no scale; this allows for rounding in numbers of size one.
_CONSTANT_TOLERANCE = 1e-9
# A slope below this may be the error of a difference, or vanish by chance. A move of half a unit
# then shows whether the function really changes so little.
_FAINT, _SECANT = 1e-4, 0.5


@scalar_loops
def _choose_units(s: Scaled, again: bool) -> None:
    p = s.p
    for j in range(p.n):
        k = p.component[j]
        unit = p.scale[k]
        if unit == 0:
            # The start value says how small the unit may be, and the present one how large.
            least = min(s.unit[j] if again else abs(s.graph_values[k]), 1.0)
            most = max(abs(p.x[j]), s.unit[j] if again and least == 1 else 1.0)
            unit = max(least, min(abs(p.x[j]), 1.0)) if least > 0 else 1.0
            if p.length_count[j] > 0:
                unit = max(math.exp(p.log_length[j] / p.length_count[j]), least, 1e-12)
                unit = min(unit, most if least > 0 else 1e12)
            elif p.upper[k] - p.lower[k] < math.inf:
                unit = max(abs(p.x[j]), 1.0)
            # Only a sharp bend shows that a small change on a large offset matters.
            unit = min(unit, p.upper[k] - p.lower[k], max(p.sharpest[j], 1e-9 * abs(p.x[j])))
            unit = 1.0 if 1 / _DEAD_BAND < unit < _DEAD_BAND else unit
        s.unit[j] = unit


@scalar_loops
def _shrink_dominant_units(s: Scaled) -> None:
    """Shrink the unit of a linear variable that would dwarf all else in each of its rows.

    It has no bend to tell its size by, and would hide the other terms' violation.
    """
    p = s.p
    for i in range(p.m):
        s.row_value[i], s.row_size[i] = abs(p.constraints[i]), math.inf
    for k in range(p.jacobian_size):
        i, j, slope = p.jacobian_row[k], p.jacobian_column[k], abs(p.jacobian[k])
        s.row_value[i] += slope * abs(p.x[j])
        s.row_size[i] = min(s.row_size[i], slope * s.unit[j] if slope > 0 else math.inf)
    for j in range(p.n):
        s.terms[j] = 0.0
    for k in range(p.jacobian_size):
        i, j, slope = p.jacobian_row[k], p.jacobian_column[k], abs(p.jacobian[k])
        if slope > 0:
            # Where a row's terms all vanish, its least slope may be one that vanishes by chance.
            size = max(s.row_value[i], s.row_size[i]) if s.row_value[i] > 0 else math.inf
            s.terms[j] = max(s.terms[j], size / slope)
    for j in range(p.n):
        linear = p.scale[p.component[j]] == 0 and p.length_count[j] == 0
        if linear and 0 < s.terms[j] < s.unit[j] / _DEAD_BAND**2:
            s.unit[j] = s.terms[j]


@scalar_loops
def _add_fixed_terms(s: Scaled) -> None:
    """Let fixed components that have a scale count toward the size of their rows.

    The few free variables of a row may all happen to have next to no effect on it.
    """
    p = s.p
    for batch in range(p.batches):
        e = struct_at(p.stencils[batch], p.stencil)
        for term in range(e.terms if e.kind >= EQUALITY else 0):
            for i in range(e.count):
                row = e.row_start + i * e.outputs + e.term_output[term]
                scale = p.scale[e.sources[e.term_input[term] * e.count + i]]
                s.row_size[row] = max(s.row_size[row], abs(e.term_slope[term]) * scale)


@scalar_loops
def _size_rows(s: Scaled, again: bool) -> float:
    """Find each row's largest slope, and return the least of those."""
    p, least = s.p, math.inf
    for i in range(p.m):
        s.is_constant[i], s.row_size[i] = True, 0.0
    for k in range(p.jacobian_size):
        i = p.jacobian_row[k]
        s.is_constant[i] = False
        s.row_size[i] = max(s.row_size[i], abs(p.jacobian[k]) * s.unit[p.jacobian_column[k]])
    _add_fixed_terms(s)
    for i in range(p.m):
        if not s.is_constant[i]:
            # A slope may vanish by chance; then the value, or the earlier weight, tells the size.
            size = max(s.row_size[i], min(1 / s.weight[i] if again else abs(p.constraints[i]), 1.0))
            s.row_size[i] = size if s.row_size[i] > 1e-300 or size > _CONSTANT_TOLERANCE else 0.0
            least = min(least, s.row_size[i])
    return least


@scalar_loops
def _size_cost(s: Scaled) -> float:
    """Return the largest slope or curvature of the cost."""
    p, largest = s.p, 0.0
    for j in range(p.n):
        largest = max(largest, abs(p.gradient[j]) * s.unit[j])
    for k in range(p.cost_hessian_size if s.cost_order == 2 else 0):
        j = p.hessian_row[k]
        if j == p.hessian_column[k]:
            largest = max(largest, abs(p.hessian[k]) * s.unit[j] * s.unit[j])
    # Slopes much smaller than the value are mostly rounding.
    return max(min(largest, 1e300), min(1e-3 * abs(p.cost), 1.0))


@compiled
def _size_by_secant(size: float, change: float) -> float:
    secant = abs(change) / _SECANT
    return min(secant, 1.0) if size < _FAINT and secant > 1e3 * size else size


@scalar_loops
def _size_by_secants(s: Scaled, cost_size: float) -> float:
    """Correct faint sizes from the values at a nearby point, and return that of the cost."""
    p, cost = s.p, s.p.cost
    for i in range(p.m):
        s.row_value[i] = p.constraints[i]
    for j in range(p.n):
        # Unequal moves, so that a difference of two variables changes too.
        move = _SECANT * (1 - 0.5 * (0.618 * j - math.floor(0.618 * j)))
        move = min(move, s.high[j] / 2) if s.high[j] >= -s.low[j] else max(-move, s.low[j] / 2)
        p.x[j] += move * s.unit[j]
    if call(s.evaluator, (p, 0)):
        cost_size = _size_by_secant(cost_size, p.cost - cost)
        for i in range(p.m):
            if not s.is_constant[i]:
                s.row_size[i] = _size_by_secant(s.row_size[i], p.constraints[i] - s.row_value[i])
    p.cost = cost
    for i in range(p.m):
        p.constraints[i] = s.row_value[i]
    for j in range(p.n):
        p.x[j] = p.point[p.component[j]] = s.centre[j]
    return cost_size


@scalar_loops
def _weigh_cost(s: Scaled, size: float, again: bool) -> None:
    p, total = s.p, 0.0
    if size < 1e-300:
        weight = s.cost_weight if again else 1.0
    elif p.all_scaled:
        for j in range(p.n):
            total += abs(p.gradient[j]) * s.unit[j]
        # The barrier has a term per bound and inequality, and the cost must keep its weight
        # against their sum. Among many obstacles, it would otherwise drive a path far away.
        terms = 0.1 * p.n
        for i in range(p.m):
            terms += 0.2 * p.is_inequality[i]
        weight = max(1.0, terms * size / max(total, size)) / size
    else:
        weight = min(max(1.0, 1 / size), 100 / size)
    # At a flat optimum all derivatives vanish, which is no reason to ask for more digits.
    s.cost_weight = min(weight, max(s.cost_weight, 1.0)) if again else weight


@scalar_loops
def _weigh_rows(s: Scaled) -> None:
    """Give each row a size of one, measure the violation, and scale the rows' multipliers."""
    p, violation, infeasibility = s.p, 0.0, 0.0
    for i in range(p.m):
        size = s.row_size[i]
        miss = max(p.constraints[i], 0.0) if p.is_inequality[i] else abs(p.constraints[i])
        violation = max(violation, miss)
        if s.is_constant[i]:
            s.constant[i] = p.constraints[i]
            broken = miss > (max(1e-7, 10 * p.rounding) * size if size else _CONSTANT_TOLERANCE)
            s.weight[i], s.lam[i] = 0.0, math.copysign(1.0, p.constraints[i]) if broken else 0.0
            infeasibility = math.inf if broken else infeasibility
        else:
            size = size if size > 1e-300 else 1.0
            s.weight[i] = 1 / size
            s.lam[i] = s.multipliers[p.row_position[i]] * s.cost_weight * size
            infeasibility = max(infeasibility, miss * s.weight[i])
    s.violation, s.infeasibility = violation, infeasibility


@scalar_loops
def rescale(s: Scaled, again: bool, may_evaluate: bool) -> None:
    """Centre the problem at `p.x`, and scale the flat multipliers and the evaluation there.

    That evaluation is in the user's units, with the cost's Hessian if it has one. `again` means
    that the factors of an earlier point of this solve are still there.
    """
    p = s.p
    _choose_units(s, again)
    if not p.all_scaled:
        _shrink_dominant_units(s)
    for j in range(p.n):
        k, x = p.component[j], p.x[j]
        s.centre[j], s.low[j] = x, (p.lower[k] - x) / s.unit[j]
        s.high[j] = (p.upper[k] - x) / s.unit[j]
    faintest, cost_size = _size_rows(s, again), _size_cost(s)
    if may_evaluate and min(faintest, cost_size) < _FAINT:
        cost_size = _size_by_secants(s, cost_size)
    _weigh_cost(s, cost_size, again)
    _weigh_rows(s)
    s.cost = p.cost
    for j in range(p.n):
        s.y[j], s.z[j] = 0.0, s.bound_multipliers[p.component[j]] * s.cost_weight * s.unit[j]
    scale_results(s, 1)
    for k in range(p.cost_hessian_size if s.cost_order == 2 else 0):
        p.hessian[k] *= s.cost_weight * s.unit[p.hessian_row[k]] * s.unit[p.hessian_column[k]]
