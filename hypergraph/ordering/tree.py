"""Group the pivots of an order into a tree of fronts, which are factorised as dense matrices.

A front eliminates consecutive positions, its own, and updates the later ones of its boundary.
A *Riccati front* consists of the pairs of one edge whose rows touch nothing earlier, so that they
give the paired variables in terms of the boundary. It is *explicit* if each row touches only its
own variable among those, as in ``x_next - F(x, u)``.
"""

import numpy as np

from ..native import Entry, Flags, Ints, Struct, scalar_loops
from .pattern import FEWEST_PAIRS, MOST_PAIRS, Pattern

# Wider fronts are split, so that their columns stay in the cache.
_MOST_COLUMNS = 128


class Tree(Struct):
    """The fronts, children before their parents. Nodes are named by their positions in `order`.

    Front s owns the positions from `first[s]` on, and its boundary is in `rows` from `start[s]`.
    """

    g: Pattern
    order: Ints
    position: Ints
    count: int
    first: Ints
    start: Ints
    rows: Ints
    room: int  # in `rows`
    # Of a Riccati front, the first position of the boundary that its variables touch; else -1.
    reach: Ints
    is_implicit: Flags  # under the row of each pair

    # A block is a pivot, or the pairs of a Riccati front.
    given: Ints  # the order that the blocks were found in
    blocks: int
    block_start: Ints
    block_of: Ints
    block_parent: Ints
    ancestor: Ints
    weight: Ints
    postorder: Ints
    child: Ints  # the last closed front below each block, and the one before each front
    sibling: Ints

    # The open front. Its boundary so far ends at `used`, and may still hold its own positions.
    used: int
    mark: Ints
    waste: float


@scalar_loops
def _block_size(t: Tree, first: int) -> int:
    """Return how many nodes of the given order, from `first` on, are eliminated as one."""
    g, p, given = t.g, t.g.p, t.given
    if g.partner[given[first]] < 0:
        return 1
    edge, last = p.row_edge[given[first + 1] - p.n], first
    while last < min(g.nodes, first + 2 * MOST_PAIRS) and g.partner[given[last]] >= 0:
        if p.row_edge[given[last + 1] - p.n] != edge:
            break
        last += 2
    for k in range(first + 1, last, 2):
        for q in range(g.start[given[k]], g.start[given[k] + 1]):
            position = t.position[g.neighbours[q]]
            if position < first:
                return 2
            t.is_implicit[given[k]] |= position < last and position != k - 1
    return last - first if last - first >= 2 * FEWEST_PAIRS else 2


@scalar_loops
def _link_blocks(t: Tree) -> None:
    """Find the blocks and their elimination tree (Liu, 1986). Roots have the parent `g.nodes`."""
    g, b = t.g, 0
    while t.block_start[b] < g.nodes:
        first = t.block_start[b]
        t.block_start[b + 1] = first + _block_size(t, first)
        t.block_parent[b], t.ancestor[b], t.weight[b] = g.nodes, g.nodes, 1
        for k in range(first, t.block_start[b + 1]):
            node = t.given[k]
            t.block_of[node] = b
            for q in range(g.start[node], g.start[node + 1]):
                other = t.block_of[g.neighbours[q]] if t.position[g.neighbours[q]] < first else b
                while other < b:
                    above = t.ancestor[other]
                    t.ancestor[other] = b
                    if above == g.nodes:
                        t.block_parent[other] = b
                        t.weight[b] += t.weight[other]
                    other = above
        b += 1
    t.blocks = b


@scalar_loops
def _renumber(t: Tree) -> None:
    """Put each subtree's blocks in one run. Going backwards, each parent hands out its own."""
    end = t.ancestor
    end[t.g.nodes] = t.blocks
    for b in range(t.blocks - 1, -1, -1):
        parent = t.block_parent[b]
        end[b] = end[parent] - 1
        t.postorder[end[b]] = b
        end[parent] -= t.weight[b]
    position = 0
    for rank in range(t.blocks):
        b = t.postorder[rank]
        for k in range(t.block_start[b], t.block_start[b + 1]):
            t.order[position], t.position[t.given[k]] = t.given[k], position
            position += 1


@scalar_loops
def _include(t: Tree, position: int, first: int, last: int) -> int:
    """Add a position from `first` on to the open front; return it if it is from `last` on."""
    if position >= first and t.mark[position] != t.count:
        t.mark[position], t.rows[t.used] = t.count, position
        t.used += 1
    return position if position >= last else t.g.nodes


@scalar_loops
def _gather(t: Tree, b: int, first: int, last: int) -> int:
    """Add a block and all that it touches to the open front, and return its variables' reach."""
    g = t.g
    reach, s = g.nodes, t.child[b]
    while s >= 0:
        for q in range(t.start[s], t.start[s + 1]):
            reach = min(reach, _include(t, t.rows[q], first, last))
        s = t.sibling[s]
    for k in range(first, last):
        _include(t, k, first, last)
        node = t.order[k]
        for q in range(g.start[node], g.start[node + 1]):
            beyond = _include(t, t.position[g.neighbours[q]], first, last)
            reach = min(reach, beyond) if node < g.p.n else reach
    return reach


@scalar_loops
def _close(t: Tree, last: int, parent: int) -> None:
    """End the open front before the position `last`, and hang it from a block."""
    s, kept = t.count, t.start[t.count]
    for q in range(t.start[s], t.used):
        t.rows[kept] = t.rows[q]
        kept += t.rows[q] >= last
    t.sibling[s], t.child[parent] = t.child[parent], s
    t.count, t.first[s + 1], t.start[s + 1], t.used, t.waste = s + 1, last, kept, kept, 0.0


@scalar_loops
def _try_to_merge(t: Tree, b: int, first: int, last: int) -> bool:
    """Let a block join the open front, unless the zeros cost more than a new front would."""
    own, before = first - t.first[t.count], t.used
    if t.reach[t.count] >= 0 or last - first > 2 or last - t.first[t.count] > _MOST_COLUMNS:
        return False
    _gather(t, b, first, last)
    boundary, added = before - t.start[t.count] - own, t.used - before
    # Both are rough counts of processor cycles.
    t.waste += own * added * ((boundary + added) / 6 + 3)
    if added == 0 or t.waste <= boundary * boundary / 2 + 200:
        return True
    t.used = before
    return False


@Entry
def find_fronts(t: Tree, task: int) -> int:
    """Find the fronts. Return 0 if `rows` is too small."""
    _link_blocks(t)
    _renumber(t)
    t.count = t.used = first = 0
    parent = -1
    for rank in range(t.blocks):
        if t.start[t.count] + 2 * t.g.nodes > t.room:
            return 0
        b = t.postorder[rank]
        last = first + t.block_start[b + 1] - t.block_start[b]
        if parent != b or not _try_to_merge(t, b, first, last):
            if rank:
                _close(t, first, parent)
            reach = _gather(t, b, first, last)
            t.reach[t.count] = reach if last - first > 2 else -1
        first, parent = last, t.block_parent[b]
    if t.blocks:
        _close(t, first, parent)
    return 1


def tree_of(g: Pattern, order: Ints) -> Tree:
    """Return the fronts for an order in which each paired row follows its variable.

    The tree's own order gives the same factor. Boundaries are sorted.
    """
    t = Tree()
    t.g, t.given, t.room = g, order, int(g.start[-1]) + 8 * g.nodes
    t.reserve(g.nodes + 1, "first start reach block_start block_of block_parent ancestor")
    t.reserve(g.nodes, "order position is_implicit weight postorder sibling")
    while True:
        t.position[order] = np.arange(g.nodes)
        t.rows = np.empty(t.room, dtype=np.int64)
        t.child, t.mark = (np.full(g.nodes + 1, -1, dtype=np.int64) for _ in range(2))
        if find_fronts(t):
            break
        t.room *= 4
    offset = np.repeat(np.arange(t.count) * g.nodes, np.diff(t.start[: t.count + 1]))
    t.rows = np.sort(offset + t.rows[: len(offset)]) - offset
    return t


def size_of(t: Tree) -> tuple[float, float]:
    """Return the entries of the factor, and the multiplications that it takes."""
    own, boundary = (np.diff(a[: t.count + 1]).astype(float) for a in (t.first, t.start))
    entries = own @ (own + boundary)
    return float(entries), float(((own + boundary) ** 3 - boundary**3).sum() / 6)
