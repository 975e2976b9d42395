"""Orderings of a symmetric pattern, and the size of its factor, found without forming that."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..native import Flags, Ints
from ..ordering import amd, dissection


def dense_rows(pattern: Any) -> Flags:
    """Mark the rows that are half full or have over 10 sqrt(n) entries, and twice the median."""
    size, counts = pattern.shape[0], np.diff(pattern.indptr)
    return counts > max(min(10 * np.sqrt(size), size / 2), 2 * np.median(counts) if size else 0)


def reverse_cuthill_mckee(pattern: Any) -> Ints:
    """Order for a narrow band, with dense rows last."""
    from scipy.sparse import csgraph

    return _dense_last(pattern, lambda rest: csgraph.reverse_cuthill_mckee(rest, True))


def minimum_degree(pattern: Any) -> Ints:
    """Order by SuperLU's multiple minimum degree, with dense rows last."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    def order(rest: Any) -> Any:
        # scipy offers this ordering only with a factorisation; this one drops all that it can.
        size = rest.shape[0]
        dominant = (rest + 10.0 * size * eye_array(size)).tocsc()
        dominant.indices, dominant.indptr = (
            index.astype(np.intc) for index in (dominant.indices, dominant.indptr)
        )
        options = {"SymmetricMode": True}
        factor = spilu(dominant, 1.0, permc_spec="MMD_AT_PLUS_A", options=options)
        return np.argsort(factor.perm_c)

    return _dense_last(pattern, order)


def approximate_minimum_degree(pattern: Any) -> Ints:
    """Order by AMD, with dense rows last."""
    return _dense_last(pattern, lambda rest: amd.approximate_minimum_degree(*_links(rest)))


def nested_dissection(pattern: Any) -> Ints:
    """Order by METIS, with dense rows last."""
    return _dense_last(pattern, lambda rest: dissection.nested_dissection(*_links(rest)))


def _links(pattern: Any) -> tuple[Ints, Ints, Ints]:
    """Return the starts, neighbours and weights of the graph of a pattern."""
    from scipy.sparse import tril, triu

    links = (tril(pattern, -1) + triu(pattern, 1)).tocsr()
    weights = np.ones(pattern.shape[0], dtype=np.int64)
    return links.indptr.astype(np.int64), links.indices.astype(np.int64), weights


def _dense_last(pattern: Any, order: Any) -> Ints:
    """Set dense rows aside: they make the heuristics take quadratic time and choose badly."""
    dense = dense_rows(pattern)
    rest = np.flatnonzero(~dense)
    first = rest[order((pattern[rest][:, rest] != 0).astype(float))] if len(rest) else rest
    return np.r_[first, np.flatnonzero(dense)]


def column_counts(pattern: Any, order: Ints) -> Ints:
    """Count the entries below the diagonal in each column of the Cholesky factor.

    Row i of the factor is the union of the paths in the elimination tree from its entries up to i.
    So each entry adds 1 at its own node and takes 1 away where its path meets the previous one,
    and the sums over subtrees are the counts (Gilbert, Ng and Peyton, 1994).
    """
    from scipy.sparse import tril

    lower = tril(pattern[order][:, order], k=-1, format="csr")
    parent = _elimination_tree(lower)
    (rows, starts), size = plain_indices(lower.tocsc()), len(parent)
    counts, previous, merged = [0] * (size + 1), [-1] * size, list(range(size + 1))
    for node in _postorder(parent):
        for row in rows[starts[node] : starts[node + 1]]:
            counts[node] += 1
            counts[row if previous[row] < 0 else _find(merged, previous[row])] -= 1
            previous[row] = node
        merged[node] = parent[node]
    for node in range(size):
        counts[parent[node]] += counts[node]
    return np.array(counts[:size], dtype=np.int64)


def plain_indices(matrix: Any) -> tuple[Any, Any]:
    """Return a compressed matrix's indices and starts in a form that yields Python integers."""
    # Unlike lists of integers these stay compact, which keeps large graphs in the cache.
    return memoryview(matrix.indices), memoryview(matrix.indptr)


def _find(merged: list[int], node: int) -> int:
    while merged[node] != node:
        merged[node] = merged[merged[node]]
        node = merged[node]
    return node


def _elimination_tree(lower: Any) -> list[int]:
    """Return each node's parent; the roots hang from one extra node."""
    (columns, starts), size = plain_indices(lower), lower.shape[0]
    parent, merged = [size] * size, list(range(size))
    for node in range(size):
        for neighbour in columns[starts[node] : starts[node + 1]]:
            root = _find(merged, neighbour)
            if root != node:
                parent[root] = merged[root] = node
    return parent


def _postorder(parent: list[int]) -> list[int]:
    size = len(parent)
    weight = [1] * (size + 1)
    for node in range(size):
        weight[parent[node]] += weight[node]
    # Parents come after their children, so going backwards each can hand out its own range.
    order, end = [0] * size, [size] * (size + 1)
    for node in reversed(range(size)):
        end[node] = end[parent[node]] - 1
        order[end[node]] = node
        end[parent[node]] -= weight[node]
    return order
