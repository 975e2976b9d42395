"""What the SQP solver keeps in a workspace, and the Python side of its compiled iteration."""

from __future__ import annotations

import ctypes

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.kernels.interrupts import defer, interrupted
from ..kkt.analysis import analyse, bind, reserve
from ..kkt.factor import Factor
from ..workspace import Workspace
from .admm import Admm
from .hessian import HessianPattern
from .host import DONE, FAILED, INTERRUPTED, MAKE_CONVEX, PRINT, RUN_OSQP, Host
from .iteration import Iteration
from .line_search import LineSearch
from .point import Point
from .subproblem import Step, Subproblem
from .working_set import WorkingSet

# How long compiled code runs before Python gets a chance to see Ctrl-C.
_PERIOD = 0.05
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_COLUMNS = ("primal", "dual", "damping", "alpha")
_STEP_NAMES = ("", "Newton", "OSQP", "none")


class Memory:
    """The iteration, its patterns and OSQP, kept in step with a program's layout.

    `lagrangian` tells whether the Hessian is the Lagrangian's, or the cost's alone.
    """

    def __init__(self, workspace: Workspace, lagrangian: bool) -> None:
        self._scaled, self._program = workspace.scaled, workspace.program
        self._callback = _CALLBACK(self._serve)
        self._admm: Admm | None = None
        self._allocations = self._layouts = -1

        it = self.iteration = Iteration()
        it.at, it.q, it.w, it.line = Point(), Subproblem(), WorkingSet(), LineSearch()
        it.host, it.start, it.w.best, it.line.step = Host(), Step(), Step(), Step()
        it.at.s, it.at.matrices, it.at.lagrangian = workspace.scaled, Arrays(), lagrangian
        it.q.f, it.w.q, it.w.host, it.line.at, it.line.w = Factor(), it.q, it.host, it.at, it.w
        it.host.clock = workspace.scaled.clock
        it.host.callback = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def refresh(self) -> None:
        """Follow changes of the graph and of its bounds."""
        program, s = self._program, self._scaled
        p = program.arrays
        if self._layouts != program.layouts:
            sizes = [len(births) for births in program.graph.births]
            new, self._allocations = self._allocations != program.allocations, -1
            self._allocate(sum(sizes))
            self._follow_layout(sizes, new)
            self._allocations, self._layouts = program.allocations, program.layouts
        bounded = np.isfinite(s.low[: p.n]) | np.isfinite(s.high[: p.n])
        if self._admm is None or self._admm.bounded.tobytes() != bounded.tobytes():
            self._admm = Admm(p, self._pattern, bounded)
            self.iteration.admm = self._admm.data

    def _allocate(self, nodes: int) -> None:
        it = self.iteration
        it.reserve(nodes, "z first_gradient last_move")
        it.at.reserve(nodes, "y lam constraints miss gradient slope terms probe")
        it.at.reserve(len(self._program.arrays.hessian), "hessian")
        it.q.reserve(nodes, "linear low high")
        it.w.reserve(nodes, "point dual side target multipliers right change")
        it.line.reserve(nodes, "lam trial trial_lam rows moved")
        for step in (it.start, it.w.best, it.line.step):
            step.reserve(nodes, "primal dual side")
        # A callback into an edge's Python function may have met Ctrl-C.
        it.host.period = 0.0 if self._program.calls_python else _PERIOD

    def _follow_layout(self, sizes: list[int], new: bool) -> None:
        it, p = self.iteration, self._program.arrays
        a, f = it.at.matrices, it.q.f
        it.at.hessian_size = p.full_hessian_size if it.at.lagrangian else p.cost_hessian_size
        pattern = self._pattern = HessianPattern(p, it.at.hessian_size)
        self._admm, it.hessian_slot, it.q.size = None, pattern.slot, p.n + p.m
        it.is_diagonal = pattern.is_diagonal
        # The factors see the program's whole layout, but with matrices of our own.
        for name, kind in p.fields.items():
            if name not in ("jacobian", "hessian") and (kind is int or name in vars(p)):
                setattr(a, name, getattr(p, name))
        a.hessian_row, a.hessian_column = pattern.rows, pattern.columns
        a.hessian_size = a.full_hessian_size = len(pattern.rows)
        a.reserve(a.hessian_size, "hessian")
        a.reserve(len(p.jacobian), "jacobian")
        if new or len(f.hessian_slot) < a.hessian_size or not bind(f):
            reserve(f, a, sum(sizes))
            analyse(f, sizes[0], sizes[1])
            bind(f)

    def _serve(self, request: int) -> int:
        """Answer compiled code. An exception cannot pass through that, so it is deferred."""
        it, answer = self.iteration, DONE
        try:
            if request == MAKE_CONVEX:
                entries = self._pattern.convex(it.at.hessian[: it.at.hessian_size])
                np.divide(entries, it.line.unit, out=it.at.matrices.hessian[: len(entries)])
            elif request == RUN_OSQP:
                assert self._admm is not None
                answer = DONE if self._admm.run(it.host.deadline) else FAILED
            elif request == PRINT:
                self._print()
        except BaseException as error:
            defer(error)
        return INTERRUPTED if interrupted() else answer

    def _print(self) -> None:
        it = self.iteration
        if not it.iterations:
            print(f"{'iteration':>9}{'cost':>16}", *(f"{name:>9}" for name in _COLUMNS), " step")
        cost = it.at.cost / self._scaled.cost_weight
        shown = (f"{x:9.1e}" for x in (it.primal_error, it.dual_error, it.damping, it.line.alpha))
        print(f"{it.iterations:9}{cost:16.8g}", *shown, "", _STEP_NAMES[it.last_step])
