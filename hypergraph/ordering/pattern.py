"""The graph of the KKT matrix, and the pairs of nodes that form 2 x 2 pivots.

Nodes 0 to n - 1 are the program's columns, and n + i is its row i. An equality is paired with one
of its variables, by preference that of its last linear term. Such a pivot is regular whatever the
Hessian holds, so no pivoting is needed.
"""

import math

import numpy as np

from ..assembly.structs import Arrays
from ..native import Entry, Flags, Ints, Struct, scalar_loops

# Fewer pairs of one edge gain nothing from being one dense block, and more are seldom dense.
FEWEST_PAIRS, MOST_PAIRS = 3, 128


class Pattern(Struct):
    """Each node's neighbours, which are those in `neighbours` from `start` to the next `start`."""

    p: Arrays
    nodes: int
    start: Ints
    neighbours: Ints
    partner: Ints  # or -1
    dense: Flags  # these come last and are not tracked, which keeps an ordering's work linear
    leader: Ints  # the node that stands for each one, and has its links
    cursor: Ints


@scalar_loops
def _visit_triplets(g: Pattern, store: bool) -> None:
    """Advance each node's cursor once per triplet, and list the neighbour if `store` is set."""
    p = g.p
    for k in range(p.jacobian_size + p.hessian_size):
        if k < p.jacobian_size:
            a, b = p.jacobian_column[k], p.n + p.jacobian_row[k]
        else:
            a, b = p.hessian_column[k - p.jacobian_size], p.hessian_row[k - p.jacobian_size]
        a, b = g.leader[a], g.leader[b]
        if a != b:
            if store:
                g.neighbours[g.cursor[a]], g.neighbours[g.cursor[b]] = b, a
            g.cursor[a] += 1
            g.cursor[b] += 1


@scalar_loops
def _drop_repeats(g: Pattern) -> None:
    seen_by, kept, first = g.cursor, 0, 0
    for node in range(g.nodes):
        seen_by[node] = -1
    for node in range(g.nodes):
        last = g.start[node + 1]
        for k in range(first, last):
            other = g.neighbours[k]
            g.neighbours[kept] = other
            kept += seen_by[other] != node
            seen_by[other] = node
        g.start[node + 1], first = kept, last
        g.dense[node] = kept - g.start[node] > 16 + 4 * math.sqrt(g.nodes)


@Entry
def connect(g: Pattern, task: int) -> int:
    """List the neighbours, and find the pairs."""
    p = g.p
    _visit_triplets(g, False)
    for node in range(g.nodes):
        g.start[node + 1] = g.start[node] + g.cursor[node]
        g.cursor[node], g.partner[node] = g.start[node], -1
    _visit_triplets(g, True)
    _drop_repeats(g)
    for k in range(p.jacobian_size):
        a, b = p.jacobian_column[k], p.n + p.jacobian_row[k]
        single = g.partner[a] < 0 and g.partner[b] < 0 and not g.dense[a] and not g.dense[b]
        if single and p.is_leading[k] and not p.is_inequality[b - p.n]:
            g.partner[a], g.partner[b] = b, a
    return 0


def pattern_of(p: Arrays, leader: Ints | None = None) -> Pattern:
    """Return the graph of a program's present layout."""
    g = Pattern()
    g.p, g.nodes = p, p.n + p.m
    g.leader = np.arange(g.nodes, dtype=np.int64) if leader is None else leader
    g.reserve(g.nodes + 1, "start")
    g.reserve(g.nodes, "partner dense cursor")
    g.reserve(2 * (p.jacobian_size + p.hessian_size), "neighbours")
    connect(g)
    return g


def pairs_per_edge(g: Pattern) -> Ints:
    """Count the pairs of each edge, under its first row."""
    p = g.p
    return np.bincount(p.row_edge[: p.m], g.partner[p.n :] >= 0, p.m).astype(np.int64)


def contracted(g: Pattern) -> Pattern:
    """Return the graph in which the first pair of an edge stands for all its pairs.

    The other pairs have no links, and are marked as dense.
    """
    p, pairs = g.p, pairs_per_edge(g)
    is_block = (pairs >= FEWEST_PAIRS) & (pairs <= MOST_PAIRS)
    rows = np.flatnonzero(is_block[p.row_edge[: p.m]] & (g.partner[p.n :] >= 0))
    if not len(rows):
        return g
    edges, rows, leader = p.row_edge[rows], p.n + rows, g.leader.copy()
    leader[rows] = rows[np.searchsorted(edges, edges)]
    leader[g.partner[rows]] = g.partner[leader[rows]]
    small = pattern_of(p, leader)
    small.partner, small.dense = g.partner, g.dense | (leader != g.leader)
    return small


def expanded(g: Pattern, order: Ints) -> Ints:
    """Turn an order of a contracted graph into one of all nodes, each row after its variable."""
    nodes, rank = np.arange(g.nodes), np.empty(g.nodes, dtype=np.int64)
    rank[order] = nodes
    variable = np.where(g.partner >= 0, np.minimum(nodes, g.partner), nodes)
    return np.lexsort((nodes, variable, rank[g.leader[variable]]))
