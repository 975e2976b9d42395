"""Lay a tree of fronts out in memory, for the nodes that the present layout has switched on."""

import numpy as np

from ...hypergraph.native import Entry, Ints, compiled, scalar_loops
from ...hypergraph.ordering.stopwatch import Stopwatch
from ...hypergraph.ordering.tree import Tree
from . import implicit, multifrontal
from .dense import PACKED_ROWS, padded
from .narrow import find_places
from .structs import PAIR, ROW, VARIABLE, Factor, Fronts
from .vectors import SLACK


def adopt(f: Factor, tree: Tree, watch: Stopwatch) -> tuple[Ints, int]:
    """Take on a tree of fronts, and return each node's place, and how many there are."""
    t, g, count = Fronts(), tree.g, tree.count
    t.count, t.nodes, t.all_rows = count, g.nodes, tree.rows
    t.all_first, t.all_start, t.reach = (
        part[: count + 1].copy() for part in (tree.first, tree.start, tree.reach)
    )
    paired = g.partner[tree.order] >= 0
    t.all_kinds = np.where(tree.order >= g.p.n, ROW, np.where(paired, PAIR, VARIABLE))
    t.is_implicit = np.diff(np.r_[0, np.cumsum(tree.is_implicit[tree.order])][t.all_first]) > 0
    has_parent = np.diff(t.all_start) > 0
    t.parent = np.full(count, -1, dtype=np.int64)
    nearest = tree.rows[t.all_start[:-1][has_parent]]
    t.parent[has_parent] = np.searchsorted(t.all_first, nearest, side="right") - 1

    t.reserve(count + 1, "child sibling stack_of first start coupled split hint is_expanded")
    t.reserve(count + 1, "own boundary height panel_at spare_at update_at")
    t.reserve(g.nodes + 1, "position kind front_of swaps")
    t.reserve(len(tree.rows), "rows relative")
    f.reserve(g.nodes + SLACK, "live work error")
    f.reserve(2 * g.nodes, "inverse")
    if (t.is_implicit & (t.reach[:count] >= 0)).any():
        watch.load(implicit.run)
        t.implicit = implicit.run.address
    watch.load(lay_out, multifrontal.run)
    f.fronts, f.wide = t, multifrontal.run.address
    return tree.position, g.nodes


def bind(f: Factor) -> bool:
    """Find the slot of each triplet, and tell whether all have one."""
    if not lay_out(f):
        return False
    t = f.fronts
    f.reserve(f.size + SLACK, "values")
    # The system provides memory only where it is written, and `spare` seldom is.
    t.reserve(t.spare_at[t.count] + SLACK, "spare")
    t.reserve(t.stack_size + SLACK, "stack")
    t.reserve(t.most_entries + SLACK, "scratch")
    return True


@scalar_loops
def _renumber(f: Factor) -> None:
    """Close the gaps that the nodes that are switched off leave."""
    t, position = f.fronts, 0
    for place in range(t.nodes):
        kind = t.all_kinds[place]
        t.position[place] = position
        t.kind[position] = VARIABLE if kind == PAIR and not f.live[place + 1] else kind
        position += f.live[place]
    t.position[t.nodes] = position
    for k in range(position):
        f.place[k] = t.position[f.place[k]]


@scalar_loops
def _cut_down(f: Factor, s: int) -> None:
    """Find a front's positions and boundary, and make room for its panel."""
    t = f.fronts
    first, last = t.first[s], t.position[t.all_first[s + 1]]
    pairs, coupled, end = 0, 0, t.start[s]
    for position in range(first, last):
        t.front_of[position] = s
        pairs += t.kind[position] == PAIR
    for q in range(t.all_start[s], t.all_start[s + 1]):
        place = t.all_rows[q]
        if f.live[place]:
            t.rows[end], end = t.position[place], end + 1
            coupled += place >= t.reach[s]
    own, boundary = last - first, end - t.start[s]
    entries, is_riccati = own * padded(own + boundary), t.reach[s] >= 0 and 0 < own == 2 * pairs
    t.first[s + 1], t.start[s + 1], t.hint[s], t.child[s] = last, end, t.start[s], -1
    t.own[s], t.boundary[s], t.coupled[s] = own, boundary, coupled if is_riccati else -1
    t.height[s] = pairs + coupled if is_riccati else own + boundary
    columns = pairs + coupled + boundary + 2 + pairs * t.is_implicit[s]
    size = padded(pairs * columns) if is_riccati else entries
    t.panel_at[s + 1] = t.panel_at[s] + size
    t.spare_at[s + 1] = t.spare_at[s] + (entries + 4 * own + SLACK) * is_riccati
    t.most_entries = max(
        t.most_entries, 2 * entries + PACKED_ROWS * own, 2 * (own + boundary) + 2 * SLACK
    )


@compiled
def _find(t: Fronts, s: int, position: int) -> int:
    """Return the index of a position in a front's boundary, or -1."""
    low, high = t.start[s], t.start[s + 1]
    if low == high:
        return -1
    # Boundaries consist of runs, and searches for neighbours tend to follow each other.
    q = t.hint[s] + position - t.rows[t.hint[s]]
    if not (low <= q < high and t.rows[q] == position):
        q = low
        while high - q > 1:
            middle = (q + high) >> 1
            q, high = (middle, high) if t.rows[middle] <= position else (q, middle)
        t.hint[s] = q
    return q - low if t.rows[q] == position else -1


@scalar_loops
def _link_to_parent(t: Fronts, s: int) -> None:
    parent = t.parent[s]
    first, last, coupled = t.first[parent], t.first[parent + 1], t.coupled[parent]
    t.sibling[s], t.child[parent], t.stack_of[s] = t.child[parent], s, 1 - t.stack_of[parent]
    halve, offset, split = int(coupled >= 0), t.height[parent] - t.boundary[parent], 0
    for q in range(t.start[s], t.start[s + 1]):
        if t.rows[q] < last:
            t.relative[q], split = (t.rows[q] - first) >> halve, split + 1
        else:
            t.relative[q] = offset + _find(t, parent, t.rows[q])
    t.split[s] = split


@scalar_loops
def _place_updates(t: Fronts) -> None:
    """Keep two stacks, one at each end, so that no update need be moved over its children's."""
    low = high = t.stack_size = 0
    for s in range(t.count):
        size, freed, child = t.boundary[s] * padded(t.boundary[s]), 0, t.child[s]
        while child >= 0:
            freed, child = freed + t.boundary[child] * padded(t.boundary[child]), t.sibling[child]
        t.stack_size = max(t.stack_size, low + high + size)
        if t.stack_of[s]:
            t.update_at[s], low, high = -high - size, low - freed, high + size
        else:
            t.update_at[s], low, high = low, low + size, high - freed
    for s in range(t.count):
        t.update_at[s] += t.stack_size * t.stack_of[s]


@compiled
def _slot(t: Fronts, one: int, other: int) -> int:
    """Return where an entry is kept, or -1 if the pattern lacks it."""
    low, high = min(one, other), max(one, other)
    s = t.front_of[low]
    own, boundary, coupled = t.own[s], t.boundary[s], t.coupled[s]
    column, row = low - t.first[s], high - t.first[s]
    index = _find(t, s, high) if row >= own else 0
    if index < 0:
        return -1
    if coupled < 0:
        return t.panel_at[s] + column * padded(t.height[s]) + (row if row < own else own + index)
    pairs, pair = own >> 1, column >> 1
    panel = t.panel_at[s] + pair * (pairs + coupled)
    slopes = t.panel_at[s] + pairs * (pairs + coupled)
    if row >= own and column & 1:
        return slopes + pair * boundary + index
    if row >= own:
        return panel + pairs + index + coupled - boundary if index + coupled >= boundary else -1
    if not (row | column) & 1:
        return panel + (row >> 1)
    if row >> 1 == pair:
        return slopes + pairs * (boundary + (column & 1)) + pair
    if row & column & 1 or not t.is_implicit[s]:
        return -1
    equation, variable = (pair, row >> 1) if column & 1 else (row >> 1, pair)
    return slopes + pairs * (boundary + 2 + equation) + variable


@scalar_loops
def _find_slots(f: Factor, slots: Ints, rows: Ints, offset: int, columns: Ints, size: int) -> bool:
    worst = 0
    for k in range(size):
        slots[k] = _slot(f.fronts, f.place[offset + rows[k]], f.place[columns[k]])
        worst = min(worst, slots[k])
    return worst == 0


@Entry
def lay_out(f: Factor, task: int) -> int:
    """Place the fronts and the triplets, and tell whether all have a place."""
    t, p = f.fronts, f.p
    if not find_places(f):
        return 0
    _renumber(f)
    for s in range(t.count):
        _cut_down(f, s)
    for s in range(t.count - 1, -1, -1):
        if t.parent[s] >= 0:
            _link_to_parent(t, s)
    _place_updates(t)
    f.size = t.panel_at[t.count]
    for k in range(p.n + p.m):
        f.diagonal_slot[k] = k
    nodes = f.diagonal_slot
    return (
        _find_slots(f, f.diagonal_slot, nodes, 0, nodes, p.n + p.m)
        and _find_slots(f, f.jacobian_slot, p.jacobian_row, p.n, p.jacobian_column, p.jacobian_size)
        and _find_slots(f, f.hessian_slot, p.hessian_row, 0, p.hessian_column, p.hessian_size)
    )
