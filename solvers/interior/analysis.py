"""Give a `Factor` its pattern, and bind a program's present layout to it."""

import numpy as np

from ...hypergraph.assembly.ordering import eliminate
from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Entry, compiled
from .factor import Factor


def analyse(f: Factor, components: int, rows: int) -> None:
    """Order the present layout and build the factor's pattern for it."""
    p = f.p
    e = eliminate(p)
    count = f.pivots = e.pivots
    place = np.empty(p.n + p.m + 1, dtype=np.int64)
    # A missing half of a pivot has the node -1, which lands in the spare last entry.
    place[e.variable[:count]] = 2 * np.arange(count)
    place[e.row[:count]] = 2 * np.arange(count) + 1
    f.component_place, f.row_place = np.full(components, -1, np.int64), np.full(rows, -1, np.int64)
    f.component_place[p.component[: p.n]] = place[: p.n]
    f.row_place[p.row_position[: p.m]] = place[p.n : -1]

    lengths = e.length[:count]
    f.start = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
    pivot = np.repeat(np.arange(count), lengths)
    below = place[e.pool[np.arange(len(pivot)) + (e.pattern[:count] - f.start[:-1])[pivot]]]
    f.rows = np.sort(pivot * 2 * count + below) - pivot * 2 * count
    f.source_entry = np.argsort(f.rows, kind="stable").astype(np.int64, copy=False)
    f.source_pivot = pivot[f.source_entry]
    per_row = np.bincount(f.rows, minlength=2 * count)
    f.source_start = np.concatenate([[0], np.cumsum(per_row)]).astype(np.int64)

    f.reserve(3 * count + 2 * len(pivot), "values")
    f.reserve(3 * count, "inverse")
    f.reserve(2 * count, "live work used_pivots")


def reserve(f: Factor, p: Arrays, nodes: int) -> None:
    """Make room for any layout of a program, and forget the pattern."""
    f.p, f.pivots = p, -1
    f.reserve(nodes, "place diagonal residual")
    f.reserve(len(p.jacobian), "jacobian_slot")
    f.reserve(len(p.hessian), "hessian_slot")


@compiled
def _slot(f: Factor, one: int, other: int) -> int:
    """Return where an entry is kept, or -1 if the pattern lacks it."""
    low, high = min(one, other), max(one, other)
    b = low >> 1
    if high >> 1 == b:
        return low if low == high else 2 * f.pivots + b
    first, last = f.start[b], f.start[b + 1]
    while last - first > 8:
        middle = (first + last) >> 1
        first, last = (middle, last) if f.rows[middle] <= high else (first, middle)
    for q in range(first, last):
        if f.rows[q] == high:
            return 3 * f.pivots + 2 * q + (low & 1)
    return -1


@Entry
def bind(f: Factor, task: int) -> int:
    """Find the slot of each triplet. Return 0 if the layout is not part of the analysed one."""
    p = f.p
    n = p.n
    if f.pivots < 0:
        return 0
    for k in range(2 * f.pivots):
        f.live[k] = False
    for k in range(n + p.m):
        place = f.component_place[p.component[k]] if k < n else f.row_place[p.row_position[k - n]]
        if place < 0:
            return 0
        f.place[k], f.live[place] = place, True
    in_use = worst = 0
    for b in range(f.pivots):
        f.inverse[3 * b] = f.inverse[3 * b + 1] = f.inverse[3 * b + 2] = 0.0
        f.used_pivots[in_use] = b
        in_use += f.live[2 * b] | f.live[2 * b + 1]
    f.in_use = in_use
    for k in range(p.jacobian_size):
        slot = _slot(f, f.place[p.jacobian_column[k]], f.place[n + p.jacobian_row[k]])
        f.jacobian_slot[k], worst = slot, min(worst, slot)
    for k in range(p.hessian_size):
        slot = _slot(f, f.place[p.hessian_column[k]], f.place[p.hessian_row[k]])
        f.hessian_slot[k], worst = slot, min(worst, slot)
    return worst == 0
