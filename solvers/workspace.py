"""The memory in which solvers work on one graph."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from ..hypergraph import Graph, ModelError, Program
from ..hypergraph.agreement import PythonCheck
from ..hypergraph.arguments import Array
from ..hypergraph.assembly.evaluation import CURVATURES, evaluate
from ..hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON, GAUSS_NEWTON_COST_ONLY
from ..hypergraph.kernels.interrupts import interruptible
from .clock import Clock
from .frame import BEGIN, BEGIN_AGAIN, FINISH, frame
from .scaled import Scaled, evaluate_scaled
from .solution import Solution, Start

# A fit of so many components gets code for its residuals' second derivatives only once it needs it.
_LARGE = 5000


class Workspace:
    """A graph's program and its scaled form, kept between solves so that none allocates anew.

    A backend starts from `scaled.y`, `scaled.lam` and `scaled.z` and leaves its result there.
    It may keep memory of its own in `kept`, but no iterate.
    """

    def __init__(self, graph: Graph, exact: bool, differences: str, derivatives: str) -> None:
        self.program = Program(graph, exact=exact, differences=differences, derivatives=derivatives)
        self.scaled = Scaled()
        self.scaled.p, self.scaled.clock = self.program.arrays, Clock()
        self.scaled.evaluator = evaluate.address
        self.python_check = PythonCheck(self.program)
        # Compile now, before any clock has started.
        frame.address  # noqa: B018
        self.kept: dict[str, Any] = {}
        # The limit on the analysis of the sparsity, and the time that it has taken in this solve.
        self.time_limit, self.analysis_time = math.inf, 0.0
        self._allocations = -1
        self._has_jacobians, self._curvature = False, GAUSS_NEWTON

    @staticmethod
    def of(graph: Graph, exact: bool, differences: str, derivatives: str = "auto") -> Workspace:
        """Return the graph's workspace for these settings, brought up to date."""
        key = (Workspace, exact, differences, derivatives)
        if key not in graph.workspaces:
            graph.workspaces[key] = Workspace(graph, exact, differences, derivatives)
        workspace = graph.workspaces[key]
        workspace.refresh()
        return workspace

    def refresh(self) -> None:
        """Follow changes of the graph."""
        program, s = self.program, self.scaled
        program.compile(CURVATURES, self._curvature)
        if self._allocations != program.allocations:
            size, rows = map(len, program.graph.births)
            s.reserve(size, "failed_x centre unit low high y z terms own_size")
            s.reserve(rows, "weight is_constant constant row_size row_value lam")
            s.reserve(max(size, rows), "residual")
            s.graph_values = program.graph.values
            s.values, s.bound_multipliers, s.multipliers = map(np.zeros, (size, size, rows))
            self._describe_cost()
            self._has_jacobians, self._allocations = program.has_jacobians, program.allocations
            is_large_fit = s.only_squares and size >= _LARGE and program.derivatives == "auto"
            self._curvature = GAUSS_NEWTON if is_large_fit else FULL_CURVATURE
            program.compile(CURVATURES, self._curvature)

    def _describe_cost(self) -> None:
        program, s = self.program, self.scaled
        kinds = {batch.edge_type.kind for batch in program._parts if not batch.is_constraint}
        s.cost_order = 1 + program.has_curved_cost
        s.only_squares = kinds == {"least_squares"} and program.has_curved_cost
        s.curved_residuals = bool(program.has_curved_residuals)
        s.approximation = GAUSS_NEWTON if s.curved_residuals else FULL_CURVATURE
        if s.only_squares:
            s.approximation = GAUSS_NEWTON_COST_ONLY

    def guard(self) -> contextlib.AbstractContextManager[None]:
        """Return the context in which compiled code may evaluate the edges."""
        return interruptible(self.program.calls_python)

    def load(self, start: Start | Solution | None, multipliers: bool = True) -> bool:
        """Take the start point, and tell whether it comes with multipliers."""
        s = self.scaled
        if not isinstance(start, Start):
            start = self._as_start(start)
        values, rows, bounds = start if multipliers else (start.values, None, None)
        _fill(s.values, values, "values")
        _fill(s.multipliers, rows, "multipliers")
        _fill(s.bound_multipliers, bounds, "bound_multipliers")
        return rows is not None

    def _as_start(self, start: Solution | None) -> Start:
        if isinstance(start, Solution):
            return start.start_for(self.program.graph)
        if start is not None:
            raise ModelError(f"start must be a Solution or a Start, not {start!r}")
        return Start(self.scaled.graph_values)

    def result(self) -> tuple[Array, Array, Array]:
        """Return copies of the values and of both kinds of multipliers, as `finish` left them."""
        s = self.scaled
        return s.values.copy(), s.multipliers.copy(), s.bound_multipliers.copy()

    def save(self) -> tuple[Any, ...]:
        """Return the result with its cost and residuals, for `restore`."""
        s = self.scaled
        return (
            self.result(),
            s.cost,
            s.violation,
            s.infeasibility,
            s.stationarity,
            s.complementarity,
        )

    def restore(self, saved: tuple[Any, ...]) -> None:
        """Make an earlier result the present one."""
        s = self.scaled
        arrays, s.cost, s.violation, s.infeasibility, s.stationarity, s.complementarity = saved
        s.values[:], s.multipliers[:], s.bound_multipliers[:] = arrays
        s.p.point[: s.p.size] = s.values[: s.p.size]

    def begin(self, again: bool) -> int:
        """Scale the problem at the start point, or again at the last result."""
        return self._frame(BEGIN_AGAIN if again else BEGIN)

    def evaluate(self, order: int) -> bool:
        """Evaluate at `scaled.y`, inside `guard`, and tell whether all is finite."""
        return bool(evaluate_scaled(self.scaled, order))

    def has_run_away(self) -> bool:
        """Tell whether the point and the cost are a billion units from where they began."""
        p = self.program.arrays
        with self.guard():
            return np.abs(self.scaled.y[: p.n]).max() > 1e9 and self.evaluate(1) and p.cost < -1e8

    def is_feasible_but_for_rounding(self) -> bool:
        """Judge the last evaluation's rows by the size of their own terms."""
        p, size = self.program.arrays, self.program.arrays.jacobian_size
        terms = np.abs(p.jacobian[:size] * self.scaled.y[p.jacobian_column[:size]])
        rounding = 1e-9 * np.bincount(p.jacobian_row[:size], terms, minlength=p.m)
        rows = p.constraints[: p.m]
        return bool((np.where(p.is_inequality[: p.m], rows, np.abs(rows)) <= 1e-6 + rounding).all())

    def explain_failure(self) -> str:
        """Name the function that failed last, its edge and its input values."""
        p = self.program.arrays
        p.x[: p.n] = self.scaled.failed_x[: p.n]
        if self.program.evaluate(1):
            return "A function failed at a point where it now works, so it is not deterministic."
        return f"{self.program.explain_failure()}."

    def finish(self) -> int:
        """Store the result in the user's units and measure its residuals."""
        if not self._has_jacobians:
            return self._frame(FINISH)
        # A user's Jacobian may be wrong, so the check relies on differences alone.
        self.program.arrays.trust_jacobians = 0
        try:
            return self._frame(FINISH)
        finally:
            self.program.arrays.trust_jacobians = 1

    def _frame(self, task: int) -> int:
        if not self.program.calls_python:
            return frame(self.scaled, task)
        with self.guard():
            return frame(self.scaled, task)


def _fill(into: Array, given: Array | None, name: str) -> None:
    if given is None:
        into.fill(0.0)
    elif getattr(given, "shape", None) == into.shape:
        into[:] = given
    else:
        raise ModelError(f"start.{name} must have the shape {into.shape}")
