"""A sparse LDL' factorisation of the KKT matrix, with fixed 1 x 1 and 2 x 2 pivots.

No structure changes between factorisations, and a graph that has shrunk needs no new analysis.
Narrow fronts are eliminated in scalar code. Wide ones have dense kernels, in an entry point of
their own that is compiled only for graphs that need it.
"""

import math

import numpy as np

from ...hypergraph.native import Floats, call, compiled, scalar_loops, tail
from .narrow import eliminate, substitute
from .structs import FACTORIZE, REGULAR, SINGULAR, SUBSTITUTE, WRONG_INERTIA, Factor

__all__ = ["REGULAR", "SINGULAR", "WRONG_INERTIA", "Factor", "factorize", "largest", "solve"]


@compiled
def _assemble(f: Factor, with_hessian: bool) -> None:
    p, values = f.p, f.values
    for k in range(f.size):
        values[k] = 0.0
    for k in range(p.n + p.m):
        values[f.diagonal_slot[k]] = f.diagonal[k]
    for k in range(p.jacobian_size):
        values[f.jacobian_slot[k]] += p.jacobian[k]
    for k in range(p.hessian_size if with_hessian else 0):
        values[f.hessian_slot[k]] += p.hessian[k]


@scalar_loops
def factorize(f: Factor, with_hessian: bool, row_floor: float, variable_floor: float) -> int:
    """Factorise and classify the matrix.

    A row's pivot smaller than `row_floor` is moved there, which `solve` corrects by refinement.
    A variable's pivot smaller than `variable_floor` makes the matrix singular.
    """
    f.row_floor, f.variable_floor = row_floor, variable_floor
    _assemble(f, with_hessian)
    return call(f.wide, (f, FACTORIZE)) if f.wide else eliminate(f)


@scalar_loops
def _add_solution(f: Factor, right: Floats, x: Floats) -> None:
    """Add to `x` what the factors give for a right-hand side."""
    work, size = f.work, f.p.n + f.p.m
    for k in range(0 if f.wide else f.places):
        work[k] = 0.0
    for k in range(size):
        work[f.place[k]] = right[k]
    if f.wide:
        call(f.wide, (f, SUBSTITUTE))
    else:
        substitute(f)
    for k in range(size):
        x[k] += work[f.place[k]]


@compiled
def largest(vector: Floats, size: int) -> float:
    """Return the largest magnitude, or infinity if an entry is NaN."""
    # Magnitudes sort like their bit patterns, and a maximum of integers vectorises.
    most = 0
    for k in range(size):
        most = max(most, int(np.float64(abs(vector[k])).view(np.int64)))
    found = float(np.int64(most).view(np.float64))
    return np.inf if math.isnan(found) else found


@scalar_loops
def _subtract_product(f: Factor, right: Floats, x: Floats, with_hessian: bool) -> None:
    p, r = f.p, f.residual
    n = p.n
    for k in range(n + p.m):
        r[k] = right[k] - f.diagonal[k] * x[k]
    for k in range(p.jacobian_size):
        i, j = n + p.jacobian_row[k], p.jacobian_column[k]
        r[i] -= p.jacobian[k] * x[j]
        r[j] -= p.jacobian[k] * x[i]
    for k in range(p.hessian_size if with_hessian else 0):
        i, j = p.hessian_row[k], p.hessian_column[k]
        r[i] -= p.hessian[k] * x[j]
        if i != j:
            r[j] -= p.hessian[k] * x[i]


@scalar_loops
def _estimate_residual(f: Factor, x: Floats) -> None:
    for k in range(f.p.n + f.p.m):
        f.residual[k] = f.error[f.place[k]] * x[k]


@compiled
def solve(f: Factor, right: Floats, x: Floats, with_hessian: bool, tolerance: float) -> float:
    """Solve with iterative refinement, and return the variables' relative residual.

    The rows' residual is refined too but not reported: it stays where rows are inconsistent.
    A `tolerance` above 1 asks for no refinement.
    """
    n, m = f.p.n, f.p.m
    for k in range(n + m):
        x[k] = 0.0
    _add_solution(f, right, x)
    if tolerance > 1:
        return 0.0 if largest(x, n + m) < np.inf else np.inf
    # Newton's method needs few digits of a step, and none below the solver's tolerance.
    variable_goal = 1e-5 * largest(right, n) + 0.01 * tolerance
    row_goal = 3e-3 * largest(tail(right, n), m) + 0.01 * tolerance
    previous = variable_error = 1e300
    if f.is_stable:
        # The true residual would take as long again as the solution.
        _estimate_residual(f, x)
        variable_error = largest(f.residual, n) / variable_goal
        if variable_error <= 1 and largest(tail(f.residual, n), m) <= row_goal:
            return 1e-5 * variable_error
    for attempt in range(6):
        if attempt:
            _add_solution(f, f.residual, x)
        _subtract_product(f, right, x, with_hessian)
        variable_error = largest(f.residual, n) / variable_goal
        error = max(variable_error, largest(tail(f.residual, n), m) / row_goal)
        if error <= 1 or error > 0.5 * previous:
            break
        previous = error
    return 1e-5 * variable_error
