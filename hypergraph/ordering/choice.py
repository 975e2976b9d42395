"""Choose among the orderings, and between scalar and dense elimination."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..assembly.program import Program
from ..assembly.structs import Arrays
from ..errors import ModelError
from ..native import Ints
from .amd import approximate_minimum_degree, order_further
from .dissection import can_dissect, nested_dissection
from .matching import match, needs_slopes, pair_by_slopes
from .pattern import Pattern, connect, contracted, expanded, pairs_per_edge, pattern_of
from .riccati import Elimination, eliminate, order_exactly, order_of
from .stopwatch import Stopwatch
from .tree import Tree, find_fronts, size_of, tree_of

MAX_FILL = 400_000_000
# Scalar code is quicker where the columns are shorter than this, on average over their entries.
_NARROW = 11
# Below so many updates either way takes microseconds, and dense kernels need not be compiled.
_FEW_UPDATES = 5_000
# An edge with so many pairs makes a graph wide, unless that has fewer links than `_FEW_UPDATES`.
_WIDE_EDGE = 8
# The exact ordering may always visit so many entries, which takes about ten milliseconds.
_LEAST_BUDGET = 5_000_000
# Each row may add as many as a chain of some fifty states with sparse dynamics needs.
_ROW_BUDGET = 3_000
# Without rows it has no advantage, so it gets only graphs of fewer links than this.
_FEW_LINKS = 20_000
# METIS pays for its time if a factorisation takes more multiplications per link than this.
_DISSECTION_COST = 4_000
_DISSECTION_SECONDS = 3e-6  # per link
_MERGING = 0.1  # the share of that which a link takes if it is merged away


class _Pivots(NamedTuple):
    """The graph in which a pair is one node and dense nodes are left out."""

    leaders: Ints  # the first node of each pivot
    start: Ints
    neighbours: Ints
    weight: Ints


def _pivots(g: Pattern) -> _Pivots:
    nodes, paired = np.arange(g.nodes), g.partner >= 0
    if not paired.any() and not g.dense.any():
        return _Pivots(nodes, g.start, g.neighbours, np.ones(g.nodes, dtype=np.int64))
    leaders = np.flatnonzero(~g.dense & (~paired | (nodes < g.partner)))
    count, pivot = len(leaders), np.full(g.nodes, -1)
    pivot[leaders] = np.arange(count)
    pivot[paired] = pivot[np.minimum(nodes, g.partner)[paired]]
    one, other = np.repeat(pivot, np.diff(g.start)), pivot[g.neighbours[: g.start[-1]]]
    links = np.sort((one * count + other)[(one != other) & (one >= 0) & (other >= 0)])
    links = links[np.diff(links, prepend=-1) != 0]
    start = np.searchsorted(links, np.arange(count + 1) * count)
    return _Pivots(leaders, start, links % max(count, 1), 1 + paired[leaders].astype(np.int64))


def _tree(g: Pattern, leaders: Ints) -> Tree:
    """Return the tree in which each row follows its variable, and dense nodes come last."""
    nodes = np.column_stack([leaders, g.partner[leaders]]).ravel()
    return tree_of(g, np.concatenate([nodes[nodes >= 0], np.flatnonzero(g.dense)[::-1]]))


def _links_for_metis(start: Ints, neighbours: Ints) -> float:
    """Estimate the links that METIS works on, after it has merged nodes with equal neighbours."""
    sums = np.r_[0, np.cumsum(neighbours[: start[-1]])][start]
    signatures = np.diff(sums) + np.arange(len(start) - 1)
    distinct = (1 + np.count_nonzero(np.diff(signatures))) / max(len(signatures), 1)
    return float(start[-1] * (distinct**2 + _MERGING))


def _order_large(g: Pattern, watch: Stopwatch) -> Tree:
    watch.check()
    watch.load(order_further)
    leaders, start, neighbours, weight = _pivots(g)
    best = _tree(g, leaders[approximate_minimum_degree(start, neighbours, weight, watch.check)])
    watch.check()
    work, links = size_of(best)[1], _links_for_metis(start, neighbours)
    # METIS cannot be interrupted, so it runs only if it will end in time.
    in_time = watch.left() > _DISSECTION_SECONDS * links
    if work > _DISSECTION_COST * links and in_time and can_dissect():
        other = _tree(g, leaders[nested_dissection(start, neighbours, weight)])
        best = other if size_of(other)[1] < work else best
    return best


def _budget(g: Pattern) -> int:
    """Return how much work the exact ordering may do: enough for a chain of any length."""
    if not g.p.m:
        return _LEAST_BUDGET if g.start[-1] < _FEW_LINKS else 0
    rows = np.diff(g.start[g.p.n :])[~g.dense[g.p.n :]]
    return _LEAST_BUDGET + _ROW_BUDGET * len(rows) + 10 * int(rows @ rows)


def _may_be_narrow(g: Pattern) -> bool:
    return g.start[-1] < _FEW_UPDATES or pairs_per_edge(g).max(initial=0) < _WIDE_EDGE


def _is_narrow(e: Elimination) -> bool:
    lengths = e.length[: e.pivots]
    squares = int(lengths @ lengths)
    return squares <= max(2 * _FEW_UPDATES, _NARROW * int(lengths.sum()))


def choose(
    p: Arrays, watch: Stopwatch | None = None, linearise: Callable[[], object] | None = None
) -> Elimination | Tree:
    """Order a program's present layout: pivot by pivot if it is narrow, and else front by front.

    If the pairs depend on the Jacobian, `linearise` is called to leave that of the start in `p`.
    Large graphs raise `OutOfTime` at the limit of a running stopwatch.
    """
    watch = watch or Stopwatch()
    watch.load(connect, order_exactly)
    g = pattern_of(p)
    if needs_slopes(g):
        watch.load(match)
        if linearise:
            linearise()
        pair_by_slopes(g)
    budget = _budget(g)
    e = eliminate(g, budget) if budget and _may_be_narrow(g) else None
    if e is not None and _is_narrow(e):
        return e
    if budget and (small := contracted(g)) is not g:
        e = eliminate(small, budget)
    elif budget and not _may_be_narrow(g):
        e = eliminate(g, budget)
    watch.load(find_fronts)
    tree = _order_large(g, watch) if e is None else tree_of(g, expanded(e.g, order_of(e)))
    if size_of(tree)[0] > MAX_FILL:
        raise ModelError(f"the graph's factor would pass the limit of {MAX_FILL:,} entries")
    return tree


def elimination_order(program: Program) -> Ints:
    """Return the nodes of the KKT matrix in the order in which our solvers eliminate them."""
    program.load()
    chosen = choose(program.arrays, linearise=lambda: program.evaluate(1))
    return chosen.order if isinstance(chosen, Tree) else order_of(chosen)
