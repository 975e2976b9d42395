"""Convex subproblems on OSQP.

Its variables are the step and a slack per row. Its rows are the problem's, and then one for each
variable that has a bound.
"""

import math
import signal
import threading
import time

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Flags, Floats, Ints, Struct, compiled, scalar_loops
from ..kkt.factor import largest
from .hessian import HessianPattern
from .host import RUN_OSQP, Host, ask
from .subproblem import Step, Subproblem, guess_working_set

# Solves that overlap in threads can leave Ctrl-C dead, since each installs its own handler.
_LOCK = threading.Lock()
_INTERRUPTED, _USABLE = 10, (1, 2, 7, 8)
# A chain of equalities passes information on slowly unless ADMM holds them this much harder.
_EQUALITY_FACTOR = 10.0
_STEEP, _HUGE, _INFINITE = 1e6, 1e25, 1e30
_RHO = 1.0


class AdmmData(Struct):
    """A subproblem in OSQP's form, and a primal-dual point of it."""

    height: int  # the number of rows
    entries: int  # of the constraint matrix
    limited: Ints  # of each row, the entry of a `Step` that it bounds
    row_factor: Floats
    slot: Ints  # of the Jacobian's triplets, then of each row's slack or variable
    diagonal: Ints  # where the Hessian has each variable's own entry
    effort: int  # each unit asks for two more digits

    hessian: Floats
    matrix: Floats
    gradient: Floats
    low: Floats
    high: Floats
    x: Floats
    y: Floats


@scalar_loops
def _pose_matrices(data: AdmmData, q: Subproblem) -> None:
    a, root = q.f.p, math.sqrt(q.softness)
    for k in range(a.hessian_size):
        data.hessian[k] = a.hessian[k]
    # Rounding must not make a convex block indefinite.
    damping = max(q.damping, 1e-13 * largest(a.hessian, a.hessian_size))
    for j in range(a.n):
        data.hessian[data.diagonal[j]] += damping
    for k in range(data.entries):
        data.matrix[k] = 0.0
    for k in range(a.jacobian_size):
        data.matrix[data.slot[k]] += a.jacobian[k] * data.row_factor[a.jacobian_row[k]]
    for i in range(data.height):
        data.matrix[data.slot[a.jacobian_size + i]] = -root * data.row_factor[i] if i < a.m else 1.0


@scalar_loops
def _pose_vectors(data: AdmmData, q: Subproblem, start: Step) -> bool:
    """Set the gradient, the limits and the start. Tell whether no limits are crossed."""
    n, root, in_order = q.f.p.n, math.sqrt(q.softness), True
    for k in range(q.size):
        data.gradient[k] = q.linear[k] if k < n else 0.0
        data.x[k] = start.primal[k] if k < n else root * start.dual[k]
    for i in range(data.height):
        k, factor = data.limited[i], data.row_factor[i]
        value = q.linear[k] if k >= n else 0.0
        data.low[i] = min(max(factor * (q.low[k] - value), -_INFINITE), _INFINITE)
        data.high[i] = min(max(factor * (q.high[k] - value), -_INFINITE), _INFINITE)
        data.y[i] = start.dual[k] / factor
        in_order &= data.low[i] <= data.high[i]
    return in_order


@compiled
def _is_moderate(data: AdmmData, q: Subproblem) -> bool:
    """Tell whether OSQP takes the numbers; if not, it would complain and solve its old problem."""
    a = q.f.p
    most = max(largest(data.hessian, a.hessian_size), largest(q.linear, q.size))
    return (
        largest(a.jacobian, a.jacobian_size) < _STEEP and max(most, math.sqrt(q.softness)) < _HUGE
    )


@scalar_loops
def solve_roughly(data: AdmmData, q: Subproblem, host: Host, step: Step) -> None:
    """Improve a step by OSQP, or leave it as it is if OSQP fails."""
    _pose_matrices(data, q)
    if not (_pose_vectors(data, q, step) and _is_moderate(data, q) and ask(host, RUN_OSQP)):
        return
    if largest(data.x, q.size) == math.inf:
        return
    for k in range(q.size):
        step.primal[k], step.dual[k] = data.x[k] if k < q.f.p.n else 0.0, 0.0
    for i in range(data.height):
        step.dual[data.limited[i]] = data.y[i] * data.row_factor[i]
    guess_working_set(q, step)


class Admm:
    """One OSQP solver, set up once for a layout and then updated in place from `data`."""

    def __init__(self, p: Arrays, pattern: HessianPattern, bounded: Flags) -> None:
        import osqp
        from scipy.sparse import csc_matrix

        n, m, data = p.n, p.m, AdmmData()
        self.bounded, self.data = bounded, data
        boxed, slacks = np.flatnonzero(bounded), np.arange(m)
        data.limited = np.concatenate([n + slacks, boxed], dtype=np.int64)
        height = data.height = len(data.limited)
        rows = np.concatenate([p.jacobian_row[: p.jacobian_size], np.arange(height)])
        columns = np.concatenate([p.jacobian_column[: p.jacobian_size], data.limited])
        entries, slot = np.unique(columns * height + rows, return_inverse=True)
        data.entries, data.slot, data.diagonal = len(entries), slot, pattern.diagonal
        data.row_factor = np.ones(height)
        data.row_factor[:m] = np.where(p.is_inequality[:m], 1.0, _EQUALITY_FACTOR)
        data.hessian, data.matrix = np.ones(len(pattern.rows) + m), np.ones(len(entries))
        data.reserve(n + m, "gradient x")
        data.reserve(height, "low high y")

        starts = np.arange(n + m + 1)
        a_starts = np.searchsorted(entries, starts * height)
        a = csc_matrix((np.ones(len(entries)), entries % max(height, 1), a_starts), (height, n + m))
        p_rows = np.concatenate([pattern.columns, n + slacks])
        p_columns = np.concatenate([pattern.rows, n + slacks])
        unit = (1.0 * (p_rows == p_columns), p_rows, np.searchsorted(p_columns, starts))
        self._solver = osqp.OSQP(algebra="builtin")
        # OSQP's own scaling would carry rounding from one solve to the next.
        self._solver.setup(
            *(csc_matrix(unit, (n + m, n + m)), np.zeros(n + m), a, *np.zeros((2, height))),
            verbose=False,
            scaling=0,
            polishing=False,
            check_dualgap=False,
            rho=_RHO,
            eps_abs=1e-12,
            eps_prim_inf=1e-15,
            eps_dual_inf=1e-15,
        )
        self._settings: dict[str, float] = {}

    def run(self, deadline: float) -> bool:
        """Solve what `data` holds, and tell whether its point has been replaced by the result."""
        data, solver = self.data, self._solver
        solver.update(Px=data.hessian, Ax=data.matrix, q=data.gradient, l=data.low, u=data.high)
        settings = {
            "eps_rel": 1e-3 * 0.01**data.effort,
            "max_iter": 50 * 10**data.effort,
            "time_limit": min(max(deadline - time.perf_counter(), 1e-6), 1e10),
        }
        if settings != self._settings:
            # Setting rho costs a factorisation.
            solver.update_settings(**settings, **({} if self._settings else {"rho": _RHO}))
        self._settings = {}
        solver.warm_start(x=data.x, y=data.y)
        while True:
            with _LOCK:
                result = solver.solve(raise_error=False)
            if result.info.status_val != _INTERRUPTED:
                break
            # OSQP has taken a signal that was meant for the program's own handler.
            signal.raise_signal(signal.SIGINT)
        # An adapted rho would make the next solve depend on this one.
        if not result.info.rho_updates:
            self._settings = settings
        data.x[:], data.y[:] = result.x, result.y
        return result.info.status_val in _USABLE
