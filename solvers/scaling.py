"""Choose the scale factors before a solve, and check the result after it."""

import math

from ..hypergraph.edge_types import EQUALITY
from ..hypergraph.native import Entry, scalar_loops, struct_at
from .scaled import (
    Scaled,
    add_jacobian_terms,
    evaluate_raw,
    relative_residual,
    scale_results,
    unscale_point,
)

BEGIN, BEGIN_AGAIN, FINISH = range(3)
READY, UNDEFINED, CONTRADICTION = range(3)

# Estimated units are crude, so they are used only where a variable is far from size one.
_DEAD_BAND = 100.0
# A row without free variables has no scale; this allows for rounding in numbers of size one.
_CONSTANT_TOLERANCE = 1e-9


@scalar_loops
def _load_start(s: Scaled, push: float) -> None:
    """Load the parameters, and the start point moved a share `push` away from its bounds."""
    p = s.p
    for k in range(p.size):
        p.point[k] = s.graph_values[k] if p.fixed[k] or not p.active[k] else p.lower[k]
    for j in range(p.n):
        k = p.component[j]
        margin = push * min(p.scale[k] if p.scale[k] > 0 else 1.0, p.upper[k] - p.lower[k])
        p.x[j] = min(max(s.values[k], p.lower[k] + margin), p.upper[k] - margin)


@scalar_loops
def _choose_units(s: Scaled, again: bool) -> bool:
    """Set each variable's unit, and tell whether the user gave all of them."""
    p, given = s.p, True
    for j in range(p.n):
        k = p.component[j]
        unit = p.scale[k]
        if unit == 0:
            given = False
            # The start value says how small the unit may be, and the present one how large.
            least = min(s.unit[j] if again else abs(s.graph_values[k]), 1.0)
            most = max(abs(p.x[j]), s.unit[j] if again and least == 1 else 1.0)
            unit = least if least > 0 else 1.0
            if p.length_count[j] > 0:
                unit = max(math.exp(p.log_length[j] / p.length_count[j]), least, 1e-12)
                unit = min(unit, most if least > 0 else 1e12)
            elif p.upper[k] - p.lower[k] < math.inf:
                unit = max(abs(p.x[j]), 1.0)
            # Only a sharp bend shows that a small change on a large offset matters.
            unit = min(unit, p.upper[k] - p.lower[k], max(p.sharpest[j], 1e-9 * abs(p.x[j])))
            unit = 1.0 if 1 / _DEAD_BAND < unit < _DEAD_BAND else unit
        s.unit[j], s.centre[j] = unit, p.x[j]
        s.low[j], s.high[j] = (p.lower[k] - p.x[j]) / unit, (p.upper[k] - p.x[j]) / unit
    return given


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
                s.residual[row] = max(s.residual[row], abs(e.term_slope[term]) * scale)


@scalar_loops
def _weigh_rows(s: Scaled, again: bool) -> None:
    """Make each row's largest slope one."""
    p = s.p
    for i in range(p.m):
        s.is_constant[i], s.residual[i] = True, 0.0
    for k in range(p.jacobian_size):
        i = p.jacobian_row[k]
        s.is_constant[i] = False
        s.residual[i] = max(s.residual[i], abs(p.jacobian[k]) * s.unit[p.jacobian_column[k]])
    _add_fixed_terms(s)
    for i in range(p.m):
        if s.is_constant[i]:
            s.weight[i] = 0.0
            continue
        # A slope may vanish by chance; then the value, or the earlier weight, tells the size.
        size = max(s.residual[i], min(1 / s.weight[i] if again else abs(p.constraints[i]), 1.0))
        s.weight[i] = 1 / size if s.residual[i] > 1e-300 or size > _CONSTANT_TOLERANCE else 1.0


@scalar_loops
def _weigh_cost(s: Scaled, again: bool, units_given: bool) -> None:
    p = s.p
    largest = total = 0.0
    for j in range(p.n):
        slope = abs(p.gradient[j]) * s.unit[j]
        largest, total = max(largest, slope), total + slope
    for k in range(p.hessian_size if s.cost_order == 2 else 0):
        j = p.hessian_row[k]
        if j == p.hessian_column[k]:
            largest = max(largest, abs(p.hessian[k]) * s.unit[j] * s.unit[j])
    # Slopes much smaller than the value are mostly rounding.
    size = max(largest, min(1e-3 * abs(p.cost), 1.0))
    if size < 1e-300:
        weight = s.cost_weight if again else 1.0
    elif units_given:
        # The barrier has a term per bound, and the cost must keep its weight against their sum.
        weight = max(1.0, 0.1 * p.n * size / max(total, size)) / size
    else:
        weight = min(max(1.0, 1 / size), 100 / size)
    # At a flat optimum all derivatives vanish, which is no reason to ask for more digits.
    s.cost_weight = min(weight, max(s.cost_weight, 1.0)) if again else weight


@scalar_loops
def _rescale(s: Scaled, again: bool) -> bool:
    """Evaluate at `p.x`, centre the problem there, and scale the flat multipliers."""
    p = s.p
    p.cost_factor = 1.0
    for i in range(p.m):
        p.multipliers[i] = 0.0
    if not evaluate_raw(s, s.cost_order):
        return False
    units_given = _choose_units(s, again)
    _weigh_rows(s, again)
    _weigh_cost(s, again, units_given)
    s.cost, s.violation, s.infeasibility = p.cost, 0.0, 0.0
    for i in range(p.m):
        miss = max(p.constraints[i], 0.0) if p.is_inequality[i] else abs(p.constraints[i])
        s.violation = max(s.violation, miss)
        if s.is_constant[i]:
            size = s.residual[i]
            broken = miss > (max(1e-7, 10 * p.rounding) * size if size else _CONSTANT_TOLERANCE)
            s.lam[i] = math.copysign(1.0, p.constraints[i]) if broken else 0.0
            s.infeasibility = math.inf if broken else s.infeasibility
        else:
            s.lam[i] = s.multipliers[p.row_position[i]] * s.cost_weight / s.weight[i]
            s.infeasibility = max(s.infeasibility, miss * s.weight[i])
    for j in range(p.n):
        s.y[j], s.z[j] = 0.0, s.bound_multipliers[p.component[j]] * s.cost_weight * s.unit[j]
    scale_results(s, 1)
    return True


@scalar_loops
def _store_result(s: Scaled) -> None:
    p = s.p
    unscale_point(s, s.y)
    for k in range(p.size):
        s.values[k], s.bound_multipliers[k] = p.point[k], 0.0
    for j in range(p.n):
        s.values[p.component[j]] = p.x[j]
        s.bound_multipliers[p.component[j]] = s.z[j] / (s.cost_weight * s.unit[j])
    for i in range(p.m):
        weight = s.cost_weight if s.is_constant[i] and s.infeasibility == math.inf else s.weight[i]
        s.multipliers[p.row_position[i]] = s.lam[i] * weight / s.cost_weight


@scalar_loops
def _measure_optimality(s: Scaled) -> None:
    p = s.p
    stationarity = complementarity = 0.0
    for j in range(p.n):
        s.residual[j], s.terms[j] = p.gradient[j] + s.z[j], abs(p.gradient[j]) + abs(s.z[j])
        gap = s.high[j] if s.z[j] > 0 else -s.low[j]
        # A point cannot come closer to a bound than the spacing of floats there.
        gap = min(gap, 1.0) - 4e-16 * abs(s.centre[j]) / s.unit[j]
        complementarity = max(complementarity, relative_residual(s.z[j], abs(s.z[j])) * gap)
    add_jacobian_terms(s)
    for j in range(p.n):
        error = relative_residual(s.residual[j], s.terms[j])
        stationarity = max(stationarity, error) if error < math.inf else math.inf
    for i in range(p.m):
        if p.is_inequality[i]:
            slack = relative_residual(s.lam[i], s.lam[i]) * min(-p.constraints[i], 1.0)
            complementarity = max(complementarity, slack, -s.lam[i])
    s.stationarity, s.complementarity = stationarity, complementarity


@Entry
def frame(s: Scaled, task: int) -> int:
    """Begin a solve from the flat arrays, or finish one by writing into them and checking.

    The check evaluates afresh and scales afresh, so that neither a solver's own view nor scale
    factors from a distant start can pass a wrong point.
    """
    s.sigma = 1.0
    s.stationarity = s.complementarity = math.inf
    if task == FINISH:
        _store_result(s)
    s.cost, s.violation, s.infeasibility = math.nan, math.inf, math.inf
    # A function may be undefined on a bound, and solvers do not need it there.
    for attempt in range(2 if task == BEGIN else 1):
        if task != FINISH:
            _load_start(s, 0.01 * attempt)
        if _rescale(s, task != BEGIN):
            if task == FINISH:
                _measure_optimality(s)
            return READY if s.infeasibility < math.inf else CONTRADICTION
    return UNDEFINED
