"""Reduce an implicit Riccati front, such as a stage of a collocation method, to an explicit one.

Its rows are ``E x + J' z``. An LU factorisation of E' with partial pivoting turns them into
``x + inverse(E) J' z``, whose multipliers are ``E' y``.

The factors are kept in `spare`: first L and U, with J below them, and then their transpose, so
that every substitution runs down columns. The diagonals hold the inverses of the pivots.
"""

from ...hypergraph.native import Entry, Floats, Ints, compiled, scalar_loops, tail
from .dense import padded, subtract_image, subtract_product
from .structs import MAKE_EXPLICIT, SOLVE_ROWS, Factor


@scalar_loops
def _swap(one: Floats, other: Floats, step: int, count: int) -> None:
    for k in range(count):
        one[k * step], other[k * step] = other[k * step], one[k * step]


@compiled
def _decompose(lu: Floats, step: int, size: int, swaps: Ints, floor: float) -> bool:
    """Factorise in Crout's order, with pivots from the first `size` rows; False if one is small."""
    room, mirror = padded(size), tail(lu, size * step)
    for j in range(size):
        top, column, row = j & -4, tail(lu, j * step), tail(mirror, j * room)
        stop, best = min(top + 4, size), j
        if j == top:
            a, b = tail(lu, j), tail(mirror, j)
            subtract_product(tail(column, j), step, a, step, b, room, step - j, stop - j, j, 0)
        for i in range(j + 1, size):
            best = i if abs(column[i]) > abs(column[best]) else best
        if not column[best] * column[best] > floor:
            return False
        swaps[j] = best
        _swap(tail(lu, j), tail(lu, best), step, size if best != j else 0)
        for k in range(size):
            row[k] = lu[k * step + j]
        subtract_image(tail(row, stop), tail(mirror, stop), room, row, size - stop, j)
        inverse = row[j] = 1 / column[j]
        for i in range(j + 1, step):
            column[i] *= inverse
        c, a, b = tail(column, step + top), tail(column, top), tail(row, j + 1)
        subtract_product(c, step, a, step, b, room, step - top, stop - j - 1, 1, 0)
    for k in range(size):
        for j in range(k + 1):
            lu[k * step + j] = mirror[j * room + k]
    return True


@scalar_loops
def _divide_by_lower(x: Floats, step: int, rows: int, size: int, mirror: Floats) -> None:
    """Multiply a matrix from the right by the inverse of L, which is given as its transpose."""
    room = padded(size)
    for j in range(size - 1, 0, -1):
        top, column = j & -4, tail(x, j * step)
        c, b = tail(x, top * step), tail(mirror, j * room + top)
        if j & 3 == 3:
            later, depth = tail(column, step), size - j - 1
            subtract_product(c, step, later, step, tail(b, room), room, rows, 4, depth, 0)
        subtract_product(c, step, column, step, b, room, rows, j - top, 1, 0)


@scalar_loops
def _make_explicit(f: Factor, s: int, panel: Floats) -> bool:
    """Replace J and a. If E is nearly singular, return False and leave the panel as it was."""
    t = f.fronts
    pairs, boundary = t.own[s] >> 1, t.boundary[s]
    slopes, lu = tail(panel, pairs * t.height[s]), tail(t.spare, t.spare_at[s])
    a, swaps = tail(slopes, pairs * boundary), tail(t.swaps, t.first[s])
    room = padded(pairs)
    step, below = room + padded(boundary), tail(lu, room)
    for j in range(pairs):
        column = tail(lu, j * step)
        for i in range(room):
            column[i] = a[(2 + j) * pairs + i] if i < pairs else 0.0
        for i in range(step - room):
            column[room + i] = slopes[j * boundary + i] if i < boundary else 0.0
        column[j] = a[j]
    if not _decompose(lu, step, pairs, swaps, f.row_floor):
        return False
    _divide_by_lower(below, step, boundary, pairs, tail(lu, pairs * step))
    for j in range(pairs - 1, -1, -1):
        count = boundary if swaps[j] != j else 0
        _swap(tail(below, j * step), tail(below, swaps[j] * step), 1, count)
    for j in range(pairs):
        a[j] = 1.0
        for i in range(boundary):
            slopes[j * boundary + i] = below[j * step + i]
    return True


@compiled
def _solve_triangles(lu: Floats, step: int, size: int, x: Floats, is_transposed: bool) -> None:
    for j in range(size):
        value = x[j] = x[j] * lu[j * step + j] if is_transposed else x[j]
        for i in range(j + 1, size):
            x[i] -= lu[j * step + i] * value
    for j in range(size - 1, -1, -1):
        value = x[j] = x[j] if is_transposed else x[j] * lu[j * step + j]
        for i in range(j):
            x[i] -= lu[j * step + i] * value


@scalar_loops
def _solve(f: Factor, s: int, x: Floats, forward: bool) -> None:
    """Solve for the rows' entries of `work`, with E on the way up and with E' on the way down."""
    t = f.fronts
    pairs, rows, swaps = t.own[s] >> 1, tail(f.work, t.first[s] + 1), tail(t.swaps, t.first[s])
    lu, step = tail(t.spare, t.spare_at[s]), padded(pairs) + padded(t.boundary[s])
    for j in range(pairs):
        x[j] = rows[2 * j]
    if forward:
        lu, step = tail(lu, pairs * step), padded(pairs)
    for j in range(0 if forward else pairs):
        x[j], x[swaps[j]] = x[swaps[j]], x[j]
    _solve_triangles(lu, step, pairs, x, forward)
    for j in range(pairs - 1 if forward else -1, -1, -1):
        x[j], x[swaps[j]] = x[swaps[j]], x[j]
    for j in range(pairs):
        rows[2 * j] = x[j]


@Entry
def run(f: Factor, job: int) -> int:
    """Do one task for one front. Most graphs have no implicit one, and never compile this."""
    t, s, task = f.fronts, job // 3, job % 3
    if task == MAKE_EXPLICIT:
        return _make_explicit(f, s, tail(f.values, t.panel_at[s]))
    _solve(f, s, tail(t.scratch, t.boundary[s]), task == SOLVE_ROWS)
    return 1
