"""Products of dense matrices that are stored by columns, a `step` apart.

Most fronts have 10 to 100 rows. At that size a BLAS library spends as long on calling, packing
and waking its threads as on arithmetic, so these kernels work on the matrices where they lie.
"""

from collections.abc import Callable
from typing import Any

from ...hypergraph.native import Floats, scalar_loops, tail
from .vectors import add_product, blend, load, store, sum4, zeros4, zeros8, zeros12

# Modes of `subtract_product`: take C to be zero; leave out what is above C's diagonal.
OVERWRITE, LOWER = 1, 2
# So many rows of A stay in the first-level cache while B passes by.
_STRIP = 48


def _tile(zeros: Callable[[], Any], name: str) -> Any:
    """Return `subtract_product` for four columns and as many rows as `zeros` has lanes."""

    def tile(
        c: Floats,
        c_step: int,
        a: Floats,
        a_step: int,
        b: Floats,
        b_step: int,
        rows: int,
        columns: int,
        depth: int,
        kept: int,
    ) -> None:
        # Where there are fewer than four columns, the last is simply computed again.
        j1, j2, j3 = min(1, columns - 1), min(2, columns - 1), min(3, columns - 1)
        s0 = s1 = s2 = s3 = zero = zeros()
        for k in range(depth):
            column, row = load(a, k * a_step, zero), tail(b, k * b_step)
            s0 = add_product(s0, column, row[0])
            s1 = add_product(s1, column, row[j1])
            s2 = add_product(s2, column, row[j2])
            s3 = add_product(s3, column, row[j3])
        # Spare lanes reach into the next column, so all are read first and then stored in order.
        c0, c1 = load(c, 0, zero), load(c, j1 * c_step, zero)
        c2, c3 = load(c, j2 * c_step, zero), load(c, j3 * c_step, zero)
        store(c, 0, blend(rows, add_product(c0 if kept else zero, s0, -1.0), c0))
        store(c, j1 * c_step, blend(rows, add_product(c1 if kept else zero, s1, -1.0), c1))
        store(c, j2 * c_step, blend(rows, add_product(c2 if kept else zero, s2, -1.0), c2))
        store(c, j3 * c_step, blend(rows, add_product(c3 if kept else zero, s3, -1.0), c3))

    tile.__name__ = tile.__qualname__ = name
    return scalar_loops(tile)


_tile4, _tile8, _tile12 = _tile(zeros4, "tile4"), _tile(zeros8, "tile8"), _tile(zeros12, "tile12")


@scalar_loops
def subtract_product(
    c: Floats,
    c_step: int,
    a: Floats,
    a_step: int,
    b: Floats,
    b_step: int,
    rows: int,
    columns: int,
    depth: int,
    mode: int,
) -> None:
    """Subtract A B' from C, where A has `rows` and B has `columns` rows of `depth` entries."""
    kept = 0 if mode & OVERWRITE else 1
    top = 0
    while top < rows:
        bottom = min(top + _STRIP, rows)
        j = 0
        while j < columns and (j < bottom or not mode & LOWER):
            i = max(top, j) if mode & LOWER else top
            while i < bottom:
                left, width = bottom - i, columns - j
                c_at, a_at, b_at = tail(c, j * c_step + i), tail(a, i), tail(b, j)
                # Two tiles of eight rows are quicker than one of twelve and one of four.
                if left > 16 or 8 < left <= 12:
                    _tile12(c_at, c_step, a_at, a_step, b_at, b_step, left, width, depth, kept)
                    i += 12
                elif left > 4:
                    _tile8(c_at, c_step, a_at, a_step, b_at, b_step, left, width, depth, kept)
                    i += 8
                else:
                    _tile4(c_at, c_step, a_at, a_step, b_at, b_step, left, width, depth, kept)
                    i += 4
            j += 4
        top = bottom


@scalar_loops
def subtract_image(y: Floats, a: Floats, step: int, x: Floats, rows: int, columns: int) -> None:
    """Subtract A x from y."""
    i = 0
    while i < rows:
        even = odd = zeros12()
        j = 0
        while j + 1 < columns:
            even = add_product(even, load(a, j * step + i, even), x[j])
            odd = add_product(odd, load(a, (j + 1) * step + i, odd), x[j + 1])
            j += 2
        if j < columns:
            even = add_product(even, load(a, j * step + i, even), x[j])
        old = load(y, i, even)
        store(y, i, blend(rows - i, add_product(add_product(old, even, -1.0), odd, -1.0), old))
        i += 12


@scalar_loops
def subtract_dots(y: Floats, a: Floats, step: int, x: Floats, rows: int, columns: int) -> None:
    """Subtract A' x from y."""
    zero, whole, rest = zeros4(), rows & -4, rows & 3
    x_rest = blend(rest, load(x, whole, zero), zero)
    j = 0
    while j < columns:
        j1, j2, j3 = min(j + 1, columns - 1), min(j + 2, columns - 1), min(j + 3, columns - 1)
        a0, a1 = tail(a, j * step), tail(a, j1 * step)
        a2, a3 = tail(a, j2 * step), tail(a, j3 * step)
        s0 = add_product(zero, blend(rest, load(a0, whole, zero), zero), x_rest)
        s1 = add_product(zero, blend(rest, load(a1, whole, zero), zero), x_rest)
        s2 = add_product(zero, blend(rest, load(a2, whole, zero), zero), x_rest)
        s3 = add_product(zero, blend(rest, load(a3, whole, zero), zero), x_rest)
        i = 0
        while i < whole:
            part = load(x, i, zero)
            s0 = add_product(s0, load(a0, i, zero), part)
            s1 = add_product(s1, load(a1, i, zero), part)
            s2 = add_product(s2, load(a2, i, zero), part)
            s3 = add_product(s3, load(a3, i, zero), part)
            i += 4
        y0, y1, y2, y3 = y[j] - sum4(s0), y[j1] - sum4(s1), y[j2] - sum4(s2), y[j3] - sum4(s3)
        y[j], y[j1], y[j2], y[j3] = y0, y1, y2, y3
        j += 4
