"""Approximate minimum degree, after Amestoy, Davis and Duff (1996).

An eliminated node becomes an *element*, which stands for the clique of its neighbours, so the
graph never grows. Nodes with the same neighbours are merged, and a node's degree is replaced by a
bound that takes no longer to compute than its list takes to read.
"""

from collections.abc import Callable

import numpy as np

from ..native import Entry, Ints, Struct, scalar_loops, tail

_FINISHED, _PAUSED, _POOL_FULL = range(3)
_NODE, _ELEMENT, _GONE = range(3)
# Compiled code returns to Python, for Ctrl-C and the clock, after so many visits to lists.
_SLICE = 1_000_000


class Quotient(Struct):
    """The quotient graph. A node's list holds its elements and then its neighbouring nodes."""

    nodes: int
    pool: Ints
    pool_size: int
    used: int
    start: Ints
    length: Ints
    elements: Ints  # how many entries of the list are elements
    state: Ints
    weight: Ints  # the number of unknowns that a node stands for
    remaining: int  # the weight of all nodes
    degree: Ints  # of an element, its weight
    visits: int

    # Of the present pivot: who is in its clique, and what each element has outside that.
    step: int
    seen: Ints
    outside: Ints
    mark: Ints
    stamp: int
    signature: Ints
    bucket: Ints
    next_in_bucket: Ints

    # Doubly linked lists of the nodes of each degree.
    head: Ints
    after: Ints
    before: Ints
    lowest: int

    # The nodes that were merged into one follow it in a chain.
    follower: Ints
    last_follower: Ints
    order: Ints
    ordered: int


@scalar_loops
def _enlist(q: Quotient, node: int) -> None:
    degree = q.degree[node]
    first = q.head[degree]
    q.after[node], q.before[node], q.head[degree] = first, -1, node
    if first >= 0:
        q.before[first] = node
    q.lowest = min(q.lowest, degree)


@scalar_loops
def _unlist(q: Quotient, node: int) -> None:
    before, after = q.before[node], q.after[node]
    if after >= 0:
        q.before[after] = before
    if before >= 0:
        q.after[before] = after
    else:
        q.head[q.degree[node]] = after


@scalar_loops
def _merge(q: Quotient, node: int, other: int) -> None:
    q.follower[q.last_follower[node]] = other
    q.last_follower[node] = q.last_follower[other]
    q.weight[node] += q.weight[other]
    q.state[other] = _GONE


@scalar_loops
def _add_to_clique(q: Quotient, first: int, last: int) -> None:
    for k in range(first, last):
        node = q.pool[k]
        if q.state[node] == _NODE and q.seen[node] != q.step:
            q.seen[node], q.pool[q.used] = q.step, node
            q.used += 1
            _unlist(q, node)


@scalar_loops
def _form_element(q: Quotient, pivot: int) -> None:
    """List the pivot's neighbours at the end of the pool; its elements are absorbed."""
    q.step += 1
    q.state[pivot] = _ELEMENT
    first, middle = q.used, q.start[pivot] + q.elements[pivot]
    for k in range(q.start[pivot], middle):
        element = q.pool[k]
        if q.state[element] == _ELEMENT:
            _add_to_clique(q, q.start[element], q.start[element] + q.length[element])
            q.state[element] = _GONE
    _add_to_clique(q, middle, q.start[pivot] + q.length[pivot])
    q.start[pivot], q.length[pivot] = first, q.used - first
    for k in range(first, q.used):
        node = q.pool[k]
        for i in range(q.start[node], q.start[node] + q.elements[node]):
            element = q.pool[i]
            if q.seen[element] != q.step:
                q.seen[element], q.outside[element] = q.step, q.degree[element]
            q.outside[element] -= q.weight[node]


@scalar_loops
def _update_list(q: Quotient, node: int, pivot: int) -> None:
    """Replace all that the new element covers by that element, and bound the degree outside."""
    entries = tail(q.pool, q.start[node])
    kept = degree = signature = 0
    q.visits += q.length[node]
    for k in range(q.elements[node]):
        element = entries[k]
        if q.state[element] == _ELEMENT and q.outside[element] == 0:
            q.state[element] = _GONE
        if q.state[element] == _ELEMENT:
            entries[kept], kept = element, kept + 1
            degree, signature = degree + q.outside[element], signature + element
    elements = kept
    for k in range(q.elements[node], q.length[node]):
        other = entries[k]
        if q.state[other] == _NODE and q.seen[other] != q.step:
            entries[kept], kept = other, kept + 1
            degree, signature = degree + q.weight[other], signature + other
    if kept == 0:
        _merge(q, pivot, node)
        return
    # There is room, because the list has lost the pivot or one of its elements.
    entries[kept] = entries[elements]
    entries[elements] = pivot
    q.elements[node], q.length[node] = elements + 1, kept + 1
    q.degree[node], q.signature[node] = min(q.degree[node], degree), signature % q.nodes
    q.next_in_bucket[node] = q.bucket[q.signature[node]]
    q.bucket[q.signature[node]] = node


@scalar_loops
def _merge_twins(q: Quotient, signature: int) -> None:
    """Merge the nodes of one bucket whose lists are equal, and empty the bucket."""
    node = q.bucket[signature]
    q.bucket[signature] = -1
    while node >= 0:
        other = q.next_in_bucket[node]
        if other >= 0 and q.state[node] == _NODE:
            q.stamp += 1
            for k in range(q.start[node], q.start[node] + q.length[node]):
                q.mark[q.pool[k]] = q.stamp
            while other >= 0:
                if q.state[other] == _NODE and q.length[other] == q.length[node]:
                    k, last = q.start[other], q.start[other] + q.length[other]
                    while k < last and q.mark[q.pool[k]] == q.stamp:
                        k += 1
                    if k == last:
                        _merge(q, node, other)
                other = q.next_in_bucket[other]
        node = q.next_in_bucket[node]


@scalar_loops
def _eliminate(q: Quotient, pivot: int) -> None:
    _form_element(q, pivot)
    clique = tail(q.pool, q.start[pivot])
    for k in range(q.length[pivot]):
        _update_list(q, clique[k], pivot)
    for k in range(q.length[pivot]):
        if q.state[clique[k]] == _NODE:
            _merge_twins(q, q.signature[clique[k]])
    kept = weight = 0
    for k in range(q.length[pivot]):
        if q.state[clique[k]] == _NODE:
            weight += q.weight[clique[k]]
            clique[kept], kept = clique[k], kept + 1
    q.length[pivot], q.degree[pivot], q.used = kept, weight, q.start[pivot] + kept
    q.remaining -= q.weight[pivot]
    for k in range(kept):
        node = clique[k]
        q.degree[node] = min(q.degree[node] + weight, q.remaining) - q.weight[node]
        _enlist(q, node)
    node = pivot
    while node >= 0:
        q.order[q.ordered], node = node, q.follower[node]
        q.ordered += 1


@Entry
def order_further(q: Quotient, task: int) -> int:
    """Start or resume the elimination."""
    for node in range(0 if q.step else q.nodes):
        for k in range(q.start[node], q.start[node] + q.length[node]):
            q.degree[node] += q.weight[q.pool[k]]
        _enlist(q, node)
    q.visits = 0
    while q.ordered < q.nodes:
        if q.used + q.nodes > q.pool_size:
            return _POOL_FULL
        if q.visits > _SLICE:
            return _PAUSED
        while q.head[q.lowest] < 0:
            q.lowest += 1
        pivot = q.head[q.lowest]
        _unlist(q, pivot)
        _eliminate(q, pivot)
    return _FINISHED


def approximate_minimum_degree(
    start: Ints, neighbours: Ints, weight: Ints, pause: Callable[[], None] = lambda: None
) -> Ints:
    """Order a symmetric graph that has no loops and no repeated links.

    Node k stands for `weight[k]` unknowns. `pause` is called every few milliseconds.
    """
    q = Quotient()
    nodes = q.nodes = len(weight)
    q.used, q.remaining = int(start[-1]), int(weight.sum())
    q.start, q.length, q.weight = start[:-1].copy(), np.diff(start), weight.copy()
    q.reserve(nodes, "elements state degree seen outside mark signature next_in_bucket")
    q.reserve(nodes, "after before order")
    q.head, q.bucket, q.follower = (np.full(q.remaining + 1, -1, np.int64) for _ in range(3))
    q.last_follower = np.arange(nodes, dtype=np.int64)
    q.pool, outcome = neighbours, _POOL_FULL
    while outcome != _FINISHED:
        if outcome == _POOL_FULL:
            pool = np.empty(2 * q.used + 4 * nodes, dtype=np.int64)
            pool[: q.used] = q.pool[: q.used]
            q.pool, q.pool_size = pool, len(pool)
        pause()
        outcome = order_further(q)
    return q.order
