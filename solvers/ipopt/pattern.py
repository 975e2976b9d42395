"""The patterns that IPOPT is given: the program's, with small edges filled up by zeros.

MUMPS spends most of its time on the overhead of each front, not on arithmetic. Rows and variables
with equal patterns share a front, so dense blocks for small edges save a fifth of a solve.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Ints

# In a wider edge, the extra arithmetic outweighs the gain.
_WIDEST = 12


Triplets = tuple[Ints, Ints]


class Pattern:
    """The rows and triplets of one layout. The program's own triplets come first.

    Constant rows are left out. IPOPT refuses more equalities than variables and ignores the cost
    if the counts are equal, so dummy variables with a quadratic cost keep the variables ahead.
    """

    def __init__(self, p: Arrays) -> None:
        slopes = p.jacobian_row[: p.jacobian_size], p.jacobian_column[: p.jacobian_size]
        bends = p.hessian_row[: p.hessian_size], p.hessian_column[: p.hessian_size]
        self.rows = np.unique(slopes[0])
        self.is_inequality = p.is_inequality[self.rows]
        self.dummies = max(0, int(np.count_nonzero(~self.is_inequality)) + 1 - p.n)
        more_slopes, more_bends = _zeros(p, slopes, bends)
        rows, columns = np.hstack([slopes, more_slopes])
        self.jacobian: tuple[Any, Any] = np.searchsorted(self.rows, rows), columns
        dummies = p.n + np.arange(self.dummies)
        rows, columns = np.hstack([bends, more_bends, (dummies, dummies)])
        self.hessian = rows, columns


def _zeros(p: Arrays, slopes: Triplets, bends: Triplets) -> tuple[Triplets, Triplets]:
    """Return the entries that make the Jacobian and Hessian blocks of small edges dense."""
    from scipy.sparse import csr_array

    n, m, size = p.n, p.m, p.jacobian_size
    rows, columns = slopes
    reads = csr_array((np.ones(size), (p.row_edge[rows], columns)), shape=(m, n))
    widths = np.diff(reads.indptr)
    reads.data[np.repeat(widths > _WIDEST, widths)] = 0.0
    reads.eliminate_zeros()

    def missing(pattern: Triplets, present: Triplets) -> Triplets:
        wanted, held = (i.astype(np.int64) * n + j for i, j in (pattern, present))
        return np.divmod(np.setdiff1d(wanted, held), n)

    has_variables = np.bincount(rows, minlength=m) > 0
    i, j = reads[p.row_edge[:m]].nonzero()
    jacobian = missing((i[has_variables[i]], j[has_variables[i]]), slopes)
    i, j = (reads.T @ reads).nonzero()
    return jacobian, missing((i[i > j], j[i > j]), bends)
