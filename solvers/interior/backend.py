"""The Python side of the interior-point solver: memory, pauses and the log."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...hypergraph.kernels.interrupts import interrupted
from ..kkt.analysis import analyse, bind, reserve
from ..kkt.factor import Factor
from ..solver import Outcome, Request, Solver
from ..workspace import Workspace
from .loop import COLD, RESUME, WARM, advance
from .state import FILTER_SIZE, RUNNING, STATUSES, Filter, Iterate

# How long compiled code runs before Python gets a chance to see Ctrl-C.
_SLICE = 0.05
# A last step that needed a larger shift of the Hessian than this ended on negative curvature.
_DOWNWARD = 1e-2
_COLUMNS = ("iteration", "cost", "primal", "dual", "mu", "shift", "alpha", "restoring")
_RECORD = list(zip(_COLUMNS, (int, *[float] * 6, bool), strict=True))


class _Memory:
    """The iterate and the factor for one workspace, kept in step with its program."""

    def __init__(self, workspace: Workspace) -> None:
        it = self.iterate = Iterate()
        it.s, it.f, it.filter, it.restoration_filter = (
            workspace.scaled,
            Factor(),
            Filter(),
            Filter(),
        )
        for filter_ in (it.filter, it.restoration_filter):
            filter_.reserve(FILTER_SIZE, "theta phi")
        it.slice = _SLICE
        self.analyses = 0
        self._program = workspace.program
        self._allocations = self._layouts = -1

    def refresh(self) -> None:
        program, it = self._program, self.iterate
        if self._layouts == program.layouts:
            return
        if self._allocations != program.allocations:
            size, rows = self._sizes = tuple(map(len, program.graph.births))
            it.reserve(size + 3 * rows, "extra_row extra_sign gradient dual curvature step trial")
            it.s.reserve(size + 3 * rows, "y residual terms")
            it.reserve(2 * size + 3 * rows, "bound_variable bound_sign gap z step_z")
            it.reserve(rows, "c trial_c corrected_c")
            it.reserve(size + rows, "right solution anchor")
            reserve(it.f, program.arrays, size + rows)
            self._allocations = program.allocations
        if not bind(it.f):
            reserve(it.f, program.arrays, sum(self._sizes))
            analyse(it.f, *self._sizes)
            self.analyses += 1
            bind(it.f)
        self._layouts = program.layouts


def memory_of(workspace: Workspace) -> _Memory:
    """Return the solver's memory in a workspace, bound to the present layout."""
    if "interior" not in workspace.kept:
        advance.address  # noqa: B018
        workspace.kept["interior"] = _Memory(workspace)
    memory = workspace.kept["interior"]
    memory.refresh()
    return memory


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """Our own primal-dual interior-point solver, compiled from end to end.

    It takes the options of `Solver`, and this one.

    Parameters
    ----------
    log : bool
        Keep a record per iteration in `Solution.log`: the cost, the primal and dual errors, the
        barrier parameter, the shift of the Hessian, the step length and the phase.
    """

    name: ClassVar[str] = "interior"
    _feasibility_only: ClassVar[bool] = False

    log: bool = False

    def _prepare(self, workspace: Workspace) -> None:
        memory_of(workspace)

    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        it, warm = workspace.kept["interior"].iterate, request.warm
        # The iteration allows for noise itself, and only in the residuals that suffer from it.
        it.tolerance, it.feasibility_only = self.tolerance, self._feasibility_only
        it.max_iterations, it.deadline = request.iterations, request.deadline
        if self.log or self.verbose or workspace.program.calls_python:
            status, log = self._run_watched(workspace, it, WARM if warm else COLD)
        else:
            status, log = advance(it, WARM if warm else COLD), None
            while status == RUNNING:
                status = advance(it, RESUME)
        # Without an iteration, the Hessian has never been looked at.
        saddle = not warm and (it.shift > _DOWNWARD or not it.iterations)
        return Outcome(STATUSES[status], it.iterations, log, saddle and not self._feasibility_only)

    def _run_watched(self, workspace: Workspace, it: Iterate, task: int) -> tuple[int, Any]:
        """Come back after each iteration, to record it or to see an interrupt in a callback."""
        records: list[tuple[Any, ...]] = []
        status = RUNNING
        it.slice = 0.0
        try:
            with workspace.guard():
                while status == RUNNING and not interrupted():
                    status, task = advance(it, task), RESUME
                    if status != RUNNING or it.iterations > len(records):
                        records.append(self._record(it, len(records)))
        finally:
            it.slice = _SLICE
        return status, np.array(records, dtype=_RECORD).view(np.recarray) if self.log else None

    def _record(self, it: Iterate, number: int) -> tuple[Any, ...]:
        cost = math.nan if it.restoring else it.cost / it.s.cost_weight
        errors = (it.primal_error, it.dual_error, it.mu, it.shift, it.alpha)
        if self.verbose:
            if not number:
                print(f"{'iteration':>9}{'cost':>16}" + "".join(f"{c:>10}" for c in _COLUMNS[2:7]))
            shown = "restoring" if it.restoring else f"{cost:.8g}"
            print(f"{number:9}{shown:>16}" + "".join(f"{value:10.1e}" for value in errors))
        return (number, cost, *errors, bool(it.restoring))


@dataclass(frozen=True, kw_only=True)
class LeastViolation(InteriorPoint):
    """Runs restoration alone. If it ends infeasible, its multipliers show what is in conflict."""

    _feasibility_only: ClassVar[bool] = True
