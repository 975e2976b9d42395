"""The state of the interior-point iteration, and the quantities that all its steps use.

The variables are the problem's own, followed by "extras", each of which is non-negative and
appears in one row: a slack for each inequality and, during restoration, an excess and a
shortfall for each row. The normal phase and restoration differ only in extras and objective.
"""

import math

from ...hypergraph.native import Floats, Ints, Struct, compiled, scalar_loops
from ..kkt.factor import Factor
from ..scaled import Scaled

RUNNING, CONVERGED, INFEASIBLE, UNBOUNDED, ITERATIONS, TIME, INVALID, STALLED = range(8)
STATUSES = (
    "running",
    "converged",
    "infeasible",
    "unbounded",
    "iteration_limit",
    "time_limit",
    "invalid_number",
    "stalled",
)
FILTER_SIZE = 64
# The price of a unit of violation during restoration.
PENALTY = 1000.0
# A slight pull on each bound, so that a one-sided barrier cannot push a variable to infinity.
DAMPING = 1e-5


class Filter(Struct):
    """Pairs of violation and barrier objective that later points must improve on."""

    size: int
    theta: Floats
    phi: Floats
    theta_min: float
    theta_max: float


class Iterate(Struct):
    """Everything that the iteration keeps. The point is in `s.y`, the multipliers in `s.lam`."""

    s: Scaled
    f: Factor
    tolerance: float
    max_iterations: int
    deadline: float
    slice: float  # after how many seconds to return to Python, which then looks for Ctrl-C

    variables: int
    extra_row: Ints  # indexed like the variables
    extra_sign: Floats
    bounds: int
    bound_variable: Ints
    bound_sign: Floats  # 1 for a lower bound, -1 for an upper one
    gap: Floats  # kept apart from the variable, which may be too large to resolve it
    z: Floats

    mu: float
    cost: float
    gradient: Floats
    c: Floats  # the rows with their extras
    theta: float
    phi: float
    dual: Floats  # gradient + J' lam
    primal_error: float
    dual_error: float
    next_error: float  # the primal error at the end of the last step
    plateau: float  # a violation, and for how many iterations it has hardly changed
    plateau_length: int

    curvature: Floats  # the barrier's, for each variable
    right: Floats
    solution: Floats
    step: Floats
    step_z: Floats
    shift: float  # what was added to the Hessian
    last_shift: float
    alpha: float
    tiny_steps: int

    trial: Floats
    trial_c: Floats
    corrected_c: Floats
    trial_theta: float
    trial_phi: float
    filter: Filter
    restoration_filter: Filter
    blocked: int

    restoring: int
    feasibility_only: int
    restorations: int
    anchor: Floats
    normal_variables: int
    normal_bounds: int
    normal_mu: float
    normal_theta: float

    iterations: int
    acceptable: int
    warm: int
    hasty: int  # far from a solution of a well-scaled problem, where few digits will do


@compiled
def current_filter(it: Iterate) -> Filter:
    """Return the filter of the present phase."""
    return it.restoration_filter if it.restoring else it.filter


@compiled
def add_bound(it: Iterate, variable: int, sign: float, gap: float, z: float) -> None:
    """Append a bound."""
    b = it.bounds
    it.bound_variable[b], it.bound_sign[b], it.gap[b], it.z[b] = variable, sign, gap, z
    it.bounds = b + 1


@compiled
def add_extra(it: Iterate, row: int, sign: float, value: float, z: float) -> None:
    """Append a non-negative variable that enters one row with the given sign."""
    e = it.variables
    it.extra_row[e], it.extra_sign[e], it.s.y[e] = row, sign, value
    it.variables = e + 1
    add_bound(it, e, 1.0, value, z)


@compiled
def violation(it: Iterate, point: Floats, c: Floats, variables: int) -> float:
    """Write the last evaluation's rows plus their extras into `c`, and return the 1-norm."""
    p = it.s.p
    for i in range(p.m):
        c[i] = p.constraints[i]
    for e in range(p.n, variables):
        c[it.extra_row[e]] += it.extra_sign[e] * point[e]
    total = 0.0
    for i in range(p.m):
        total += abs(c[i])
    return total


@scalar_loops
def objective(it: Iterate, point: Floats) -> float:
    """Return the present phase's objective; in the normal phase that is the last evaluation's."""
    if not it.restoring:
        return it.s.p.cost
    distance = elastic = 0.0
    for j in range(it.s.p.n):
        distance += ((point[j] - it.anchor[j]) / max(1.0, abs(it.anchor[j]))) ** 2
    for e in range(it.normal_variables, it.variables):
        elastic += point[e]
    return PENALTY * elastic + 0.5 * math.sqrt(it.mu) * distance


@scalar_loops
def barrier(it: Iterate, alpha: float, bounds: int) -> float:
    """Return the barrier term, without the factor mu, a share `alpha` along the step."""
    # A logarithm costs as much as twenty products, so it is taken of products.
    total, product = 0.0, 1.0
    for b in range(bounds):
        gap = it.gap[b] + alpha * it.bound_sign[b] * it.step[it.bound_variable[b]]
        total += DAMPING * min(gap, 1e8)
        product *= gap
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)
