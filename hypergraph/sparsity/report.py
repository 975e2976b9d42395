"""The structure of a graph in numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arguments import as_vector
from ..edge_types import EQUALITY
from ..errors import ModelError
from ..native import Ints
from ..ordering.choice import elimination_order
from ..ordering.dissection import can_dissect
from .elimination import (
    approximate_minimum_degree,
    column_counts,
    dense_rows,
    minimum_degree,
    nested_dissection,
    plain_indices,
    reverse_cuthill_mckee,
)
from .names import kkt_name, printable
from .networks import interactions
from .view import View, sparse

if TYPE_CHECKING:
    from ..graph import Graph

_REPLACEABLE = ("approximate minimum degree", "nested dissection")


class Shape(NamedTuple):
    """The size of one pattern. The bandwidth is the largest distance from the diagonal."""

    rows: int
    columns: int
    nonzeros: int
    density: float
    bandwidth: int
    structural_rank: int


class Factor(NamedTuple):
    """What an LDL' factorisation of the KKT matrix takes in one order, without pivoting."""

    nonzeros: int
    fill: int
    work: int
    front: int
    bandwidth: int
    order: Ints


@dataclass(frozen=True, eq=False)
class StructureReport:
    """What `structure_report` found. It prints as tables.

    Attributes
    ----------
    exact : bool
        Whether it describes the exact patterns or the dense blocks.
    vertices, edges, variables, equalities, inequalities : int
        The sizes. Variables are free components, and constraints are counted by rows.
    jacobian, hessian, kkt : named tuple
        Each has `rows`, `columns`, `nonzeros`, `density`, `bandwidth` and `structural_rank`.
    dense : dict of int to str
        The index and name of each dense row and column of the KKT matrix.
    treewidth : int
        An upper bound on the treewidth of the `interaction_graph`.
    orderings : dict of str to named tuple
        For each `order` of the KKT matrix: the `nonzeros` below the diagonal of its factor, the
        `fill` among them, the `work` in multiplications and divisions, the `front` or longest
        column, and the `bandwidth`.
    colours : int
        The number of groups in a greedy colouring of the Jacobian's columns.
    evaluations : dict of str to int
        Calls of edge functions for one Jacobian of the constraints, per point of the difference
        formula, by the methods "edge-wise", "colouring" and "dense".
    notes : list of str
        Where an exact pattern kept a dense block, and why.
    """

    exact: bool
    vertices: int
    edges: int
    variables: int
    equalities: int
    inequalities: int
    jacobian: Shape
    hessian: Shape
    kkt: Shape
    dense: dict[int, str]
    treewidth: int
    orderings: dict[str, Factor]
    colours: int
    evaluations: dict[str, int]
    notes: list[str]

    def __repr__(self) -> str:
        shapes = {"Jacobian": self.jacobian, "Hessian": self.hessian, "KKT": self.kkt}
        matrices = [
            (name, f"{s.rows:,} x {s.columns:,}", s.nonzeros, f"{100 * s.density:.3g} %", *s[4:])
            for name, s in shapes.items()
        ]
        factors = [(name, *factor[:5]) for name, factor in self.orderings.items()]
        names = list(self.dense.values())
        dense = ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if names[5:] else "")
        parts = [
            f"{'Exact patterns' if self.exact else 'Dense blocks'}: {self.vertices:,} vertices, "
            f"{self.edges:,} edges; {self.variables:,} variables, {self.equalities:,} equalities, "
            f"{self.inequalities:,} inequalities",
            _table("Matrix|size|non-zeros|density|bandwidth|structural rank", matrices),
            f"Dense rows of the KKT matrix: {printable(dense) or 'none'}\n"
            f"Treewidth of the interaction graph: at most {self.treewidth}\n"
            f"Colours of the Jacobian's columns: {self.colours}",
            _table("KKT ordering|factor entries|fill-in|work|front|bandwidth", factors),
            _table("Jacobian by differences|edge evaluations", list(self.evaluations.items())),
        ]
        return "\n\n".join(parts + [f"Note: {printable(note)}" for note in self.notes])


def _table(header: str, body: list[Any]) -> str:
    lines = [header.split("|")]
    lines += [[printable(c) if isinstance(c, str) else f"{c:,}" for c in row] for row in body]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )


def structure_report(graph: Graph, exact: bool = False, *, ordering: Any = None) -> StructureReport:
    """Measure the sparsity of a graph, in time that grows about linearly with its size.

    Parameters
    ----------
    graph : Graph
        The problem.
    exact : bool
        Describe the exact patterns rather than dense blocks.
    ordering : array_like, callable or dict, optional
        Your own elimination order, to compare with the built-in ones: the indices of the KKT
        matrix (columns, then rows) from first to last, or a function that finds them from the KKT
        pattern. A dict names several.
    """
    view = View(graph, exact)
    jacobian, kkt = view.jacobian(), view.kkt()
    orders = _orders(view, kkt, ordering)
    inequalities = int(view.program.arrays.is_inequality[: view.m].sum())
    colours = _colours(jacobian)
    vertices, edges = graph._counts()
    return StructureReport(
        exact=bool(exact),
        vertices=vertices,
        edges=edges,
        variables=view.n,
        equalities=view.m - inequalities,
        inequalities=inequalities,
        jacobian=_shape(jacobian),
        hessian=_shape(view.hessian()),
        kkt=_shape(kkt),
        dense={k: kkt_name(view, k) for k in np.flatnonzero(dense_rows(kkt)).tolist()},
        treewidth=_treewidth(interactions(view)),
        orderings={name: _factor(kkt, order) for name, order in orders.items()},
        colours=colours,
        evaluations=_evaluations(view, colours),
        notes=view.dense_blocks(),
    )


def _orders(view: View, kkt: Any, ordering: Any) -> dict[str, Ints]:
    size = kkt.shape[0]
    ours = np.r_[view.column_of, view.n + view.row_of][elimination_order(view.program)]
    orders = {
        "natural": np.arange(size),
        "reverse Cuthill-McKee": reverse_cuthill_mckee(kkt),
        "minimum degree": minimum_degree(kkt),
        "approximate minimum degree": approximate_minimum_degree(kkt),
    }
    if can_dissect():
        orders["nested dissection"] = nested_dissection(kkt)
    orders["hyperocp"] = ours
    if not isinstance(ordering, Mapping):
        ordering = {} if ordering is None else {"yours": ordering}
    for name, given in ordering.items():
        # Programs that brought their own AMD or METIS under the usual name keep working.
        if name in orders and name not in _REPLACEABLE:
            raise ModelError(f"ordering {name!r} has the name of a built-in one; choose another")
        order = as_vector(given(kkt.copy()) if callable(given) else given, "ordering", size)
        if (np.sort(order) != np.arange(size)).any():
            raise ModelError(f"ordering must hold each index from 0 to {size - 1} once")
        orders[str(name)] = order.astype(np.int64)
    return orders


def _shape(pattern: Any) -> Shape:
    (rows, columns), entries = pattern.shape, pattern.tocoo()
    bandwidth = int(np.abs(entries.row - entries.col).max(initial=0))
    rank = _structural_rank(entries) if pattern.nnz else 0
    return Shape(rows, columns, pattern.nnz, pattern.nnz / max(rows * columns, 1), bandwidth, rank)


def _structural_rank(entries: Any) -> int:
    """Match rows to columns by a maximum flow; scipy's own matching can take minutes on a chain."""
    from scipy.sparse.csgraph import maximum_flow

    rows, source = entries.shape[0], sum(entries.shape)
    tails = np.r_[np.full(rows, source), entries.row, rows:source]
    heads = np.r_[:rows, entries.col + rows, np.full(source - rows, source + 1)]
    network = sparse(tails.astype(np.intc), heads.astype(np.intc), (source + 2,) * 2)
    return int(maximum_flow(network.astype(np.intc), source, source + 1).flow_value)


def _factor(pattern: Any, order: Ints) -> Factor:
    counts, entries, place = column_counts(pattern, order), pattern.tocoo(), np.argsort(order)
    nonzeros = int(counts.sum())
    return Factor(
        nonzeros=nonzeros,
        fill=nonzeros - int((entries.row > entries.col).sum()),
        work=sum((counts * (counts + 3) // 2).tolist()),
        front=int(counts.max(initial=0)),
        bandwidth=int((place[entries.row] - place[entries.col]).max(initial=0)),
        order=order,
    )


def _treewidth(pattern: Any) -> int:
    orders = np.arange(pattern.shape[0]), minimum_degree(pattern)
    return min(int(column_counts(pattern, order).max(initial=0)) for order in orders)


def _colours(jacobian: Any) -> int:
    """Give each column the lowest colour that none of its rows has yet; sets are bit masks."""
    indices, starts = plain_indices(jacobian.tocsc())
    taken = [0] * jacobian.shape[0]
    for start, stop in zip(starts, starts[1:], strict=False):
        forbidden = 0
        for row in indices[start:stop]:
            forbidden |= taken[row]
        for row in indices[start:stop]:
            taken[row] |= ~forbidden & (forbidden + 1)
    return max(taken, default=0).bit_length()


def _evaluations(view: View, colours: int) -> dict[str, int]:
    edges = calls = 0
    for _, stencil in view.program._parts.values():
        if stencil.kind >= EQUALITY:
            shape = stencil.axes, stencil.count
            columns = stencil.columns[: shape[0] * shape[1]].reshape(shape)
            calls += int((columns[stencil.axis_curved] >= 0).sum())
            edges += stencil.count
    return {"edge-wise": calls, "colouring": colours * edges, "dense": view.n * edges}
