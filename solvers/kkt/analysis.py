"""Give a `Factor` its pattern, and bind a program's present layout to it."""

import numpy as np

from ...hypergraph.assembly.ordering import eliminate
from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Entry, Ints, compiled, scalar_loops
from .factor import Factor

_MOST_TARGETS = 20_000_000
_SLOTS, _TARGETS = range(2)


def _starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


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
    f.start = _starts(lengths)
    pivot = np.repeat(np.arange(count), lengths)
    below = place[e.pool[np.arange(len(pivot)) + (e.pattern[:count] - f.start[:-1])[pivot]]]
    f.rows = np.sort(pivot * 2 * count + below) - pivot * 2 * count
    f.target_start = _starts(lengths * (lengths + 1) // 2)
    # A list of all updates is the quickest way, but its size grows with the square of the front.
    f.narrow = bool(f.target_start[-1] <= min(_MOST_TARGETS, 20 * len(pivot)))
    if f.narrow:
        f.reserve(f.target_start[-1], "targets")
        _link(f, _TARGETS)
    else:
        f.source_entry = np.argsort(f.rows, kind="stable").astype(np.int64, copy=False)
        f.source_pivot = pivot[f.source_entry]
        f.source_start = _starts(np.bincount(f.rows, minlength=2 * count))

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


@scalar_loops
def _list_targets(f: Factor) -> None:
    t = 0
    for b in range(f.pivots):
        for first in range(f.start[b], f.start[b + 1]):
            for q in range(first, f.start[b + 1]):
                f.targets[t] = _slot(f, f.rows[first], f.rows[q])
                t += 1


@scalar_loops
def _find_slots(f: Factor) -> bool:
    p = f.p
    n = p.n
    if f.pivots < 0:
        return False
    for k in range(2 * f.pivots):
        f.live[k] = False
    for k in range(n + p.m):
        place = f.component_place[p.component[k]] if k < n else f.row_place[p.row_position[k - n]]
        if place < 0:
            return False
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


@Entry
def _link(f: Factor, task: int) -> int:
    if task == _SLOTS:
        return _find_slots(f)
    _list_targets(f)
    return 1


def bind(f: Factor) -> bool:
    """Find the slot of each triplet, and tell whether the layout is part of the analysed one."""
    return bool(_link(f, _SLOTS))
