"""What the compiled step leaves to Python: a user's solver, rule for N, grid and signals."""

from __future__ import annotations

import weakref
from dataclasses import replace
from typing import Any

from ...hypergraph.arguments import as_count
from ...hypergraph.kernels.interrupts import interrupted, interruptible
from ...solvers import Start
from ...solvers.realtime.state import STALLED, STATUSES
from ..planning.planner import without_second_solver
from ..problem.grids import shares
from ..step import state
from ..step.binding import Binding
from ..step.entry import step


class Host:
    """Runs a binding's step, and answers its requests."""

    def __init__(self, binding: Binding, adaptation: Any) -> None:
        self._binding, self._control, self._adaptation = binding, binding.control, adaptation
        solver = without_second_solver(binding.solver)
        self._solver = replace(solver, max_iterations=self._control.most_iterations)
        self._error: BaseException | None = None
        settings = self._control.settings
        self.calls_python = bool(
            binding.program.calls_python
            or settings.has_own_solver
            or settings.rule == state.OWN_RULE
            or any(leg.has_own_grid for leg in binding.legs)
        )
        answer = weakref.WeakMethod(self._answer)
        binding.attach_host(lambda *request: answer()(*request))  # type: ignore[misc]

    def run(self, task: int) -> int:
        """Run the step, and raise what a request has raised."""
        c = self._control
        if self.calls_python or c.settings.has_signals:
            with interruptible():
                outcome = step(c, task)
        else:
            outcome = step(c, task)
        self.raise_any()
        return outcome

    def raise_any(self) -> None:
        """Raise what a request of the last step has raised."""
        if self._control.is_aborted:
            error, self._error, self._control.is_aborted = self._error, None, False
            raise error or KeyboardInterrupt

    def _answer(self, request: int, number: int) -> int:
        try:
            if not (self._control.is_aborted or interrupted()):
                return self._ANSWERS[request](self, number)
        except BaseException as error:
            self._error = error
        self._control.is_aborted = True
        return STALLED if request == state.SOLVE else number

    def _solve(self, warm: int) -> int:
        c, graph = self._control, self._binding.graph
        graph.switched()
        flats = c.values, c.multipliers, c.bound_multipliers
        start = Start(*(flat.copy() for flat in flats[: 3 if warm else 1]))
        found = self._solver.attempt(graph, start, c.deadline)
        c.values[:], c.multipliers[:] = found.values, found.multipliers
        c.bound_multipliers[:] = found.bound_multipliers
        for name in ("cost", "violation", "infeasibility", "stationarity", "complementarity"):
            setattr(c.s, name, getattr(found, name))
        c.s.seconds, c.s.cost_weight = found.derivative_time, 0.0
        c.iterations += found.iterations
        return STATUSES.index(found.status) if found.status in STATUSES else STALLED

    def _enlarge(self, _: int) -> int:
        self._binding.graph.switched()
        self._binding.stepper.follow()
        return 1

    def _next_N(self, N: int) -> int:
        name = f"the result of {type(self._adaptation).__name__}.next_N"
        wanted = self._adaptation.next_N(N, self._control.asked_dt)
        return as_count(wanted, name, -(2**62), 2**62)

    def _grid(self, N: int) -> int:
        k = self._control.asked_phase
        leg = self._binding.legs[k]
        leg.shares[:N], leg.shares_N = shares(self._binding.problem.phases[k].grid, N), N
        return 0

    def _signals(self, _: int) -> int:
        for k, signal, rows in self._binding.signals:
            leg = self._binding.legs[k]
            if leg.N > 0 and callable(signal.value):
                rows[-leg.N - 1 :] = signal._rows(self._control.given[leg.t - leg.N - 1 : leg.t])
        return 0

    _ANSWERS = {
        state.SOLVE: _solve,
        state.ENLARGE: _enlarge,
        state.NEXT_N: _next_N,
        state.GRID: _grid,
        state.SIGNALS: _signals,
    }
