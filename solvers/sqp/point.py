"""The scaled problem at one point, and how far that point is from a solution."""

import math

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Floats, Struct, compiled, scalar_loops
from ..kkt.factor import largest
from ..scaled import Scaled, evaluate_at, relative_residual


class Point(Struct):
    """An iterate, with copies of the values and the derivatives there."""

    s: Scaled
    matrices: Arrays  # the subproblem's, which hold the Jacobian
    lagrangian: int  # whether the Hessian is the Lagrangian's, or the cost's alone
    hessian_size: int

    y: Floats
    lam: Floats
    cost: float
    constraints: Floats
    miss: Floats  # the constraints, with 0 for an inequality that holds
    violation: float  # the length of `miss`
    gradient: Floats
    hessian: Floats  # the program's triplets

    # Scratch.
    slope: Floats
    terms: Floats
    probe: Floats


@scalar_loops
def length(vector: Floats, size: int) -> float:
    """Return the Euclidean norm."""
    total = 0.0
    for k in range(size):
        total += vector[k] * vector[k]
    return math.sqrt(total)


@compiled
def one_sided(p: Arrays, row: int, value: float) -> float:
    """Return a row's value or multiplier, but nothing negative for an inequality."""
    return max(value, 0.0) if p.is_inequality[row] else value


@scalar_loops
def violation_of(p: Arrays, constraints: Floats) -> float:
    """Return the length of what the constraints miss."""
    total = 0.0
    for i in range(p.m):
        miss = one_sided(p, i, constraints[i])
        total += miss * miss
    return math.sqrt(total)


@scalar_loops
def move_to(at: Point, y: Floats, lam: Floats) -> bool:
    """Evaluate with derivatives. Where something is undefined, stay and return False."""
    s, p = at.s, at.s.p
    for i in range(p.m):
        s.lam[i] = lam[i] if at.lagrangian else 0.0
    if not evaluate_at(s, y, 2):
        return False
    for j in range(p.n):
        at.y[j], at.gradient[j] = y[j], p.gradient[j]
    for i in range(p.m):
        at.lam[i], at.constraints[i] = lam[i], p.constraints[i]
        at.miss[i] = one_sided(p, i, p.constraints[i])
    for k in range(p.jacobian_size):
        at.matrices.jacobian[k] = p.jacobian[k]
    for k in range(at.hessian_size):
        # A step needs no curvature to be safe, and OSQP would not notice NaN.
        at.hessian[k] = p.hessian[k] if math.isfinite(p.hessian[k]) else 0.0
    at.cost, at.violation = p.cost, length(at.miss, p.m)
    return True


@scalar_loops
def add_product(at: Point, factor: float, direction: Floats, rows: Floats) -> None:
    """Add a multiple of the Jacobian times a direction to `rows`."""
    a = at.matrices
    for k in range(a.jacobian_size):
        rows[a.jacobian_row[k]] += factor * a.jacobian[k] * direction[a.jacobian_column[k]]


@scalar_loops
def _set_slope(at: Point, cost_factor: float, weights: Floats) -> None:
    """Set the gradient of a weighted sum of the cost and the rows, and the size of its terms."""
    a = at.matrices
    for j in range(a.n):
        at.slope[j] = cost_factor * at.gradient[j]
        at.terms[j] = abs(at.slope[j])
    for k in range(a.jacobian_size):
        term = a.jacobian[k] * weights[a.jacobian_row[k]]
        at.slope[a.jacobian_column[k]] += term
        at.terms[a.jacobian_column[k]] += abs(term)


@compiled
def _room(at: Point, j: int) -> float:
    """Return how far a variable can go down `at.slope`, up to one unit."""
    return min(at.y[j] - at.s.low[j] if at.slope[j] > 0 else at.s.high[j] - at.y[j], 1.0)


@scalar_loops
def dual_error(at: Point, z: Floats) -> float:
    """Return the error of stationarity and complementarity, and write the bounds' multipliers."""
    p = at.s.p
    _set_slope(at, 1.0, at.lam)
    for j in range(p.n):
        room = _room(at, j)
        z[j] = -at.slope[j] if room < 1 else 0.0
        at.terms[j] = relative_residual(at.slope[j] * room, at.terms[j])
    error = largest(at.terms, p.n)
    for i in range(p.m):
        error = max(error, abs(min(at.miss[i] - at.constraints[i], 1.0) * min(at.lam[i], 100.0)))
    return error


@scalar_loops
def violation_slope(at: Point) -> float:
    """Return how fast the violation can fall within the bounds."""
    _set_slope(at, 0.0, at.miss)
    steepest = 0.0
    for j in range(at.s.p.n):
        steepest = max(steepest, abs(at.slope[j]) * _room(at, j))
    return steepest / at.violation


@scalar_loops
def reach(at: Point, share: float, direction: Floats, y: Floats) -> None:
    """Write the point that lies a multiple of a direction away, within the bounds."""
    for j in range(at.s.p.n):
        y[j] = min(max(at.y[j] + share * direction[j], at.s.low[j]), at.s.high[j])


@scalar_loops
def falls_for_ever(at: Point, direction: Floats) -> bool:
    """Tell whether a ray stays feasible, up to rounding, while the cost falls steadily.

    Noise in the second differences would keep the iteration itself from going that far.
    """
    p, a, rounding = at.s.p, at.matrices, at.terms
    slope, stretch = 0.0, 1.0
    for j in range(p.n):
        slope += at.gradient[j] * direction[j]
    for i in range(p.m):
        rounding[i] = 0.0
    for k in range(a.jacobian_size):
        rounding[a.jacobian_row[k]] += 1e-9 * abs(a.jacobian[k] * direction[a.jacobian_column[k]])
    while slope < 0 and stretch <= 1e20:
        reach(at, stretch, direction, at.probe)
        if not evaluate_at(at.s, at.probe, 0) or p.cost > at.cost + stretch * slope / 2:
            return False
        for i in range(p.m):
            if abs(one_sided(p, i, p.constraints[i])) > 1e-6 + stretch * rounding[i]:
                return False
        stretch *= 10
    return slope < 0
