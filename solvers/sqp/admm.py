"""Convex subproblems on OSQP."""

from __future__ import annotations

import math
import threading
import time

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.native import Flags
from .hessian import HessianPattern, sums
from .point import largest
from .subproblem import Step, Subproblem, guessed_step

# Solves that overlap in threads can leave Ctrl-C dead, since each installs its own handler.
_LOCK = threading.Lock()
_INTERRUPTED, _USABLE = 10, (1, 2, 7, 8)
# A chain of equalities passes information on slowly unless ADMM holds them this much harder.
_EQUALITY_FACTOR = 10.0
_STEEP, _HUGE = 1e6, 1e25


class Admm:
    """One OSQP solver, set up once for a layout and then updated in place.

    Its variables are the step and a slack per row. Its rows are the problem's, and then one for
    each variable that has a bound.
    """

    def __init__(self, p: Arrays, pattern: HessianPattern, bounded: Flags) -> None:
        import osqp
        from scipy.sparse import csc_matrix

        n, m = self._n, self._m = p.n, p.m
        self.bounded, self._pattern = bounded, pattern
        boxed, slacks = np.flatnonzero(bounded), np.arange(m)
        self._limited = np.concatenate([n + slacks, boxed])
        height = len(self._limited)
        rows = np.concatenate([p.jacobian_row[: p.jacobian_size], slacks, np.arange(m, height)])
        columns = np.concatenate([p.jacobian_column[: p.jacobian_size], n + slacks, boxed])
        entries, self._slot = np.unique(columns * height + rows, return_inverse=True)
        self._entries, self._triplets = len(entries), np.ones(len(rows))
        self._row_factor = np.ones(height)
        self._row_factor[:m] = np.where(p.is_inequality[:m], 1.0, _EQUALITY_FACTOR)
        self._triplet_factor = self._row_factor[rows]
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
            eps_abs=1e-12,
            eps_prim_inf=1e-15,
            eps_dual_inf=1e-15,
        )

    def solve(self, q: Subproblem, start: Step, effort: int, deadline: float) -> Step:
        """Solve roughly from a start; each unit of `effort` asks for two more digits."""
        n, m, solver, factor = self._n, self._m, self._solver, self._row_factor
        hessian = np.concatenate([q.hessian, np.ones(m)])
        # Rounding must not make a convex block indefinite.
        hessian[self._pattern.diagonal] += max(q.damping, 1e-13 * largest(q.hessian))
        root = math.sqrt(q.softness)
        self._triplets[: len(q.jacobian)] = q.jacobian
        self._triplets[len(q.jacobian) :][:m] = -root
        low, high = q.low[self._limited], q.high[self._limited]
        low[:m] -= q.constraints
        high[:m] -= q.constraints
        # OSQP would print a complaint about such numbers, and then solve its old problem.
        sizes = (hessian, self._triplets, q.gradient, q.constraints)
        moderate = largest(q.jacobian) < _STEEP and all(largest(part) < _HUGE for part in sizes)
        if not (moderate and (low <= high).all()):
            return start
        solver.update(
            Px=hessian,
            Ax=sums(self._slot, self._triplets * self._triplet_factor, self._entries),
            q=np.concatenate([q.gradient, np.zeros(m)]),
            l=(low * factor).clip(-1e30, 1e30),
            u=(high * factor).clip(-1e30, 1e30),
        )
        solver.update_settings(
            rho=1.0,
            eps_rel=1e-3 * 0.01**effort,
            max_iter=50 * 10**effort,
            time_limit=min(max(deadline - time.perf_counter(), 1e-6), 1e10),
        )
        first = np.concatenate([start.primal[:n], root * start.dual[n:]])
        solver.warm_start(x=first, y=start.dual[self._limited] / factor)
        with _LOCK:
            result = solver.solve(raise_error=False)
        if result.info.status_val == _INTERRUPTED:
            raise KeyboardInterrupt
        if result.info.status_val not in _USABLE or not np.isfinite(result.x).all():
            return start
        primal, dual = np.zeros((2, n + m))
        primal[:n], dual[self._limited] = result.x[:n], result.y * factor
        return guessed_step(q, primal, dual)
