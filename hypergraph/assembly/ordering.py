"""An elimination order for the KKT matrix that keeps fill low and needs no pivoting.

It is minimum degree, with three additions:

- An equality that has a linear term forms a 2 x 2 pivot with that term's variable. Such a pivot
  is regular whatever the Hessian holds.
- A lone variable is held back while it touches a row, so that its pivot tends to be one of the
  reduced Hessian. On a chain, these two rules give a Riccati recursion.
- Nodes with very many neighbours come last and are not tracked, which keeps the work linear.

Nodes 0 to n - 1 are the program's columns, and n + i is its row i.
"""

import math

import numpy as np

from ..errors import ModelError
from ..native import Entry, Flags, Ints, Struct, compiled, tail
from .program import Program
from .structs import Arrays

MAX_FILL = 400_000_000


class Elimination(Struct):
    """The elimination graph and, once finished, the pivots in order.

    Pivot b consists of `variable[b]` and `row[b]`, either of which may be -1. The nodes below it
    in the factor are the `length[b]` entries of `pool` from `pattern[b]` on.
    """

    p: Arrays
    nodes: int
    pool: Ints
    pool_size: int
    used: int
    start: Ints
    degree: Ints
    room: Ints
    partner: Ints
    dense: Flags
    mark: Ints
    stamp: int

    # Lists of the pivots that have one key, each pivot under its first node.
    key: Ints
    head: Ints
    after: Ints
    before: Ints
    lowest: int

    pivots: int
    variable: Ints
    row: Ints
    pattern: Ints
    length: Ints


@compiled
def _connect(e: Elimination, store: bool) -> None:
    """Count each node's neighbours, repeats included, and list them if `store` is set."""
    p = e.p
    for k in range(p.jacobian_size + p.hessian_size):
        if k < p.jacobian_size:
            a, b = p.jacobian_column[k], p.n + p.jacobian_row[k]
        else:
            a, b = p.hessian_column[k - p.jacobian_size], p.hessian_row[k - p.jacobian_size]
        if a != b:
            if store:
                e.pool[e.start[a] + e.degree[a]] = b
                e.pool[e.start[b] + e.degree[b]] = a
            e.degree[a] += 1
            e.degree[b] += 1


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


@compiled
def _build(e: Elimination) -> None:
    p = e.p
    for node in range(e.nodes):
        e.degree[node] = e.mark[node] = 0
        e.partner[node] = e.head[node] = e.key[node] = -1
    _connect(e, False)
    e.used = e.stamp = e.pivots = e.lowest = 0
    for node in range(e.nodes):
        e.start[node], e.room[node] = e.used, e.degree[node] + 4
        e.used += e.room[node]
        e.degree[node] = 0
    _connect(e, True)
    for node in range(e.nodes):
        e.stamp += 1
        e.degree[node] = _gather(e, node, e.start[node], 0)
        e.dense[node] = e.degree[node] > 16 + 4 * math.sqrt(e.nodes)
    for k in range(p.jacobian_size):
        a, b = p.jacobian_column[k], p.n + p.jacobian_row[k]
        single = e.partner[a] < 0 and e.partner[b] < 0 and not e.dense[a] and not e.dense[b]
        if single and p.is_leading[k] and not p.is_inequality[b - p.n]:
            e.partner[a], e.partner[b] = b, a


@compiled
def _unlist(e: Elimination, node: int) -> None:
    if e.key[node] >= 0:
        if e.before[node] >= 0:
            e.after[e.before[node]] = e.after[node]
        else:
            e.head[e.key[node]] = e.after[node]
        if e.after[node] >= 0:
            e.before[e.after[node]] = e.before[node]
        e.key[node] = -1


@compiled
def _enlist(e: Elimination, node: int) -> None:
    """File the pivot that a node belongs to under its present key."""
    key, partner = e.degree[node], e.partner[node]
    if partner >= 0:
        key += e.degree[partner]
        node = min(node, partner)
    elif node < e.p.n:
        for k in range(e.start[node], e.start[node] + key):
            if e.pool[k] >= e.p.n and not e.dense[e.pool[k]]:
                key = 4 * key + 8
                break
    _unlist(e, node)
    key = e.key[node] = min(key, e.nodes - 1)
    e.before[node], e.after[node] = -1, e.head[key]
    if e.head[key] >= 0:
        e.before[e.head[key]] = node
    e.head[key], e.lowest = node, min(e.lowest, key)


@compiled
def _record(e: Elimination, node: int, partner: int, pattern: int, length: int) -> None:
    b = e.pivots
    e.variable[b], e.row[b] = (node, partner) if node < e.p.n else (-1, node)
    e.pattern[b], e.length[b] = pattern, length
    e.pivots += 1


@compiled
def _eliminate(e: Elimination, node: int) -> bool:
    """Make a clique of a pivot's neighbours. Return False if the pool is too small."""
    partner = e.partner[node]
    second = node if partner < 0 else partner
    if e.used + e.degree[node] + e.degree[second] > e.pool_size:
        return False
    e.stamp += 1
    e.mark[node] = e.mark[second] = e.stamp
    length = _gather(e, second, e.used, _gather(e, node, e.used, 0))
    _record(e, node, partner, e.used, length)
    clique, stamp = tail(e.pool, e.used), e.stamp
    e.used += length
    for k in range(length):
        other = clique[k]
        if e.dense[other]:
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
        if not e.dense[clique[k]]:
            _enlist(e, clique[k])
    return True


@Entry
def _order(e: Elimination, task: int) -> int:
    """Order all nodes. Return 0 if the pool is too small."""
    _build(e)
    for node in range(e.nodes):
        if not e.dense[node]:
            _enlist(e, node)
    while e.lowest < e.nodes:
        node = e.head[e.lowest]
        if node < 0:
            e.lowest += 1
            continue
        _unlist(e, node)
        if not _eliminate(e, node):
            return 0
    if e.used + e.nodes > e.pool_size:
        return 0
    # The dense nodes form one clique, rows first.
    first = e.used
    for node in range(e.nodes - 1, -1, -1):
        if e.dense[node]:
            e.pool[e.used] = node
            e.used += 1
    for k in range(first, e.used):
        _record(e, e.pool[k], -1, k + 1, e.used - k - 1)
    return 1


def eliminate(p: Arrays) -> Elimination:
    """Find the pivots, their order and the factor's pattern for the present layout."""
    e = Elimination()
    e.p, e.nodes = p, p.n + p.m
    e.reserve(e.nodes, "start degree room partner dense mark key head after before")
    e.reserve(e.nodes, "variable row pattern length")
    size = 8 * (p.jacobian_size + p.hessian_size) + 16 * e.nodes
    while True:
        e.pool, e.pool_size = np.empty(size, dtype=np.int64), size
        finished = _order(e)
        if e.length[: e.pivots].sum() > MAX_FILL:
            raise ModelError(f"the graph's factor would pass the limit of {MAX_FILL:,} entries")
        if finished:
            return e
        size *= 3


def elimination_order(program: Program) -> Ints:
    """Return the nodes of the KKT matrix in the order in which `InteriorPoint` eliminates them."""
    program.refresh()
    e = eliminate(program.arrays)
    nodes = np.column_stack([e.variable[: e.pivots], e.row[: e.pivots]]).ravel()
    return nodes[nodes >= 0]
