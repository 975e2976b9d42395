"""A program's triplets, permuted from storage order into that of the vertices and edges."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..assembly.program import Program
from ..errors import DenseBlockWarning, ModelError
from ..handles import EdgeArray, VertexArray
from ..native import Flags, Ints
from ..storage import Store, Table


class View:
    """A graph as it stands now, with rows and columns in the order that users see.

    Attributes
    ----------
    program : Program
        Its own program, in storage order.
    columns, rows : ndarray of int
        Where each column lies in `Graph.values`, and each row in the flat multipliers.
    column_order, row_order : ndarray of int
        The program's index of each column and row.
    column_of, row_of : ndarray of int
        The inverse permutations.
    """

    def __init__(self, graph: Store, exact: bool, differences: str = "accurate") -> None:
        require_graph(graph)
        self.graph: Any = graph
        self.program = Program(graph, exact=bool(exact), differences=differences)
        self.program.refresh()
        p = self.program.arrays
        self.n, self.m = p.n, p.m
        ranked = [g for g in graph._groups if g.numbering and g.numbering.rank is not None]
        columns, rows = p.component[: p.n], p.row_position[: p.m]
        vertices = (group for group in ranked if isinstance(group, VertexArray))
        edges = (group for group in ranked if isinstance(group, EdgeArray))
        self.column_order = _order(columns, graph._components, vertices)
        self.row_order = _order(rows, graph._rows, edges)
        self.columns, self.rows = columns[self.column_order], rows[self.row_order]
        self.column_of, self.row_of = np.argsort(self.column_order), np.argsort(self.row_order)

    def is_free(self) -> Flags:
        """Tell for each entry of `Graph.values` whether it is a column."""
        p = self.program.arrays
        return p.column[: p.size] >= 0

    def jacobian(self, numeric: bool = False) -> Any:
        """Return the pattern, or the numbers of the last evaluation."""
        p = self.program.arrays
        used = slice(p.jacobian_size)
        rows, columns = self.row_of[p.jacobian_row[used]], self.column_of[p.jacobian_column[used]]
        return sparse(rows, columns, (self.m, self.n), p.jacobian[used] if numeric else None)

    def hessian(self, numeric: bool = False) -> Any:
        """Return the whole, symmetric pattern, or the numbers of the last evaluation."""
        p = self.program.arrays
        used = slice(p.hessian_size)
        rows, columns = self.column_of[p.hessian_row[used]], self.column_of[p.hessian_column[used]]
        off = rows != columns
        values = np.r_[p.hessian[used], p.hessian[used][off]] if numeric else None
        return sparse(np.r_[rows, columns[off]], np.r_[columns, rows[off]], (self.n,) * 2, values)

    def kkt(self, numeric: bool = False) -> Any:
        """Return ``[[H, J'], [J, 0]]``."""
        hessian, jacobian = self.hessian(numeric).tocoo(), self.jacobian(numeric).tocoo()
        below = jacobian.row + self.n
        rows, columns = np.r_[hessian.row, below, jacobian.col], np.r_[hessian.col, jacobian.col]
        values = np.r_[hessian.data, jacobian.data, jacobian.data] if numeric else None
        return sparse(rows, np.r_[columns, below], (self.n + self.m,) * 2, values)

    def dense_blocks(self, constraints_only: bool = False) -> list[str]:
        """Say which edge types keep a dense block although an exact pattern was asked for."""
        reasons = []
        for batch, (recipe, stencil) in self.program._parts.items():
            counts = (
                stencil.count and stencil.axes and (batch.is_constraint or not constraints_only)
            )
            reason = batch.routine.untraced or ("" if recipe.split else "its trace is too long")
            if self.program.exact and counts and reason:
                reasons.append(f"{batch.edge_type.name} keeps a dense block, because {reason}")
        return list(dict.fromkeys(reasons))

    def warn(self, constraints_only: bool = False) -> View:
        """Issue `dense_blocks` as warnings at the user's call, and return the view."""
        frame, level = sys._getframe(), 1
        package = __name__.rsplit(".", 2)[0]
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(package):
            frame, level = frame.f_back, level + 1
        for reason in self.dense_blocks(constraints_only):
            warnings.warn(reason, DenseBlockWarning, stacklevel=level)
        return self


def require_graph(graph: Any) -> None:
    """Refuse anything but a graph."""
    if not isinstance(graph, Store):
        hint = "; its build method returns one" if hasattr(graph, "build") else ""
        raise ModelError(f"graph must be a Graph, not {type(graph).__name__}{hint}")


def sparse(rows: Ints, columns: Ints, shape: tuple[int, ...], values: Any = None) -> Any:
    """Sum triplets into a matrix that keeps stored zeros; without values, every entry is 1."""
    from scipy.sparse import csr_array

    matrix = csr_array((np.ones(len(rows)) if values is None else values, (rows, columns)), shape)
    if values is None:
        matrix.data[:] = 1.0
    return matrix


def _order(positions: Ints, table: Table, ranked: Iterable[Any]) -> Ints:
    """Sort positions in a table as `Graph.vertices` and `Graph.edges` sort their owners."""
    number, rank = np.full(table.size, np.inf), np.zeros(table.size)
    for group in ranked:
        span = group.span
        numbers = np.arange(len(group)) - group.window[0] + group.numbering.first
        number[span] = np.repeat(numbers, (span.stop - span.start) // len(group))
        rank[span] = group.numbering.rank
    return np.lexsort((positions, table.birth[positions], rank[positions], number[positions]))
