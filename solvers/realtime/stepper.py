"""The Python side of the compiled step: its memory, and its result."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from ...hypergraph import Graph, ModelError
from ...hypergraph.arguments import Array, as_count
from ...hypergraph.assembly.layout import lay_out
from ...hypergraph.kernels.interrupts import interrupted
from ...hypergraph.native import Ints
from ..frame import frame
from ..kkt import fronts, narrow
from ..kkt.analysis import analyse, bind, reserve
from ..kkt.factor import Factor
from ..kkt.vectors import SLACK
from ..solution import Solution, Start
from ..solver import Solver
from ..workspace import Workspace
from .interior import Limits
from .iteration import RESUME, advance
from .layout import Binder
from .state import (
    CONVERGED,
    INVALID,
    RUNNING,
    STALLED,
    STATUSES,
    TIME,
    UNFINISHED,
    IndexMap,
    Iterate,
)
from .subproblem import Subproblem

# How long compiled code runs before Python gets a chance to see Ctrl-C.
_SLICE = 0.05
# A warm start that needs more is lost, and a solver with more safeguards is quicker.
_MOST_ITERATIONS = 40
_WITH_RESULT = (CONVERGED, UNFINISHED, TIME)


class Shift:
    """How a step moves the last point before it starts: ``new[k] = old[index[k]]``.

    Parameters
    ----------
    graph : Graph
        The problem. The shift serves until vertices or edges are added or removed.
    components : array_like of int
        An index for each entry of `Graph.values`. It moves the bounds' multipliers too.
    rows : array_like of int
        An index for each entry of the flat multipliers.
    """

    def __init__(self, graph: Graph, components: Any, rows: Any) -> None:
        sizes = [len(births) for births in graph.births]
        self._map = IndexMap()
        self._map.components = _as_indices(components, "components", sizes[0])
        self._map.rows = _as_indices(rows, "rows", sizes[1])
        self._graph = (graph.identity, graph.revision)


def _as_indices(given: Any, name: str, size: int) -> Ints:
    indices = np.asarray(given)
    is_whole = indices.dtype.kind in "iu" or not indices.size
    if indices.shape != (size,) or not is_whole or not ((0 <= indices) & (indices < size)).all():
        raise ModelError(f"{name} must be {size} integers from 0 to {size - 1}")
    return indices.astype(np.int64)


class Stepper:
    """Solves one graph again and again, each time from the last primal-dual point.

    Between steps, write new fixed values into `Graph.values`, or change windows and bounds. The
    method is local and gives up early: get the first point from `Solver.attempt`, and turn to
    that whenever a step fails. The graph is left as it was.

    Parameters
    ----------
    graph : Graph
        The problem. Its values are the start until `load` gives another.
    solver : Solver
        Gives the tolerance, the iteration limit and the kind of derivatives.
    gauss_newton : bool, optional
        Whether each step begins with the cost's Gauss-Newton Hessian in place of the Lagrangian's.
        By default it does if the graph has a least-squares edge.
    """

    def __init__(self, graph: Graph, solver: Solver, *, gauss_newton: bool | None = None) -> None:
        self.graph, self._gauss_newton = graph, gauss_newton
        with graph.lock:
            self._workspace = Workspace(graph, solver.exact, solver.differences, solver.derivatives)
            it = self._iterate = Iterate()
            it.s, it.q, it.limits = self._workspace.scaled, Subproblem(), Limits()
            it.q.f, it.q.clock, it.no_map = Factor(), it.s.clock, IndexMap()
            it.tolerance, it.frame = solver.tolerance, frame.address
            it.binder, it.deadline = Binder(), math.inf
            it.s.tolerance = solver.tolerance
            it.max_iterations = min(solver.max_iterations, _MOST_ITERATIONS)
            advance.address  # noqa: B018
            self._status, self._seconds = STALLED, 0.0
            self._allocations = self._layouts = -1
            self._limit: int | None = None
            self._graph = (graph.identity, graph.revision)
            self.load(Start(graph.values))

    @property
    def iterate(self) -> Iterate:
        """The memory of the compiled step. Its address never changes."""
        return self._iterate

    @property
    def workspace(self) -> Workspace:
        """The graph's program and its scaled form."""
        return self._workspace

    @property
    def entry(self) -> int:
        """The address of the compiled step, which takes `iterate` and a task."""
        return advance.address

    @property
    def values(self) -> Array:
        """The last point, like `Solution.values`. The next step overwrites it."""
        return self._iterate.s.values

    @property
    def multipliers(self) -> Array:
        """The last multipliers, like those of a `Solution`. The next step overwrites them."""
        return self._iterate.s.multipliers

    @property
    def bound_multipliers(self) -> Array:
        """The same for the bounds."""
        return self._iterate.s.bound_multipliers

    @property
    def cost(self) -> float:
        """The cost after the last step; NaN if it failed."""
        return self._iterate.s.cost

    @property
    def iterations(self) -> int:
        """The number of subproblems that the last step solved."""
        return self._iterate.iterations

    def load(self, start: Start | Solution) -> None:
        """Take a point, with its multipliers if it has any. The next step scales afresh."""
        with self.graph.lock:
            self.follow()
            self._workspace.load(start)
            self._iterate.s.cost_weight = 0.0

    def step(
        self, shift: Shift | None = None, iterations: int | None = None, deadline: float = math.inf
    ) -> str:
        """Shift the last point, take the graph's fixed values, solve and check.

        Parameters
        ----------
        shift : Shift, optional
            By default the point stays where it is, which suits a shrinking window.
        iterations : int, optional
            Stop after so many linearisations.
        deadline : float
            A reading of `time.perf_counter` at which to stop.

        Returns
        -------
        str
            "converged" if the point has passed the check that all solvers share. "unfinished"
            and "time_limit" leave the last iterate, which is within its bounds. "stalled",
            "infeasible" and "invalid_number" leave the shifted start; they say only that this
            method has failed.
        """
        it, program = self._iterate, self._workspace.program
        with self.graph.lock:
            started = time.perf_counter()
            program.refresh()
            if self._layouts != program.layouts:
                self._follow_program()
            if shift is not None and shift._graph != self._graph:
                raise ModelError("shift was made for another graph, or before this one changed")
            if iterations is not self._limit:
                limit = 0 if iterations is None else as_count(iterations, "iterations", 1, 2**31)
                it.fixed_iterations, self._limit = limit, iterations
            it.deadline = deadline
            self._status = STALLED
            status = self._run(0 if shift is None else shift._map.address)
            while status in _WITH_RESULT and not self._workspace.python_check.passes():
                self.follow()
                status = self._run(0)
            self._status = status
            self._seconds = time.perf_counter() - started
        return STATUSES[self._status]

    def _run(self, task: int) -> int:
        it = self._iterate
        if not self._workspace.program.calls_python:
            status = advance(it, task)
            while status == RUNNING:
                status = advance(it, RESUME)
            return status
        with self._workspace.guard():
            status = advance(it, task)
            while status == RUNNING and not interrupted():
                status = advance(it, RESUME)
        return status

    def start(self) -> Start:
        """Return a copy of the last point, for another solver."""
        return Start(*self._workspace.result())

    def solution(self) -> Solution:
        """Return the result of the last step."""
        return self._solution(self._status)

    def _solution(self, status: int) -> Solution:
        s, workspace = self._iterate.s, self._workspace
        return Solution(
            STATUSES[status],
            "realtime",
            s.cost,
            self._iterate.iterations,
            s.violation,
            s.infeasibility,
            s.stationarity,
            s.complementarity,
            *workspace.result(),
            self._seconds,
            s.seconds,
            self._graph,
            detail=workspace.explain_failure() if status == INVALID and s.failures else "",
        )

    def follow(self) -> None:
        """Follow changes of the graph, analysing its pattern again if need be."""
        self._workspace.program.refresh()
        self._follow_program()

    def _follow_program(self) -> None:
        graph, program, factor = self.graph, self._workspace.program, self._iterate.q.f
        if self._allocations != program.allocations:
            self._carry_point_over()
            self._allocate()
        if not bind(factor):
            size, rows = map(len, graph.births)
            reserve(factor, program.arrays, size + rows)
            analyse(factor, size, rows)
            bind(factor)
        self._describe_factor()
        self._allocations, self._layouts = program.allocations, program.layouts

    def _describe_factor(self) -> None:
        """Let compiled code bind the factor, as `bind` has just done."""
        binder, factor = self._iterate.binder, self._iterate.q.f
        self._iterate.reshaped, binder.lay_out = 0, lay_out.address
        if not factor.wide:
            binder.bind = narrow.link.address
            return
        binder.bind, binder.values = fronts.lay_out.address, len(factor.values) - SLACK
        for name in ("spare", "stack", "scratch"):
            setattr(binder, name, len(getattr(factor.fronts, name)) - SLACK)

    def _carry_point_over(self) -> None:
        """Refresh the workspace, which replaces its flat arrays."""
        workspace, s = self._workspace, self._iterate.s
        if self._allocations < 0:
            workspace.refresh()
        elif self._graph[1] == self.graph.revision:
            arrays = s.values, s.multipliers, s.bound_multipliers
            workspace.refresh()
            s.values, s.multipliers, s.bound_multipliers = arrays
        else:
            start = self._solution(CONVERGED).start_for(self.graph)
            workspace.refresh()
            workspace.load(start)

    def _allocate(self) -> None:
        graph, it, program = self.graph, self._iterate, self._workspace.program
        size, rows = map(len, graph.births)
        it.component_unit, it.row_weight, it.rows = np.zeros(size), np.zeros(rows), rows
        it.reserve(size, "start_values start_bound_multipliers")
        it.reserve(rows, "start_multipliers penalty")
        it.reserve(size + rows, "origin change")
        it.q.reserve(size, "low high")
        it.q.reserve(size + rows, "dual residual slack_of side step new_dual right solution")
        it.limits.reserve(size + rows, "error")
        it.limits.reserve(
            2 * size + rows, "node sign room slack price miss excess slack_change price_change"
        )
        reserve(it.q.f, program.arrays, size + rows)
        chosen = self._gauss_newton
        it.gauss_newton = program.has_least_squares if chosen is None else chosen
        it.has_jacobians = program.has_jacobians
        it.slice = 0.0 if program.calls_python else _SLICE
        self._graph = (graph.identity, graph.revision)
