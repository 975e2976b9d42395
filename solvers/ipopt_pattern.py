"""The patterns that IPOPT is given: the program's, with small edges filled up by zeros.

MUMPS spends most of its time on the overhead of each front, not on arithmetic. Rows and variables
with equal patterns share a front, so dense blocks for small edges save a fifth of a solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..hypergraph.assembly.structs import Arrays
from ..hypergraph.native import Ints
from .workspace import Workspace

# In a wider edge, the extra arithmetic outweighs the gain.
_WIDEST = 12


class Padding(NamedTuple):
    """Rows and columns of the zeros to append to the triplets."""

    jacobian: tuple[Ints, Ints]
    hessian: tuple[Ints, Ints]


def padding_of(workspace: Workspace) -> Padding:
    """Return the padding for the present layout."""
    program = workspace.program
    if workspace.kept.get("padding", (None,))[0] != program.layouts:
        workspace.kept["padding"] = program.layouts, _pad(program.arrays)
    return workspace.kept["padding"][1]


def _pad(p: Arrays) -> Padding:
    from scipy.sparse import csr_array

    n, m, size = p.n, p.m, p.jacobian_size
    rows, columns = p.jacobian_row[:size], p.jacobian_column[:size]
    reads = csr_array((np.ones(size), (p.row_edge[rows], columns)), shape=(m, n))
    widths = np.diff(reads.indptr)
    reads.data[np.repeat(widths > _WIDEST, widths)] = 0.0
    reads.eliminate_zeros()

    def missing(pattern: tuple[Ints, Ints], present: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
        wanted, held = (i.astype(np.int64) * n + j for i, j in (pattern, present))
        return np.divmod(np.setdiff1d(wanted, held), n)

    has_variables = np.bincount(rows, minlength=m) > 0
    i, j = reads[p.row_edge[:m]].nonzero()
    jacobian = missing((i[has_variables[i]], j[has_variables[i]]), (rows, columns))
    i, j = (reads.T @ reads).nonzero()
    present = p.hessian_row[: p.hessian_size], p.hessian_column[: p.hessian_size]
    return Padding(jacobian, missing((i[i > j], j[i > j]), present))
