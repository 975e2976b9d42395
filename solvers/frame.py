"""The compiled frame round every backend: load and scale before it, store and check after it."""

import math

from ..hypergraph.assembly.layout import set_curvature
from ..hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ..hypergraph.native import Entry, compiled, scalar_loops
from .check import check, margin, needs_no_multipliers
from .scaled import Scaled, evaluate_raw, unscale_point
from .scaling import rescale

# SCALE and CHECK are BEGIN and FINISH for a caller that has filled the flat arrays and has
# evaluated at `p.x` itself: in the user's units, with the cost's Hessian if it has one.
BEGIN, BEGIN_AGAIN, FINISH, SCALE, CHECK = range(5)
READY, UNDEFINED, CONTRADICTION = range(3)


@scalar_loops
def _load_start(s: Scaled, push: float) -> None:
    """Load the parameters, and the start point moved a share `push` away from its bounds."""
    p = s.p
    for k in range(p.size):
        p.point[k] = s.graph_values[k] if p.fixed[k] or not p.active[k] else p.lower[k]
    for j in range(p.n):
        k = p.component[j]
        inset = push * min(p.scale[k] if p.scale[k] > 0 else 1.0, p.upper[k] - p.lower[k])
        p.x[j] = min(max(s.values[k], p.lower[k] + inset), p.upper[k] - inset)


@scalar_loops
def _store_result(s: Scaled) -> None:
    p, inverse = s.p, 1 / s.cost_weight
    unscale_point(s, s.y)
    for k in range(p.size):
        s.values[k], s.bound_multipliers[k] = p.point[k], 0.0
    for j in range(p.n):
        s.values[p.component[j]] = p.x[j]
        s.bound_multipliers[p.component[j]] = s.z[j] * inverse / s.unit[j]
    for i in range(p.m):
        weight = s.cost_weight if s.is_constant[i] and s.infeasibility == math.inf else s.weight[i]
        s.multipliers[p.row_position[i]] = s.lam[i] * weight * inverse


@scalar_loops
def _unscale_evaluation(s: Scaled) -> None:
    """Take the last evaluation back to the user's units, which is cheaper than a new one."""
    p, inverse = s.p, 1 / s.cost_weight
    p.cost *= inverse
    for j in range(p.n):
        s.terms[j] = 1 / s.unit[j]
        p.gradient[j] *= inverse * s.terms[j]
    for i in range(p.m):
        # A row without free variables still has the value that it had at the start.
        s.row_size[i] = 1 / s.weight[i]
        p.constraints[i] = s.constant[i] if s.is_constant[i] else p.constraints[i] * s.row_size[i]
    for k in range(p.jacobian_size):
        p.jacobian[k] *= s.row_size[p.jacobian_row[k]] * s.terms[p.jacobian_column[k]]
    for k in range(p.cost_hessian_size if s.cost_order == 2 else 0):
        p.hessian[k] *= inverse * s.terms[p.hessian_row[k]] * s.terms[p.hessian_column[k]]


@compiled
def _evaluate(s: Scaled) -> bool:
    """Evaluate at `p.x` what scaling needs: the slopes, and the cost's Gauss-Newton Hessian."""
    s.p.cost_factor, s.p.notes_lengths = 1.0, 1
    set_curvature(s.p, GAUSS_NEWTON_COST_ONLY)
    defined = evaluate_raw(s, s.cost_order)
    set_curvature(s.p, FULL_CURVATURE)
    s.p.notes_lengths = 0
    return defined


@scalar_loops
def _drop_multipliers(s: Scaled) -> None:
    p = s.p
    for j in range(p.n):
        s.z[j] = s.bound_multipliers[p.component[j]] = 0.0
    for i in range(p.m):
        s.lam[i] = s.multipliers[p.row_position[i]] = 0.0


@Entry
def frame(s: Scaled, task: int) -> int:
    """Begin a solve from the flat arrays, or finish one by writing into them and checking.

    The check scales afresh, so that neither a solver's own view nor scale factors from a distant
    start can pass a wrong point.
    """
    defined = True
    if task == FINISH:
        _store_result(s)
        # Units that must be estimated need more than the backend's last evaluation has given.
        if s.is_current and s.p.trust_jacobians and s.p.all_scaled:
            _unscale_evaluation(s)
        else:
            defined = _evaluate(s)
    elif task <= BEGIN_AGAIN:
        # A function may be undefined on a bound, and solvers do not need it there.
        for attempt in range(2 if task == BEGIN else 1):
            _load_start(s, 0.01 * attempt)
            defined = _evaluate(s)
            if defined:
                break
    s.sigma = 1.0
    s.passed = s.passed_as_scaled = s.is_current = 0
    s.cost, s.violation = math.nan, math.inf
    s.infeasibility = s.stationarity = s.complementarity = math.inf
    if not defined:
        return UNDEFINED
    rescale(s, task not in (BEGIN, SCALE), task == BEGIN)
    s.margin = margin(s)
    if task in (FINISH, CHECK):
        check(s)
        if not s.passed and s.infeasibility <= s.margin and needs_no_multipliers(s):
            _drop_multipliers(s)
            check(s)
    return READY if s.infeasibility < math.inf else CONTRADICTION
