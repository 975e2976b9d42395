"""Minimum degree with two rules for constraints, which give a Riccati recursion on a chain.

- A variable is held back while it touches the rows of another edge, so that lone variables'
  pivots tend to be those of the reduced Hessian. The delay is finite, so that on a mesh the
  degree soon decides.
- Edges take turns: the pairs of one edge are eliminated together.

Cliques are formed entry by entry. That takes as long as a factorisation in scalar code, so the
work is limited, and graphs that need more are left to the other orderings.
"""

import numpy as np

from ..assembly.structs import Arrays
from ..native import Entry, Flags, Ints, Struct, compiled, scalar_loops, tail
from .pattern import Pattern

_FINISHED, _POOL_FULL, _TOO_WIDE = range(3)


class Elimination(Struct):
    """The elimination graph and, once finished, the pivots in order.

    Pivot b consists of `variable[b]` and `row[b]`, either of which may be -1. The nodes below it
    in the factor are the `length[b]` entries of `pool` from `pattern[b]` on.
    """

    p: Arrays
    g: Pattern
    nodes: int
    budget: int  # of visits to the entries of cliques
    pool: Ints
    pool_size: int
    used: int
    start: Ints
    degree: Ints
    room: Ints
    begun: Flags  # for each edge, under its first row
    mark: Ints
    stamp: int

    # Circular queues of the pivots that have one key, each pivot under its first node.
    key: Ints
    head: Ints
    after: Ints
    before: Ints
    keys: int
    lowest: int
    delay: int  # added to the key of a pivot that is held back

    pivots: int
    variable: Ints
    row: Ints
    pattern: Ints
    length: Ints


@compiled
def _gather(e: Elimination, node: int, into: int, count: int) -> int:
    """Append a node's unmarked neighbours to the list at `into`, mark them, and count."""
    for k in range(e.start[node], e.start[node] + e.degree[node]):
        other = e.pool[k]
        if e.mark[other] != e.stamp:
            e.mark[other] = e.stamp
            e.pool[into + count] = other
            count += 1
    return count


@scalar_loops
def _build(e: Elimination) -> None:
    g = e.g
    e.used = e.stamp = e.pivots = e.lowest = e.delay = 0
    for node in range(e.nodes):
        degree = g.start[node + 1] - g.start[node]
        e.start[node], e.degree[node], e.room[node] = e.used, degree, degree + 4
        e.mark[node], e.begun[node], e.key[node] = 0, False, -1
        for k in range(degree):
            e.pool[e.used + k] = g.neighbours[g.start[node] + k]
        e.used += degree + 4
        if not g.dense[node] and node >= e.p.n:
            # Enough to outlast a chain's front, whose width is about that of its widest row.
            e.delay = max(e.delay, 4 * degree + 8)


@compiled
def _unlist(e: Elimination, node: int) -> None:
    key = e.key[node]
    if key >= 0:
        e.after[e.before[node]], e.before[e.after[node]] = e.after[node], e.before[node]
        if e.head[key] == node:
            e.head[key] = e.after[node] if e.after[node] != node else -1
        e.key[node] = -1


@compiled
def _is_held_back(e: Elimination, variable: int) -> bool:
    n, partner = e.p.n, e.g.partner[variable]
    own_edge = e.p.row_edge[partner - n] if partner >= 0 else -1
    for k in range(e.start[variable], e.start[variable] + e.degree[variable]):
        other = e.pool[k]
        if other >= n and not e.g.dense[other] and e.p.row_edge[other - n] != own_edge:
            return True
    return False


@scalar_loops
def _enlist(e: Elimination, node: int) -> None:
    """Queue the pivot that a node belongs to under its present key."""
    key, partner = e.degree[node], e.g.partner[node]
    if partner >= 0:
        node, key = min(node, partner), key + e.degree[partner]
        if _is_held_back(e, node):
            key += e.delay
        elif not e.begun[e.p.row_edge[e.g.partner[node] - e.p.n]]:
            # Edges take turns and are finished once begun. By degree alone, the rows of one
            # state would run ahead of the others and widen the front.
            key = max(key, e.delay)
    elif node < e.p.n and _is_held_back(e, node):
        key += 2 * e.delay
    key = min(key, e.keys - 1)
    if key != e.key[node]:
        _unlist(e, node)
        if e.head[key] < 0:
            e.head[key] = e.before[node] = node
        first = e.head[key]
        last = e.before[first]
        e.before[node], e.after[node], e.after[last], e.before[first] = last, first, node, node
        e.key[node], e.lowest = key, min(e.lowest, key)


@compiled
def _record(e: Elimination, node: int, partner: int, pattern: int, length: int) -> None:
    b = e.pivots
    e.variable[b], e.row[b] = (node, partner) if node < e.p.n else (-1, node)
    e.pattern[b], e.length[b] = pattern, length
    e.pivots += 1


@scalar_loops
def _eliminate(e: Elimination, node: int) -> bool:
    """Make a clique of a pivot's neighbours. Return False if the pool is too small."""
    partner = e.g.partner[node]
    second = node if partner < 0 else partner
    if e.used + e.degree[node] + e.degree[second] > e.pool_size:
        return False
    e.stamp += 1
    e.mark[node] = e.mark[second] = e.stamp
    length = _gather(e, second, e.used, _gather(e, node, e.used, 0))
    _record(e, node, partner, e.used, length)
    clique, stamp = tail(e.pool, e.used), e.stamp
    e.used += length
    e.budget -= length * length
    for k in range(length):
        other = clique[k]
        if e.g.dense[other]:
            continue
        old = tail(e.pool, e.start[other])
        kept = 0
        for i in range(e.degree[other]):
            old[kept] = old[i]
            kept += e.mark[old[i]] != stamp
        if kept + length > e.room[other]:
            e.start[other], e.room[other] = e.used, 2 * (kept + length)
            e.used += e.room[other]
            if e.used > e.pool_size:
                return False
        new = tail(e.pool, e.start[other])
        for i in range(kept):
            new[i] = old[i]
        for i in range(length):
            new[kept] = clique[i]
            kept += i != k
        e.degree[other] = kept
    for k in range(length):
        if not e.g.dense[clique[k]]:
            _enlist(e, clique[k])
    return True


@compiled
def _begin_edge(e: Elimination, row: int) -> None:
    """Move the other pairs of a row's edge to the front."""
    p = e.p
    edge = p.row_edge[row]
    if not e.begun[edge]:
        e.begun[edge] = True
        for other in range(edge, p.m):
            if p.row_edge[other] != edge:
                break
            variable = e.g.partner[p.n + other]
            if variable >= 0 and e.key[variable] >= 0:
                _enlist(e, variable)


@Entry
def order_exactly(e: Elimination, task: int) -> int:
    """Order all nodes, unless the pool or the budget is too small."""
    _build(e)
    for node in range(e.nodes):
        if not e.g.dense[node]:
            _enlist(e, node)
    while e.lowest < e.keys:
        node = e.head[e.lowest]
        if node < 0:
            e.lowest += 1
            continue
        _unlist(e, node)
        if not _eliminate(e, node):
            return _POOL_FULL
        if e.budget < 0:
            return _TOO_WIDE
        if e.row[e.pivots - 1] >= 0:
            _begin_edge(e, e.row[e.pivots - 1] - e.p.n)
    if e.used + e.nodes > e.pool_size:
        return _POOL_FULL
    # The dense nodes form one clique, rows first.
    first = e.used
    for node in range(e.nodes - 1, -1, -1):
        if e.g.dense[node]:
            e.pool[e.used] = node
            e.used += 1
    for k in range(first, e.used):
        _record(e, e.pool[k], -1, k + 1, e.used - k - 1)
    return _FINISHED


def eliminate(g: Pattern, budget: int) -> Elimination | None:
    """Find the pivots, their order and the factor's pattern, or give up at the `budget`."""
    e = Elimination()
    e.p, e.g, e.nodes = g.p, g, g.nodes
    e.reserve(e.nodes, "start degree room begun mark key after before")
    e.reserve(e.nodes, "variable row pattern length")
    size = 8 * int(g.start[-1]) + 16 * e.nodes
    e.keys = 3 * e.nodes + 64
    while True:
        e.head = np.full(e.keys, -1, dtype=np.int64)
        e.pool, e.pool_size, e.budget = np.empty(size, dtype=np.int64), size, budget
        outcome = order_exactly(e)
        if outcome != _POOL_FULL:
            return e if outcome == _FINISHED else None
        size *= 3


def order_of(e: Elimination) -> Ints:
    """Return the nodes from first to last."""
    nodes = np.column_stack([e.variable[: e.pivots], e.row[: e.pivots]]).ravel()
    return nodes[nodes >= 0]
