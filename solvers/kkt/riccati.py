"""The elimination of a Riccati front, which is one step of a Riccati recursion.

With the front's variables x, their rows' multipliers y and the boundary z, its matrix is ::

    [ P   a   C' ]
    [ a   d   J' ]      where a and d are diagonal.
    [ C   J   .  ]

If d is zero, the rows give x in terms of z, and nothing needs to be factorised. In units of x in
which a is 1, the update is ``J P J' - C J' - J C'``. The front is stored as P above the `coupled`
last rows of C, which are the only ones that are not zero; then J, a and d.

In an implicit front, the off-diagonal part of a follows. `implicit` reduces it to an explicit one.
"""

from ...hypergraph.native import Floats, scalar_loops, tail
from .dense import LOWER, OVERWRITE, padded, subtract_dots, subtract_image, subtract_product
from .panel import ROUNDING
from .structs import Factor, Fronts
from .vectors import SLACK

# If d times P is smaller than this, d is left out, and refinement makes up for that.
_NEGLIGIBLE = 1e-6


@scalar_loops
def can_substitute(f: Factor, s: int, panel: Floats) -> bool:
    """Tell whether each row is a hard constraint with a safe slope on its variable."""
    t = f.fronts
    pairs, boundary, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    a, d = tail(panel, pairs * (step + boundary)), tail(panel, pairs * (step + boundary + 1))
    for j in range(pairs):
        square = 1.0 if t.is_implicit[s] else a[j] * a[j]
        # In a matrix that is not definite, the entries beside the diagonal may be the largest.
        curvature = abs(panel[j * step + j])
        if d[j] != 0 and j + 1 < pairs:
            curvature += abs(panel[j * step + j + 1])
        if not (square > f.row_floor and abs(d[j]) * (1 + curvature) <= _NEGLIGIBLE * square):
            return False
    return True


@scalar_loops
def expand(t: Fronts, s: int, panel: Floats, general: Floats) -> None:
    """Write the front as a general panel, in which each variable is followed by its row."""
    pairs, boundary, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    height, a = padded(2 * pairs + boundary), tail(panel, pairs * (step + boundary))
    for k in range(2 * pairs * height):
        general[k] = 0.0
    for j in range(pairs):
        variable, row = tail(general, 2 * j * height), tail(general, (2 * j + 1) * height)
        variable[2 * j + 1], row[2 * j + 1] = a[j], a[pairs + j]
        for i in range(j, step):
            variable[2 * i if i < pairs else 2 * pairs + boundary - step + i] = panel[j * step + i]
        for i in range(boundary):
            row[2 * pairs + i] = panel[pairs * step + j * boundary + i]
        for i in range(j + 1, pairs if t.is_implicit[s] else 0):
            variable[2 * i + 1], row[2 * i] = a[(2 + i) * pairs + j], a[(2 + j) * pairs + i]


@scalar_loops
def _rescale(f: Factor, s: int, panel: Floats) -> None:
    """Change to the units in which a is 1, keep 1 / a in its place, and fill in P's upper half."""
    t = f.fronts
    pairs, boundary, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    a, error = tail(panel, pairs * (step + boundary)), tail(f.error, t.first[s])
    for j in range(pairs):
        error[2 * j] += ROUNDING * abs(panel[j * step + j])
        error[2 * j + 1] = abs(a[pairs + j])
        a[j] = 1 / a[j]
    for j in range(pairs):
        column, row, unit = tail(panel, j * step), tail(panel, j), a[j]
        for i in range(j, pairs):
            column[i] = row[i * step] = column[i] * unit * a[i]
        for i in range(pairs, step):
            column[i] *= unit


@scalar_loops
def riccati_step(f: Factor, s: int, panel: Floats, update: Floats) -> None:
    """Write the front's update."""
    _rescale(f, s, panel)
    t = f.fronts
    pairs, size, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    slopes, w, coupled = tail(panel, pairs * step), t.scratch, step - pairs
    free, room = size - coupled, padded(size)
    # W = C - J P, and then the update is -W J' - J C'.
    subtract_product(w, room, slopes, size, panel, step, size, pairs, pairs, OVERWRITE)
    for j in range(pairs if coupled else 0):
        for i in range(coupled):
            w[j * room + free + i] += panel[j * step + pairs + i]
    subtract_product(update, room, w, room, slopes, size, size, size, pairs, OVERWRITE | LOWER)
    if coupled:
        top = free & -4
        corner, a, b = tail(update, free * room + top), tail(slopes, top), tail(panel, pairs)
        subtract_product(corner, room, a, size, b, step, size - top, coupled, pairs, LOWER)


@scalar_loops
def riccati_forward(f: Factor, s: int, panel: Floats, outer: Floats) -> None:
    """Change `outer`, the boundary's right-hand side, by the solution for z = 0."""
    t = f.fronts
    pairs, boundary, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    right, unit = tail(f.work, t.first[s]), tail(panel, pairs * (step + boundary))
    x, y = tail(outer, boundary + SLACK), tail(outer, boundary + SLACK + pairs)
    for j in range(pairs):
        right[2 * j] *= unit[j]
        x[j], y[j] = right[2 * j + 1], right[2 * j]
    # The entries after y take -C x.
    coupled = step - pairs
    for i in range(coupled):
        y[pairs + i] = 0.0
    subtract_image(y, panel, step, x, step, pairs)
    for i in range(coupled):
        outer[boundary - coupled + i] += y[pairs + i]
    subtract_image(outer, tail(panel, pairs * step), boundary, y, boundary, pairs)


@scalar_loops
def riccati_backward(f: Factor, s: int, panel: Floats, outer: Floats) -> None:
    """Solve for x and y, given the solution `outer` on the boundary."""
    t = f.fronts
    pairs, boundary, step = t.own[s] >> 1, t.boundary[s], t.height[s]
    right, unit = tail(f.work, t.first[s]), tail(panel, pairs * (step + boundary))
    x, y = tail(outer, boundary + SLACK), tail(outer, boundary + SLACK + pairs)
    for j in range(pairs):
        x[j], y[j] = right[2 * j + 1], right[2 * j]
    subtract_dots(x, tail(panel, pairs * step), boundary, outer, boundary, pairs)
    subtract_image(y, panel, step, x, pairs, pairs)
    coupled = step - pairs
    if coupled:
        subtract_dots(y, tail(panel, pairs), step, tail(outer, boundary - coupled), coupled, pairs)
    for j in range(pairs):
        right[2 * j], right[2 * j + 1] = x[j] * unit[j], y[j]
