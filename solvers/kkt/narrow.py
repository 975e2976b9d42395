"""Elimination in scalar code, for fronts too narrow to gain from dense kernels.

Pivot b has a variable at place 2b and a row at 2b + 1. Where one is missing or switched off,
a 1 or -1 on the diagonal stands in, so the loops have no branches, and the inertia is right if
each pivot in use adds one negative eigenvalue.

`values` holds the diagonal, then each pivot's off-diagonal entry, then from `3 * pivots` on
two interleaved columns per pivot. Those are the columns of L D; L is never formed.
"""

import numpy as np

from ...hypergraph.native import Entry, Ints, compiled, scalar_loops, tail
from ...hypergraph.ordering.riccati import Elimination
from .structs import REGULAR, SINGULAR, WRONG_INERTIA, Factor

_SLOTS, _TARGETS = range(2)


def _starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def adopt(f: Factor, e: Elimination) -> tuple[Ints, int]:
    """Take on the pattern of an elimination, and return each node's place, and how many."""
    count = f.pivots = e.pivots
    place = np.empty(e.nodes + 1, dtype=np.int64)
    # A missing half of a pivot has the node -1, which lands in the spare last entry.
    place[e.variable[:count]] = 2 * np.arange(count)
    place[e.row[:count]] = 2 * np.arange(count) + 1

    lengths = e.length[:count]
    f.start = _starts(lengths)
    pivot = np.repeat(np.arange(count), lengths)
    below = place[e.pool[np.arange(len(pivot)) + (e.pattern[:count] - f.start[:-1])[pivot]]]
    f.rows = np.sort(pivot * 2 * count + below) - pivot * 2 * count
    f.target_start = _starts(lengths * (lengths + 1) // 2)
    f.reserve(f.target_start[-1], "targets")
    link(f, _TARGETS)

    f.wide, f.is_stable, f.size = 0, False, 3 * count + 2 * len(pivot)
    f.reserve(f.size, "values")
    f.reserve(3 * count, "inverse")
    f.reserve(2 * count, "live work used_pivots")
    return place[:-1], 2 * count


def bind(f: Factor) -> bool:
    """Find the slot of each triplet, and tell whether all have one."""
    return bool(link(f, _SLOTS))


@scalar_loops
def find_places(f: Factor) -> bool:
    """Mark the analysed places that the present layout uses, and tell whether it needs no other."""
    p, n = f.p, f.p.n
    for k in range(f.places):
        f.live[k] = False
    for k in range(n + p.m):
        place = f.component_place[p.component[k]] if k < n else f.row_place[p.row_position[k - n]]
        if place < 0:
            return False
        f.place[k], f.live[place] = place, True
    return True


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
    if not find_places(f):
        return False
    for k in range(n + p.m):
        f.diagonal_slot[k] = f.place[k]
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
def link(f: Factor, task: int) -> int:
    """Find the slots of the triplets, or list the targets of the updates."""
    if task == _SLOTS:
        return _find_slots(f)
    _list_targets(f)
    return 1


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
def eliminate(f: Factor) -> int:
    """Factorise the assembled matrix, and classify it."""
    row_floor, variable_floor = f.row_floor, f.variable_floor
    surplus = 0
    for u in range(f.in_use):
        b = f.used_pivots[u]
        for side in range(2):
            k = 2 * b + side
            if not f.live[k]:
                f.values[k] = 1.0 - 2 * side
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
        _update_later(f, b, d * scale, -a * scale, h * scale)
    return REGULAR if surplus == 0 else WRONG_INERTIA if surplus > 0 else SINGULAR


@scalar_loops
def substitute(f: Factor) -> None:
    """Solve for the right-hand side in `work`, in place."""
    work, rows, columns = f.work, f.rows, tail(f.values, 3 * f.pivots)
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
