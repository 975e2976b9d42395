"""A Hessian pattern with dense blocks per edge, in which each block can be made convex."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Ints

# A larger block is split into its independent parts, which costs more than it saves in a small one.
_SMALL_BLOCK = 12


class HessianPattern:
    """The lower triangle, sorted by row and then column, with the whole diagonal.

    That is also the order of the upper triangle in compressed columns, which OSQP wants. It holds
    the program's first `size` triplets, each in its `slot`. If it `is_diagonal`, each triplet is a
    block of its own.
    """

    def __init__(self, p: Arrays, size: int) -> None:
        n = p.n
        rows, columns, edges = p.hessian_row[:size], p.hessian_column[:size], p.hessian_edge[:size]
        # A node is a variable as one edge sees it.
        keys, ends = np.unique([edges * n + rows, edges * n + columns], return_inverse=True)
        ends = ends.reshape(2, size)
        block = _blocks(keys // n, ends)
        width = np.bincount(block)[block]
        order = np.lexsort((block, width))

        # Blocks of one width form a stack, and the stacks lie one after another in a flat array.
        self._stacks: list[tuple[slice, int]] = []
        row_start, place = np.zeros((2, len(keys)), dtype=np.int64)
        cells, total = [np.arange(n) * (n + 1)], 0
        for k in np.unique(width).tolist():
            nodes = order[width[order] == k].reshape(-1, k)
            row_start[nodes] = total + k * np.arange(nodes.size).reshape(-1, k)
            place[nodes] = np.arange(k)
            variables = keys[nodes] % n
            cells.append((variables[:, :, None] * n + variables[:, None, :]).ravel())
            self._stacks.append((slice(total, total + k * nodes.size), k))
            total += k * nodes.size
        self._total, self._cell = total, row_start[ends[0]] + place[ends[1]]

        flat = np.concatenate(cells)
        lower = np.flatnonzero(flat // n >= flat % n)
        entries, slots = np.unique(flat[lower], return_inverse=True)
        self.rows, self.columns = np.divmod(entries, n)
        self.diagonal, self._lower, self._lower_slot = slots[:n], lower[n:] - n, slots[n:]
        self.is_diagonal = bool((width == 1).all() and len(keys) == size)
        self.slot = np.searchsorted(entries, rows * n + columns)

    def convex(self, triplets: Array) -> Array:
        """Return the entries of a Hessian without the negative eigenvalues of each block."""
        flat = _sums(self._cell, triplets, self._total)
        for span, k in self._stacks:
            stack = flat[span].reshape(-1, k, k)
            if k == 1:
                np.maximum(stack, 0.0, out=stack)
            elif stack.any():
                values, vectors = np.linalg.eigh(stack)
                stack[:] = (vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.mT
        return _sums(self._lower_slot, flat[self._lower], len(self.rows))


def _sums(slots: Ints, values: Array, size: int) -> Array:
    """Add up the values that share a slot."""
    return np.bincount(slots, values, size).astype(np.float64, copy=False)


def _blocks(edges: Ints, ends: Ints) -> Ints:
    """Label each node with its block, given its edge and the nodes that each triplet joins."""
    if np.bincount(edges).max(initial=0) <= _SMALL_BLOCK:
        return edges
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(edges),) * 2)
    return connected_components(links, directed=False)[1]
