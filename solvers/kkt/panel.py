"""The partial LDL' factorisation of a general front, and substitution with it.

The panel ends up holding L. `inverse` has two entries per position: the diagonal of the inverse
of D, and the entry below it.
"""

import math

from ...hypergraph.native import Floats, compiled, scalar_loops, tail
from .dense import (
    LOWER,
    OVERWRITE,
    padded,
    subtract_dots,
    subtract_image,
    subtract_packed,
    subtract_product,
)
from .structs import PAIR, ROW, Factor

# The error that rounding may leave in a sum, relative to its largest terms.
ROUNDING = 1e-14
# A row with a smaller pivot than this swamps the entries of its variables.
_SAFE_ROW = 1e-6
# With a boundary as large as this, it pays to copy the panel before multiplying.
_LARGE = 150


@compiled
def _single_pivot(f: Factor, column: Floats, copy: Floats, rows: int, position: int) -> bool:
    """Divide a column by its first entry, and keep a copy. Return False if it is singular."""
    t, pivot = f.fronts, column[0]
    if t.kind[position] == ROW:
        pivot = -f.row_floor if abs(pivot) < f.row_floor else pivot
        t.surplus -= pivot > 0
        f.is_stable &= pivot < -_SAFE_ROW
    elif abs(pivot) < f.variable_floor:
        return False
    else:
        t.surplus += pivot < 0
        f.is_stable &= pivot > 0
    if not 0 < abs(pivot) < math.inf:
        return False
    f.error[position] += ROUNDING * abs(pivot)
    inverse = f.inverse[2 * position] = 1 / pivot
    for i in range(1, rows):
        copy[i] = column[i]
        column[i] *= inverse
    return True


@compiled
def _pair_pivot(
    f: Factor, column: Floats, copy: Floats, step: int, rows: int, position: int
) -> bool:
    """Do the same for the two columns of a variable and its row."""
    h, a, d = column[0], column[1], column[step + 1]
    if a * a < f.row_floor:
        d = -f.row_floor if abs(d) < f.row_floor else d
        if abs(h) < f.variable_floor:
            return False
    determinant = h * d - a * a
    if not abs(determinant) > 0:
        return False
    if determinant > 0:
        f.fronts.surplus += 1 if h < 0 else -1
    f.is_stable, column[1], scale = False, 0.0, 1 / determinant
    i00, i01, i11 = d * scale, -a * scale, h * scale
    inverse = tail(f.inverse, 2 * position)
    inverse[0], inverse[1], inverse[2] = i00, i01, i11
    for i in range(2, rows):
        c0, c1 = column[i], column[step + i]
        copy[i], copy[step + i] = c0, c1
        column[i], column[step + i] = i00 * c0 + i01 * c1, i01 * c0 + i11 * c1
    return True


@compiled
def _catch_up(panel: Floats, copy: Floats, step: int, first: int, j: int, stop: int) -> None:
    """Subtract from the columns `j` to `stop` what the columns `first` to `j` contribute."""
    if first < j < stop:
        top = j & -4
        a, b = tail(panel, first * step + top), tail(copy, first * step + j)
        c = tail(panel, j * step + top)
        subtract_product(c, step, a, step, b, step, step - top, stop - j, j - first, 0)


@scalar_loops
def eliminate_panel(f: Factor, s: int, panel: Floats, update: Floats) -> bool:
    """Factorise a front's own columns, and write its update. Return False if it is singular."""
    t = f.fronts
    first, own, boundary = t.first[s], t.own[s], t.boundary[s]
    height, step = own + boundary, padded(own + boundary)
    kind, copy = tail(t.kind, first), t.scratch
    for j in range(own):
        f.error[first + j] += ROUNDING * abs(panel[j * step + j])
    j = stop = 0
    while j < own:
        column = tail(panel, j * step + j)
        if j == stop:
            # Four columns at a time catch up with all earlier ones, which fills the kernel.
            stop = min(j + 4, own)
            stop -= kind[stop - 1] == PAIR
            _catch_up(panel, copy, step, 0, j, stop)
        kept, size = tail(copy, j * step + j), 1 + (kind[j] == PAIR)
        if size == 2:
            regular = _pair_pivot(f, column, kept, step, height - j, first + j)
        else:
            regular = _single_pivot(f, column, kept, height - j, first + j)
        if not regular:
            return False
        j += size
        _catch_up(panel, copy, step, j - size, j, stop)
    a, b = tail(panel, own), tail(copy, own)
    if boundary >= _LARGE:
        subtract_packed(update, a, b, step, boundary, own, tail(copy, own * step))
    else:
        mode = OVERWRITE | LOWER
        subtract_product(update, padded(boundary), a, step, b, step, boundary, boundary, own, mode)
    return True


@scalar_loops
def panel_forward(f: Factor, s: int, panel: Floats, outer: Floats) -> None:
    """Solve with L and D for the front's own positions, and change `outer`, its boundary."""
    t = f.fronts
    first, own, boundary = t.first[s], t.own[s], t.boundary[s]
    step, x, inverse = padded(own + boundary), tail(f.work, first), tail(f.inverse, 2 * first)
    for j in range(own - 1):
        value, column = x[j], tail(panel, j * step)
        for i in range(j + 1, own):
            x[i] -= column[i] * value
    subtract_image(outer, tail(panel, own), step, x, boundary, own)
    j = 0
    while j < own:
        value = x[j]
        x[j] = inverse[2 * j] * value
        if t.kind[first + j] == PAIR:
            x[j] += inverse[2 * j + 1] * x[j + 1]
            x[j + 1] = inverse[2 * j + 1] * value + inverse[2 * j + 2] * x[j + 1]
            j += 1
        j += 1


@scalar_loops
def panel_backward(f: Factor, s: int, panel: Floats, outer: Floats) -> None:
    """Solve with L' for the front's own positions, given the solution `outer` on its boundary."""
    t = f.fronts
    own, boundary = t.own[s], t.boundary[s]
    step, x = padded(own + boundary), tail(f.work, t.first[s])
    subtract_dots(x, tail(panel, own), step, outer, boundary, own)
    for i in range(own - 1, 0, -1):
        value = x[i]
        for j in range(i):
            x[j] -= panel[j * step + i] * value
