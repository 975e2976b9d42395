"""The Python side of the interior-point iteration: memory, pauses and the log."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...hypergraph.assembly.structs import FULL_CURVATURE
from ...hypergraph.kernels.interrupts import interrupted
from ...hypergraph.ordering.stopwatch import Stopwatch
from ..kkt.analysis import analyse, bind, reserve
from ..kkt.factor import Factor
from ..request import Linearise, Outcome, Request
from ..workspace import Workspace
from .loop import advance
from .start import COLD, PROBE, RESUME, WARM
from .state import FILTER_SIZE, RUNNING, STATUSES, Filter, Iterate

# How long compiled code runs before Python gets a chance to see Ctrl-C.
_SLICE = 0.05
_COLUMNS = ("iteration", "cost", "primal", "dual", "mu", "shift", "alpha", "restoring")
_RECORD = list(zip(_COLUMNS, (int, *[float] * 6, bool), strict=True))


def _new_iterate(workspace: Workspace, factor: Factor) -> Iterate:
    it = Iterate()
    it.s, it.f, it.slice = workspace.scaled, factor, _SLICE
    it.filter, it.restoration_filter = Filter(), Filter()
    for filter_ in (it.filter, it.restoration_filter):
        filter_.reserve(FILTER_SIZE, "theta phi")
    return it


def _reserve(it: Iterate, size: int, rows: int) -> None:
    it.reserve(size + 3 * rows, "extra_row extra_sign gradient dual curvature step trial")
    it.s.reserve(size + 3 * rows, "y residual terms")
    it.reserve(2 * size + 3 * rows, "bound_variable bound_sign gap z step_z")
    it.reserve(rows, "c trial_c corrected_c")
    it.reserve(size + rows, "right solution anchor")


def interior_iterate(workspace: Workspace, factor: Factor) -> Iterate:
    """Return memory for compiled callers, whose layouts are parts of the present one."""
    it = _new_iterate(workspace, factor)
    _reserve(it, workspace.program.arrays.n, workspace.program.arrays.m)
    return it


class Driver:
    """The iterate and the factor for one workspace, kept in step with its program."""

    def __init__(self, workspace: Workspace) -> None:
        advance.address  # noqa: B018
        self.iterate = _new_iterate(workspace, Factor())
        self.analyses = 0
        self._program = workspace.program
        self._allocations = self._layouts = -1

    @staticmethod
    def of(workspace: Workspace) -> Driver:
        """Return the driver that a workspace keeps."""
        if "interior" not in workspace.kept:
            workspace.kept["interior"] = Driver(workspace)
        return workspace.kept["interior"]

    def refresh(self, workspace: Workspace, linearise: Linearise | None = None) -> None:
        """Bind the factor to the present layout, unless its analysis runs out of time."""
        program, it = self._program, self.iterate
        if self._layouts == program.layouts:
            return
        if self._allocations != program.allocations:
            size, rows = map(len, program.graph.births)
            self._sizes = size, rows
            _reserve(it, size, rows)
            reserve(it.f, program.arrays, size + rows)
            self._allocations = program.allocations
        if not bind(it.f):
            reserve(it.f, program.arrays, sum(self._sizes))
            watch = Stopwatch(workspace.time_limit)
            self._layouts, finished = -1, analyse(it.f, *self._sizes, watch, linearise)
            workspace.analysis_time += watch.seconds
            if not finished:
                return
            self.analyses += 1
            bind(it.f)
        self._layouts = program.layouts

    def run(
        self, workspace: Workspace, request: Request, task: int, log: bool, verbose: bool
    ) -> Outcome:
        """Iterate from the workspace's scaled point."""
        if self._layouts < 0:
            return Outcome("time_limit", 0)
        it, records = self.iterate, None
        it.max_iterations, it.deadline = request.iterations, request.deadline
        if log or verbose or self._program.calls_python:
            status, records = self._run_watched(workspace, task, verbose)
        else:
            status = advance(it, task)
            while status == RUNNING:
                if it.curvature_wanted == FULL_CURVATURE:
                    self._program.write_code()
                status = advance(it, RESUME)
        kept = np.array(records, dtype=_RECORD).view(np.recarray) if log else None
        return Outcome(STATUSES[status], it.iterations, kept, it.saddle != 0, it.settled != 0)

    def _run_watched(self, workspace: Workspace, task: int, verbose: bool) -> tuple[int, Any]:
        """Come back after each iteration, to record it or to see an interrupt in a callback."""
        records: list[tuple[Any, ...]] = []
        it, status = self.iterate, RUNNING
        it.slice = 0.0
        try:
            with workspace.guard():
                while status == RUNNING and not interrupted():
                    status, task = advance(it, task), RESUME
                    if status != RUNNING or it.iterations > len(records):
                        records.append(_record(it, len(records), verbose))
        finally:
            it.slice = _SLICE
        return status, records


def _settle(workspace: Workspace, request: Request, task: int, verbose: bool) -> Outcome:
    driver = Driver.of(workspace)
    driver.refresh(workspace)
    driver.iterate.feasibility_only = False
    return driver.run(workspace, request, task, False, verbose)


def is_settled(workspace: Workspace) -> bool:
    """Tell whether the result that has just been checked is close to the optimum."""
    return _settle(workspace, Request(True, 0.0, 0, math.inf), PROBE, False).status == "converged"


def settle(workspace: Workspace, request: Request, verbose: bool) -> Outcome:
    """Go on from any backend's result, as a backend does."""
    return _settle(workspace, request, WARM if request.warm else COLD, verbose)


def _record(it: Iterate, number: int, verbose: bool) -> tuple[Any, ...]:
    cost = math.nan if it.restoring else it.cost / it.s.cost_weight
    errors = (it.primal_error, it.dual_error, it.mu, it.shift, it.alpha)
    if verbose:
        if not number:
            print(f"{'iteration':>9}{'cost':>16}" + "".join(f"{c:>10}" for c in _COLUMNS[2:7]))
        shown = "restoring" if it.restoring else f"{cost:.8g}"
        print(f"{number:9}{shown:>16}" + "".join(f"{value:10.1e}" for value in errors))
    return (number, cost, *errors, bool(it.restoring))
