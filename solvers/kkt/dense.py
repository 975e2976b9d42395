"""Products of dense matrices that are stored by columns, a `step` apart.

Most fronts have 10 to 100 rows. At that size a BLAS library spends as long on calling, packing
and waking its threads as on arithmetic, so these kernels work on the matrices where they lie.
"""

from collections.abc import Callable
from typing import Any

from ...hypergraph.native import Floats, compiled, scalar_loops, tail
from .vectors import keep_first, load, store, subtract_times, sum4, zeros4, zeros8, zeros12

# Modes of `subtract_product`: take C to be zero; leave out what is above C's diagonal.
OVERWRITE, LOWER = 1, 2
# So many rows of A stay in the first-level cache while B passes by.
_STRIP = 48
# `subtract_packed` keeps so many rows of A in the second-level cache.
PACKED_ROWS = 144


@compiled
def padded(rows: int) -> int:
    """Return the step of a matrix that `subtract_product` may write to."""
    return (rows + 3) & -4


def _tile(zeros: Callable[[], Any], name: str) -> Any:
    """Return `subtract_product` for four columns and as many rows as `zeros` has lanes."""

    def tile(
        c: Floats,
        c_step: int,
        a: Floats,
        a_step: int,
        b: Floats,
        b_step: int,
        columns: int,
        depth: int,
        kept: int,
    ) -> None:
        # Where there are fewer than four columns, the last is simply computed again.
        j1, j2, j3 = min(1, columns - 1), min(2, columns - 1), min(3, columns - 1)
        s0 = s1 = s2 = s3 = zero = zeros()
        if kept:
            s0, s1 = load(c, 0, zero), load(c, j1 * c_step, zero)
            s2, s3 = load(c, j2 * c_step, zero), load(c, j3 * c_step, zero)
        if columns <= 2:
            for k in range(depth):
                column, row = load(a, k * a_step, zero), tail(b, k * b_step)
                s0, s1 = subtract_times(s0, column, row[0]), subtract_times(s1, column, row[j1])
            s2 = s3 = s1
        for k in range(depth if columns > 2 else 0):
            column, row = load(a, k * a_step, zero), tail(b, k * b_step)
            s0 = subtract_times(s0, column, row[0])
            s1 = subtract_times(s1, column, row[j1])
            s2 = subtract_times(s2, column, row[j2])
            s3 = subtract_times(s3, column, row[j3])
        store(c, 0, s0)
        store(c, j1 * c_step, s1)
        store(c, j2 * c_step, s2)
        store(c, j3 * c_step, s3)

    tile.__name__ = tile.__qualname__ = name
    return compiled(tile)


_tile4, _tile8, _tile12 = _tile(zeros4, "tile4"), _tile(zeros8, "tile8"), _tile(zeros12, "tile12")


@compiled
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
    """Subtract A B' from C, where A has `rows` and B has `columns` rows of `depth` entries.

    C is written up to its `padded` number of rows, and with `LOWER` up to three above its diagonal.
    """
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
                    _tile12(c_at, c_step, a_at, a_step, b_at, b_step, width, depth, kept)
                    i += 12
                elif left > 4:
                    _tile8(c_at, c_step, a_at, a_step, b_at, b_step, width, depth, kept)
                    i += 8
                else:
                    _tile4(c_at, c_step, a_at, a_step, b_at, b_step, width, depth, kept)
                    i += 4
            j += 4
        top = bottom


@scalar_loops
def _pack(into: Floats, a: Floats, step: int, rows: int, depth: int, strip: int) -> None:
    """Copy a matrix as strips of so many rows, each of which is contiguous."""
    zero = zeros4()
    for i in range(0, rows, 4):
        target = tail(into, (i - i % strip) * depth + i % strip)
        for k in range(depth):
            store(target, k * strip, load(a, k * step + i, zero))


@scalar_loops
def subtract_packed(
    c: Floats, a: Floats, b: Floats, step: int, size: int, depth: int, room: Floats
) -> None:
    """Write the lower half of a large square -A B', after copying A and B into `room`.

    Columns that lie pages apart would otherwise keep the processor waiting for memory.
    """
    c_step, strips = padded(size), tail(room, padded(size) * depth)
    _pack(room, b, step, size, depth, 4)
    for top in range(0, size, PACKED_ROWS):
        rows = min(PACKED_ROWS, size - top)
        _pack(strips, tail(a, top), step, rows, depth, 12)
        for j in range(0, top + rows, 4):
            for i in range(max(0, j - top) // 12 * 12, rows, 12):
                c_at, a_at = tail(c, j * c_step + top + i), tail(strips, i * depth)
                b_at, height, width = tail(room, j * depth), min(12, rows - i), min(4, size - j)
                subtract_product(c_at, c_step, a_at, 12, b_at, 4, height, width, depth, OVERWRITE)


def _image_rows(zeros: Callable[[], Any], name: str) -> Any:
    """Return `subtract_image` for as many rows as `zeros` has lanes."""

    def image(y: Floats, a: Floats, step: int, x: Floats, columns: int) -> None:
        # Two sums, because each must wait for its last addition.
        odd = zeros()
        even, j = load(y, 0, odd), 0
        while j + 1 < columns:
            even = subtract_times(even, load(a, j * step, even), x[j])
            odd = subtract_times(odd, load(a, (j + 1) * step, odd), x[j + 1])
            j += 2
        if j < columns:
            even = subtract_times(even, load(a, j * step, even), x[j])
        store(y, 0, subtract_times(even, odd, -1.0))

    image.__name__ = image.__qualname__ = name
    return compiled(image)


_image8, _image12 = _image_rows(zeros8, "image8"), _image_rows(zeros12, "image12")


@compiled
def subtract_image(y: Floats, a: Floats, step: int, x: Floats, rows: int, columns: int) -> None:
    """Subtract A x from y, and spoil up to seven entries after y."""
    i = 0
    while i < rows:
        if rows - i > 16 or 8 < rows - i <= 12:
            _image12(tail(y, i), tail(a, i), step, x, columns)
            i += 12
        else:
            _image8(tail(y, i), tail(a, i), step, x, columns)
            i += 8


@scalar_loops
def subtract_dots(y: Floats, a: Floats, step: int, x: Floats, rows: int, columns: int) -> None:
    """Subtract A' x from y."""
    zero, whole, rest = zeros4(), rows & -4, rows & 3
    x_rest = keep_first(load(x, whole, zero), rest)
    j = 0
    while j < columns:
        j1, j2, j3 = min(j + 1, columns - 1), min(j + 2, columns - 1), min(j + 3, columns - 1)
        a0, a1 = tail(a, j * step), tail(a, j1 * step)
        a2, a3 = tail(a, j2 * step), tail(a, j3 * step)
        s0 = subtract_times(zero, keep_first(load(a0, whole, zero), rest), x_rest)
        s1 = subtract_times(zero, keep_first(load(a1, whole, zero), rest), x_rest)
        s2 = subtract_times(zero, keep_first(load(a2, whole, zero), rest), x_rest)
        s3 = subtract_times(zero, keep_first(load(a3, whole, zero), rest), x_rest)
        i = 0
        while i < whole:
            part = load(x, i, zero)
            s0 = subtract_times(s0, load(a0, i, zero), part)
            s1 = subtract_times(s1, load(a1, i, zero), part)
            s2 = subtract_times(s2, load(a2, i, zero), part)
            s3 = subtract_times(s3, load(a3, i, zero), part)
            i += 4
        y0, y1, y2, y3 = y[j] + sum4(s0), y[j1] + sum4(s1), y[j2] + sum4(s2), y[j3] + sum4(s3)
        y[j], y[j1], y[j2], y[j3] = y0, y1, y2, y3
        j += 4
