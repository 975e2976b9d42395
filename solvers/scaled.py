"""The problem as every solver sees it: in variables, constraints and a cost of size about one.

A variable is ``x = centre + unit * y``. The centre is the start point, so offsets drop out.
"""

from ..hypergraph.assembly.structs import Arrays
from ..hypergraph.native import Address, Entry, Flags, Floats, Struct, call, compiled, scalar_loops
from .clock import Clock, now

# Of floats, as a share of their size.
_SPACING = 2.0**-52


class Scaled(Struct):
    """Scale factors, a scaled point with its multipliers, and the check of a result.

    An evaluation leaves the scaled cost, constraints and derivatives in `p`.
    """

    p: Arrays
    evaluator: Address
    cost_order: int  # 2 if a cost edge has second derivatives, or else 1
    approximation: int  # the curvature with which to start: Gauss-Newton where that applies
    only_squares: int  # whether every cost edge is a sum of squares
    curved_residuals: int
    tolerance: float
    clock: Clock
    seconds: float  # spent on values and derivatives

    # A backend sets this if `p` holds accurate values, slopes and cost curvature at its result.
    is_current: int
    failures: int
    failed_x: Floats  # the last point at which a function failed

    centre: Floats
    unit: Floats
    low: Floats
    high: Floats
    cost_weight: float
    weight: Floats  # of each row; 0 if it has no free variable, and then it reads as satisfied
    is_constant: Flags
    constant: Floats  # the value of such a row
    row_size: Floats
    row_value: Floats

    y: Floats
    lam: Floats
    z: Floats  # positive at an upper bound, negative at a lower one
    sigma: float  # the cost's factor in the Hessian

    # Flat arrays in the graph's layout and the user's units: the start, and later the result.
    graph_values: Floats
    values: Floats
    multipliers: Floats
    bound_multipliers: Floats

    cost: float
    violation: float  # in the user's units
    infeasibility: float
    stationarity: float
    complementarity: float
    margin: float  # the largest residual that passes
    passed: int  # whether the point meets the first-order conditions
    passed_as_scaled: int  # whether it would, if weak terms were not judged by their own size
    needs_settling: int  # whether it may be far from the optimum even so
    residual: Floats
    terms: Floats
    own_size: Floats  # of the terms that act on each variable
    weakest: float  # the least of those among the variables on which the cost acts


@compiled
def evaluate_raw(s: Scaled, order: int) -> bool:
    """Evaluate at `p.x`, in the user's units."""
    started, s.is_current = now(s.clock), 0
    finite = call(s.evaluator, (s.p, order))
    s.seconds += now(s.clock) - started
    if not finite:
        s.failures += 1
        for j in range(s.p.n):
            s.failed_x[j] = s.p.x[j]
    return finite != 0


@compiled
def unscale_point(s: Scaled, y: Floats) -> None:
    """Set `p.x` from a scaled point, never outside the bounds."""
    p = s.p
    for j in range(p.n):
        k = p.component[j]
        p.x[j] = min(max(s.centre[j] + s.unit[j] * y[j], p.lower[k]), p.upper[k])


@compiled
def scale_results(s: Scaled, order: int) -> None:
    """Scale what an evaluation has written, in place."""
    p = s.p
    p.cost *= s.cost_weight
    for i in range(p.m):
        p.constraints[i] = p.constraints[i] * s.weight[i] - (s.is_constant[i] & p.is_inequality[i])
    if order >= 1:
        factor = s.cost_weight
        for j in range(p.n):
            p.gradient[j] *= factor * s.unit[j]
        for k in range(p.jacobian_size):
            p.jacobian[k] *= s.weight[p.jacobian_row[k]] * s.unit[p.jacobian_column[k]]
    if order == 2:
        for k in range(p.hessian_size):
            p.hessian[k] *= s.unit[p.hessian_row[k]] * s.unit[p.hessian_column[k]]


@compiled
def evaluate_at(s: Scaled, y: Floats, order: int) -> bool:
    """Evaluate the scaled problem at `y`; the Hessian is that for `s.sigma` and `s.lam`."""
    p = s.p
    unscale_point(s, y)
    if order == 2:
        p.cost_factor = s.sigma * s.cost_weight
        for i in range(p.m):
            p.multipliers[i] = s.lam[i] * s.weight[i]
    if not evaluate_raw(s, order):
        return False
    scale_results(s, order)
    return True


@scalar_loops
def add_jacobian_terms(s: Scaled) -> None:
    """Add J' lam to `s.residual`, and the sizes of its terms to `s.terms`."""
    p = s.p
    for k in range(p.jacobian_size):
        term = p.jacobian[k] * s.lam[p.jacobian_row[k]]
        s.residual[p.jacobian_column[k]] += term
        s.terms[p.jacobian_column[k]] += abs(term)


@scalar_loops
def forgive_spacing(s: Scaled) -> None:
    """Take from `s.residual` what a move to the neighbouring floats would change, and its signs.

    That matters where a stiff cost acts on large numbers, whose estimated units are tiny.
    """
    p = s.p
    for j in range(p.n):
        s.residual[j] = abs(s.residual[j])
    for k in range(p.cost_hessian_size if s.cost_order == 2 and not p.all_scaled else 0):
        i, j, change = p.hessian_row[k], p.hessian_column[k], _SPACING * abs(p.hessian[k])
        s.residual[i] = max(s.residual[i] - change * abs(p.x[j]) / s.unit[j], 0.0)
        s.residual[j] = max(s.residual[j] - change * abs(p.x[i]) / s.unit[i], 0.0)


@compiled
def relative_residual(residual: float, terms: float) -> float:
    """Forgive part of a residual that is the sum of large terms.

    Only part: where constraint gradients are dependent, huge multipliers can cancel anything.
    """
    return abs(residual) / min(max(1.0, terms / 100), 1e4)


@Entry
def evaluate_scaled(s: Scaled, order: int) -> int:
    """Evaluate at `s.y`. Return 0 if a number is not finite."""
    return evaluate_at(s, s.y, order)
