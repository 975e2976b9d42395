"""Pair the equalities with variables so that the product of their slopes is largest.

This is the weighted matching of Duff and Koster (2001), by shortest augmenting paths. Its pairs
make safe pivots where the form of the rows does not say which variable each one determines, as in
collocation that is written by hand, or in algebraic equations.
"""

import math

import numpy as np

from ..native import Entry, Floats, Ints, Struct, compiled, scalar_loops
from .pattern import Pattern

# A slope that vanishes at this point may not at the next, so it is better than no pair.
_FAINTEST = 1e-10
# A row's last linear term counts as this much steeper, which keeps the stages of a chain whole.
_LEADING = 4.0
# A variable that may come to rest on a bound counts as this much flatter.
_BOUNDED = 10.0
# Up to this share of the rows, as at the end of a chain, can be left to regularisation.
_FEW = 0.1
# The searches may visit each link so many times. The rows that are then left stay single.
_VISITS = 200


class Matching(Struct):
    """The links of a pattern's rows with their costs, and the search for one augmenting path."""

    g: Pattern
    cost: Floats  # of each link, in the places of `g.neighbours`
    price: Floats  # of each node; no link costs less than the prices of its two ends together
    leads: Ints  # how many leading triplets each row has
    budget: int

    distance: Floats  # of each variable from the row at which the search began
    reached_from: Ints
    reached: Ints  # the variables that have a distance
    count: int
    heap: Ints  # variables, the nearest first
    heap_distance: Floats
    heap_size: int


@compiled
def _is_wanted(g: Pattern, row: int) -> bool:
    return not g.dense[row] and not g.p.is_inequality[row - g.p.n]


@compiled
def _link(g: Pattern, row: int, variable: int) -> int:
    q = g.start[row]
    while g.neighbours[q] != variable:
        q += 1
    return q


@scalar_loops
def _set_costs(t: Matching) -> None:
    """Give each link the logarithm of how much flatter it is than its row's steepest."""
    g, p = t.g, t.g.p
    for k in range(p.jacobian_size):
        row = p.n + p.jacobian_row[k]
        if _is_wanted(g, row) and math.isfinite(p.jacobian[k]):
            t.cost[_link(g, row, p.jacobian_column[k])] += p.jacobian[k]
    for row in range(p.n, g.nodes):
        steepest = 1e-300
        for q in range(g.start[row], g.start[row + 1]):
            steepest = max(steepest, abs(t.cost[q]))
        for q in range(g.start[row], g.start[row + 1]):
            variable = g.neighbours[q]
            k = p.component[variable]
            is_bounded = p.lower[k] > -math.inf or p.upper[k] < math.inf
            share = max(abs(t.cost[q]) / steepest, _FAINTEST) / (_BOUNDED if is_bounded else 1.0)
            t.cost[q] = math.inf if g.dense[variable] else math.log(_LEADING / share)
    for k in range(p.jacobian_size):
        row = p.n + p.jacobian_row[k]
        if _is_wanted(g, row) and p.is_leading[k] and t.leads[row - p.n] == 1:
            t.cost[_link(g, row, p.jacobian_column[k])] -= math.log(_LEADING)


@scalar_loops
def _push(t: Matching, variable: int, distance: float) -> None:
    at = t.heap_size
    t.heap_size += 1
    while at > 0 and t.heap_distance[(at - 1) >> 1] > distance:
        parent = (at - 1) >> 1
        t.heap[at], t.heap_distance[at] = t.heap[parent], t.heap_distance[parent]
        at = parent
    t.heap[at], t.heap_distance[at] = variable, distance


@scalar_loops
def _drop_nearest(t: Matching) -> None:
    size = t.heap_size = t.heap_size - 1
    at, child = 0, 1
    while child < size:
        child += t.heap_distance[child + 1] < t.heap_distance[child]
        if t.heap_distance[child] >= t.heap_distance[size]:
            break
        t.heap[at], t.heap_distance[at] = t.heap[child], t.heap_distance[child]
        at, child = child, 2 * child + 1
    t.heap[at], t.heap_distance[at] = t.heap[size], t.heap_distance[size]


@scalar_loops
def _reach_from(t: Matching, row: int, distance: float) -> None:
    g = t.g
    t.budget -= g.start[row + 1] - g.start[row]
    for q in range(g.start[row], g.start[row + 1]):
        variable = g.neighbours[q]
        further = distance + max(t.cost[q] - t.price[row] - t.price[variable], 0.0)
        if further < t.distance[variable]:
            if t.distance[variable] == math.inf:
                t.reached[t.count] = variable
                t.count += 1
            t.distance[variable], t.reached_from[variable] = further, row
            _push(t, variable, further)


@scalar_loops
def _nearest_single(t: Matching, row: int) -> int:
    """Search by Dijkstra's method for a variable without a row, and return it or -1."""
    t.count = t.heap_size = 0
    _reach_from(t, row, 0.0)
    while t.heap_size:
        variable, distance = t.heap[0], t.heap_distance[0]
        _drop_nearest(t)
        if t.g.partner[variable] < 0:
            return variable
        if distance == t.distance[variable]:
            _reach_from(t, t.g.partner[variable], distance)
    return -1


@scalar_loops
def _pair(t: Matching, row: int) -> None:
    """Give a row a variable, and move the rows in the way to others."""
    partner, variable = t.g.partner, _nearest_single(t, row)
    length = t.distance[variable] if variable >= 0 else 0.0
    t.price[row] += length
    for k in range(t.count):
        other = t.reached[k]
        if t.distance[other] < length:
            t.price[other] -= length - t.distance[other]
            t.price[partner[other]] += length - t.distance[other]
        t.distance[other] = math.inf
    while variable >= 0:
        row = t.reached_from[variable]
        displaced = partner[row]
        partner[row], partner[variable] = variable, row
        variable = displaced


@Entry
def match(t: Matching, task: int) -> int:
    """Replace the pattern's pairs."""
    g = t.g
    _set_costs(t)
    for node in range(g.nodes):
        g.partner[node], t.distance[node] = -1, math.inf
    for row in range(g.p.n, g.nodes):
        if _is_wanted(g, row) and t.budget > 0:
            _pair(t, row)
    return 0


def _leads(g: Pattern) -> Ints:
    p, size = g.p, g.p.jacobian_size
    leading = p.is_leading[:size] & ~g.dense[p.jacobian_column[:size]]
    return np.bincount(p.jacobian_row[:size][leading], minlength=p.m)


def needs_slopes(g: Pattern) -> bool:
    """Tell whether many equalities have no linear term to be solved for, or share theirs."""
    p = g.p
    wanted = ~(g.dense[p.n :] | p.is_inequality[: p.m])
    doubtful = wanted & (_leads(g) > (g.partner[p.n :] >= 0))
    return bool(np.count_nonzero(doubtful) > _FEW * np.count_nonzero(wanted))


def pair_by_slopes(g: Pattern) -> None:
    """Pair the rows of a pattern by the Jacobian that its program holds."""
    t, links = Matching(), int(g.start[-1])
    t.g, t.leads, t.budget = g, _leads(g), _VISITS * links
    t.reserve(links + 1, "cost heap heap_distance")
    t.reserve(g.nodes, "price distance reached_from reached")
    match(t)
