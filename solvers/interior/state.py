"""The state of the interior-point iteration, and the quantities that all its steps use.

The variables are the problem's own, followed by "extras", each of which is non-negative and
appears in one row: a slack for each inequality and, during restoration, an excess and a
shortfall for each row. The normal phase and restoration differ only in extras and objective.
"""

import math

from ...hypergraph.assembly.layout import set_curvature
from ...hypergraph.native import Floats, Ints, Struct, compiled, scalar_loops
from ..kkt.factor import Factor
from ..scaled import Scaled, evaluate_at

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
# Beside the program's choices of curvature: no Hessian at all.
NO_CURVATURE = -1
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
    phi_rounding: float  # a change of phi below this says nothing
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
    has_factors: int  # whether the factors are those of a step of the normal phase
    slope: float  # of phi along the step
    alpha: float
    backtracked: int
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
    cold: int
    trusts_start: int  # a warm start that is given up as soon as it gets into trouble
    low_accuracy: int  # far from a solution of a well-scaled problem, where few digits will do

    curvature_held: int  # which Hessian the last evaluation has left
    curvature_wanted: int
    switches: int  # whether Gauss-Newton and Newton take turns
    slow_steps: int
    wait: int  # how many slow Gauss-Newton steps come before a try of Newton's
    last_length: float
    last_cost: float  # where the factors were made
    damping: float
    least_damping: float
    may_leap: int  # whether a full step may raise the cost for a while
    leap_share: float  # how much of Newton's step a leap along a valley takes
    cost_to_beat: float  # the cost before such a step, or infinity
    relief: float  # by which a good step divides the damping

    resolution: float  # below one while weak terms are being settled; it scales the least mu
    gain: float  # what Newton's step promises
    best_cost: float
    best_excess: float
    fruitless: int
    settled: int
    last_slope: float  # in the user's units, when a step was last added to lower it
    saddle: int


@compiled
def current_filter(it: Iterate) -> Filter:
    """Return the filter of the present phase."""
    return it.restoration_filter if it.restoring else it.filter


@compiled
def linearise(it: Iterate, curvature: int) -> bool:
    """Evaluate at the iterate with slopes and the given curvature; tell whether all is finite."""
    s, p = it.s, it.s.p
    p.low_order, it.curvature_held = it.low_accuracy, curvature
    set_curvature(p, max(curvature, 0))
    defined = evaluate_at(s, s.y, 1 if curvature == NO_CURVATURE else 2)
    s.is_current = defined and not it.low_accuracy and not it.restoring
    p.low_order = 0
    return defined


@scalar_loops
def export_bound_multipliers(it: Iterate) -> None:
    """Write the net multiplier of each variable's bounds into `s.z`."""
    for j in range(it.s.p.n):
        it.s.z[j] = 0.0
    for b in range(it.bounds):
        if it.bound_variable[b] < it.s.p.n:
            it.s.z[it.bound_variable[b]] -= it.bound_sign[b] * it.z[b]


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
