"""The numbers of a graph at one point."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..arguments import Array
from ..writing import writing
from .names import columns_of, printable, rows_of
from .points import load_point, read_multipliers
from .view import View

if TYPE_CHECKING:
    from ..graph import Graph


@dataclass(frozen=True, eq=False, repr=False)
class Matrices:
    """A graph's values and derivatives at one point, in the order of its patterns.

    Attributes
    ----------
    x, multipliers : ndarray
        The point, with an entry per column, and a multiplier per row.
    cost : float
        The sum of the cost and least-squares edges.
    gradient, constraints : ndarray
        The gradient of the cost, and the values of the equalities and inequalities.
    jacobian, hessian, kkt : scipy.sparse.csr_array
        J, the Hessian H of ``cost + multipliers @ constraints``, and ``[[H, J'], [J, 0]]``. They
        store every entry of their pattern, zero or not. Bounds are not part of them.
    column_names, row_names : list of str
        What the columns and rows stand for.
    """

    x: Array
    multipliers: Array
    cost: float
    gradient: Array
    constraints: Array
    jacobian: Any
    hessian: Any
    kkt: Any
    column_names: list[str]
    row_names: list[str]

    def __repr__(self) -> str:
        rows, columns = self.jacobian.shape
        return f"Matrices({columns} variables, {rows} constraints, cost={self.cost:.6g})"

    def write_matrix_market(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write jacobian.mtx, hessian.mtx and kkt.mtx into a folder, and return their paths.

        Comment lines in each file name its rows and columns, counted from 1.
        """
        from scipy.io import mmwrite

        Path(folder).mkdir(parents=True, exist_ok=True)
        columns, rows = self.column_names, self.row_names
        legends = {
            "jacobian": _legend("row", rows) + _legend("column", columns),
            "hessian": _legend("row and column", columns),
            "kkt": _legend("row and column", columns + rows),
        }
        paths = [Path(folder, f"{name}.mtx") for name in legends]
        for path, (name, legend) in zip(paths, legends.items(), strict=True):
            symmetry = "general" if name == "jacobian" else "symmetric"
            with writing(path) as file:
                mmwrite(file, getattr(self, name), comment="\n".join(legend), symmetry=symmetry)
        return paths


def _legend(word: str, names: list[str]) -> list[str]:
    return [f" {word} {k}: {printable(name)}" for k, name in enumerate(names, start=1)]


def evaluate(
    graph: Graph,
    at: Any = None,
    multipliers: Any = None,
    *,
    exact: bool = False,
    differences: str = "accurate",
) -> Matrices:
    """Compute the cost, the constraints and their derivatives. The graph stays as it is.

    Parameters
    ----------
    graph : Graph
        The problem.
    at : dict, Solution or array_like, optional
        The point: values for some vertices or arrays of them, a solution of this graph, or one
        number per column. It must respect the bounds. Whatever it leaves out is taken from the
        graph, and moved inside the bounds.
    multipliers : dict, float or array_like, optional
        Values for some edges or arrays of them, one number for all rows, or one per row. The
        default is those of the solution, or else zero.
    exact : bool
        Store the exact patterns rather than dense blocks.
    differences : {"accurate", "paper"}
        Steps that follow each variable's scale, or the paper's absolute ones.

    Raises
    ------
    ModelError
        If an edge fails at the point or gives no finite number. The message names it.
    """
    view = View(graph, exact, differences).warn()
    load_point(view, at)
    weights = read_multipliers(view, at, multipliers)
    p = view.program.arrays
    p.multipliers[view.row_order] = weights
    if not view.program.evaluate(2):
        raise view.program.explain_failure()
    return Matrices(
        x=p.x[view.column_order],
        multipliers=weights,
        cost=p.cost,
        gradient=p.gradient[view.column_order],
        constraints=p.constraints[view.row_order],
        jacobian=view.jacobian(numeric=True),
        hessian=view.hessian(numeric=True),
        kkt=view.kkt(numeric=True),
        column_names=[column.name for column in columns_of(view)],
        row_names=[row.name for row in rows_of(view)],
    )
