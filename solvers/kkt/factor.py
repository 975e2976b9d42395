"""A sparse LDL' factorisation of the KKT matrix, with fixed 2 x 2 pivots.

Pivot b has a variable at position 2b and a row at 2b + 1. Where one is missing or switched off,
a dummy with diagonal 1 or -1 stands in. So the inertia is right if each pivot in use adds one
negative eigenvalue, and a graph that has shrunk needs no new analysis.
"""

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Flags, Floats, Ints, Struct, compiled, scalar_loops, tail

REGULAR, WRONG_INERTIA, SINGULAR = range(3)


class Factor(Struct):
    """The pattern, the slots of the program's triplets in it, and the numbers.

    `values` holds the diagonal, then each pivot's off-diagonal entry, then from `3 * pivots` on
    two interleaved columns per pivot. Those are the columns of L D; L is never formed.
    """

    p: Arrays
    pivots: int
    start: Ints
    rows: Ints
    # Where fronts are narrow, the place in `values` of each update that each pivot makes.
    narrow: int
    target_start: Ints
    targets: Ints
    # Otherwise, for each position, the earlier pivots that have an entry in its row, and where.
    source_start: Ints
    source_pivot: Ints
    source_entry: Ints
    component_place: Ints  # by position in the graph, so that they outlast a change of layout
    row_place: Ints

    place: Ints  # of each column and then each row of the program
    live: Flags
    in_use: int
    used_pivots: Ints
    jacobian_slot: Ints
    hessian_slot: Ints

    diagonal: Floats  # added to the Hessian, and then the diagonal of the rows
    values: Floats
    inverse: Floats
    work: Floats
    residual: Floats


@compiled
def _assemble(f: Factor, with_hessian: bool) -> None:
    p, values = f.p, f.values
    for k in range(3 * f.pivots + 2 * f.start[f.pivots]):
        values[k] = 0.0
    for k in range(p.n + p.m):
        values[f.place[k]] = f.diagonal[k]
    for k in range(p.jacobian_size):
        values[f.jacobian_slot[k]] += p.jacobian[k]
    for k in range(p.hessian_size if with_hessian else 0):
        values[f.hessian_slot[k]] += p.hessian[k]


@compiled
def _update_column(f: Factor, b: int, side: int) -> None:
    """Subtract from one column what the earlier pivots contribute."""
    k, work, rows, columns = 2 * b + side, f.work, f.rows, tail(f.values, 3 * f.pivots)
    for q in range(f.start[b], f.start[b + 1]):
        work[rows[q]] = columns[2 * q + side]
    work[2 * b + 1] = f.values[2 * f.pivots + b]
    work[k] = f.values[k]
    for t in range(f.source_start[k], f.source_start[k + 1]):
        j, first = f.source_pivot[t], f.source_entry[t]
        inverse, c0, c1 = tail(f.inverse, 3 * j), columns[2 * first], columns[2 * first + 1]
        m0, m1 = inverse[0] * c0 + inverse[1] * c1, inverse[1] * c0 + inverse[2] * c1
        for q in range(first, f.start[j + 1]):
            work[rows[q]] -= m0 * columns[2 * q] + m1 * columns[2 * q + 1]
    f.values[k] = work[k]
    if side == 0:
        f.values[2 * f.pivots + b] = work[k + 1]
    for q in range(f.start[b], f.start[b + 1]):
        columns[2 * q + side] = work[rows[q]]


@scalar_loops
def _update_later(f: Factor, b: int, i00: float, i01: float, i11: float) -> None:
    """Subtract what one pivot, with the given inverse, contributes to the later ones."""
    values, columns, targets = f.values, tail(f.values, 3 * f.pivots), f.targets
    t, stop = f.target_start[b], f.start[b + 1]
    for first in range(f.start[b], stop):
        c0, c1 = columns[2 * first], columns[2 * first + 1]
        m0, m1 = i00 * c0 + i01 * c1, i01 * c0 + i11 * c1
        for q in range(first, stop):
            values[targets[t]] -= m0 * columns[2 * q] + m1 * columns[2 * q + 1]
            t += 1


@scalar_loops
def factorize(f: Factor, with_hessian: bool, row_floor: float, variable_floor: float) -> int:
    """Factorise and classify the matrix.

    A row's pivot smaller than `row_floor` is moved there, which `solve` corrects by refinement.
    A variable's pivot smaller than `variable_floor` makes the matrix singular.
    """
    _assemble(f, with_hessian)
    surplus = 0
    for u in range(f.in_use):
        b = f.used_pivots[u]
        for side in range(2):
            k = 2 * b + side
            if not f.live[k]:
                f.values[k] = 1.0 - 2 * side
            elif not f.narrow and f.source_start[k] < f.source_start[k + 1]:
                _update_column(f, b, side)
        h, a, d = f.values[2 * b], f.values[2 * f.pivots + b], f.values[2 * b + 1]
        if a * a < row_floor:
            d = -row_floor if abs(d) < row_floor else d
            if abs(h) < variable_floor:
                return SINGULAR
        determinant = h * d - a * a
        if not abs(determinant) > 0:
            return SINGULAR
        if determinant > 0:
            surplus += 1 if h < 0 else -1
        inverse, scale = tail(f.inverse, 3 * b), 1 / determinant
        inverse[0], inverse[1], inverse[2] = d * scale, -a * scale, h * scale
        if f.narrow:
            _update_later(f, b, d * scale, -a * scale, h * scale)
    return REGULAR if surplus == 0 else WRONG_INERTIA if surplus > 0 else SINGULAR


@scalar_loops
def _add_solution(f: Factor, right: Floats, x: Floats) -> None:
    """Add to `x` what the factors give for a right-hand side."""
    work, rows, columns = f.work, f.rows, tail(f.values, 3 * f.pivots)
    size = f.p.n + f.p.m
    for k in range(2 * f.pivots):
        work[k] = 0.0
    for k in range(size):
        work[f.place[k]] = right[k]
    for u in range(f.in_use):
        b = f.used_pivots[u]
        inverse, r0, r1 = tail(f.inverse, 3 * b), work[2 * b], work[2 * b + 1]
        t0, t1 = inverse[0] * r0 + inverse[1] * r1, inverse[1] * r0 + inverse[2] * r1
        for q in range(f.start[b], f.start[b + 1]):
            work[rows[q]] -= t0 * columns[2 * q] + t1 * columns[2 * q + 1]
    for u in range(f.in_use - 1, -1, -1):
        b = f.used_pivots[u]
        inverse, r0, r1 = tail(f.inverse, 3 * b), work[2 * b], work[2 * b + 1]
        # The nearest rows were solved last, so they come last, off the critical path.
        for q in range(f.start[b + 1] - 1, f.start[b] - 1, -1):
            r0 -= columns[2 * q] * work[rows[q]]
            r1 -= columns[2 * q + 1] * work[rows[q]]
        work[2 * b] = inverse[0] * r0 + inverse[1] * r1
        work[2 * b + 1] = inverse[1] * r0 + inverse[2] * r1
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
    return found if found == found else np.inf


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


@compiled
def solve(f: Factor, right: Floats, x: Floats, with_hessian: bool, tolerance: float) -> float:
    """Solve with iterative refinement, and return the variables' relative residual.

    The rows' residual is refined too but not reported: it stays where rows are inconsistent.
    A `tolerance` above 1 asks for no refinement.
    """
    n, m = f.p.n, f.p.m
    for k in range(n + m):
        x[k], f.residual[k] = 0.0, right[k]
    if tolerance > 1:
        _add_solution(f, right, x)
        return 0.0 if largest(x, n + m) < np.inf else np.inf
    # Newton's method needs few digits of a step, and none below the solver's tolerance.
    variable_goal = 1e-5 * largest(right, n) + 0.01 * tolerance
    row_goal = 3e-3 * largest(tail(right, n), m) + 0.01 * tolerance
    previous = variable_error = 1e300
    for _ in range(6):
        _add_solution(f, f.residual, x)
        _subtract_product(f, right, x, with_hessian)
        variable_error = largest(f.residual, n) / variable_goal
        error = max(variable_error, largest(tail(f.residual, n), m) / row_goal)
        if error <= 1 or error > 0.5 * previous:
            break
        previous = error
    return 1e-5 * variable_error
