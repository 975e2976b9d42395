"""Make a rough solution of a subproblem exact, by a primal active-set method.

OSQP's own polishing tries one working set only, and needs a convex Hessian.
"""

from __future__ import annotations

import time

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ..kkt.analysis import analyse, bind, reserve
from ..kkt.factor import Factor
from .hessian import HessianPattern
from .subproblem import Step, Subproblem
from .working_set import OPTIMAL, UNFINISHED, WorkingSet, improve

# Compiled code returns to Python, for Ctrl-C and the clock, after about so many entries in all.
_SLICE = 100_000


class ActiveSet:
    """The factors of one workspace's KKT matrix, and the search for a working set on them."""

    def __init__(self) -> None:
        improve.address  # noqa: B018
        self._work, self._matrix = WorkingSet(), Arrays()
        self._work.f = Factor()

    def follow(self, p: Arrays, pattern: HessianPattern, sizes: tuple[int, int], new: bool) -> None:
        """Take on a layout, of a graph with `sizes` components and rows that may be `new`."""
        a, w, f = self._matrix, self._work, self._work.f
        # The factors see the program's whole layout, but with matrices of our own.
        for name, kind in p.fields.items():
            if name not in ("jacobian", "hessian") and (kind is int or name in vars(p)):
                setattr(a, name, getattr(p, name))
        a.hessian_row, a.hessian_column = pattern.rows, pattern.columns
        a.hessian_size = len(pattern.rows)
        a.reserve(a.hessian_size, "hessian")
        a.reserve(len(p.jacobian), "jacobian")
        w.reserve(sum(sizes), "linear low high point dual side target multipliers right change")
        w.reserve(sum(sizes), "best_point best_dual best_side")
        if new or len(f.hessian_slot) < a.hessian_size or not bind(f):
            reserve(f, a, sum(sizes))
            analyse(f, *sizes)
            bind(f)

    def refine(
        self, q: Subproblem, start: Step, attempts: int, deadline: float
    ) -> tuple[Step | None, float, bool]:
        """Improve a step, trying at most so many working sets.

        Return the last step that solves the subproblem on its working set, if any; the damping,
        raised as far as negative curvature demands; and whether the step is optimal.
        """
        w, n, size = self._work, len(q.gradient), len(q.low)
        self._matrix.hessian[: len(q.hessian)] = q.hessian
        self._matrix.jacobian[: len(q.jacobian)] = q.jacobian
        w.linear[:n], w.linear[n:size] = q.gradient, q.constraints
        w.low[:size], w.high[:size], w.dual[:size], w.side[:size] = q.low, q.high, *start[1:]
        w.point[:size] = np.where(start.side > 0, q.high, np.where(start.side, q.low, start.primal))
        w.damping = w.best_damping = q.damping
        w.least_shift = max(1e-5 * np.abs(q.hessian).max(), 1e-12)
        w.softness, w.has_best = q.softness, 0
        chunk = min(attempts, _SLICE // size + 1)
        for _ in range(0, attempts, chunk):
            status = improve(w, chunk)
            if status != UNFINISHED or time.perf_counter() > deadline:
                break
        best = Step(*(part[:size].copy() for part in (w.best_point, w.best_dual, w.best_side)))
        return best if w.has_best else None, w.best_damping, status == OPTIMAL
