"""The graphs of one problem and of its variants, and what has been learned about its model."""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from ...solvers import Auto, InteriorPoint, Ipopt, Solver
from ...solvers.ipopt.backend import is_available
from ..problem.horizon import Horizon
from ..problem.layout import MULTIPLIERS
from ..problem.problem import Ends, Problem
from ..problem.result import AttemptReport, Result
from ..problem.trajectory import Path
from .accuracy import is_stiff_at_ends
from .attempts import Attempt, Variant, described, implicit_twin, on_grid
from .conserved import Conserved
from .judge import judged
from .line import straight_line
from .solving import program_of, solves

_MOST_GRAPHS = 64
# An evaluation through Python takes this many times as long.
_PYTHON_FACTOR = 100


def without_second_solver(solver: Solver) -> Solver:
    """Take IPOPT out of "auto", for code that expects failures and has better remedies."""
    if isinstance(solver, Auto):
        return InteriorPoint(**{f.name: getattr(solver, f.name) for f in fields(solver)})
    return solver


class Planner:
    """Carries out attempts on one problem, for open-loop solves, searches and fallbacks alike.

    With a `capacity`, the first phase can take up to so many steps on one graph.

    Attributes
    ----------
    solver : Solver
        The user's, but for the second solver of "auto".
    conserved : Conserved
        The quantities that the dynamics seem to conserve.
    stiff_result : Result or None
        A result for which Radau had to stand in for RK4. Later solves then begin with Radau.
    seconds_per_solve : float
        How long the last attempts took, which tells whether threads pay.
    """

    def __init__(self, problem: Problem, solver: Solver, capacity: int | None = None) -> None:
        self.problem, self.solver = problem, without_second_solver(solver)
        self.conserved = Conserved(problem)
        self.stiff_result: Result | None = None
        self.seconds_per_solve = 0.0
        self._given_solver, self._capacity = solver, capacity or problem.counts[0]
        self._horizons: dict[Any, Horizon] = {}
        self._work: dict[bool, tuple[float, bool]] = {}
        self._version: Any = None

    @cached_property
    def second_solver(self) -> Solver | None:
        """The solver to which "auto" hands over."""
        if not (isinstance(self._given_solver, Auto) and is_available()):
            return None
        return Ipopt(**{f.name: getattr(self.solver, f.name) for f in fields(Solver)})

    @cached_property
    def twin(self) -> Problem | None:
        """The problem with Radau in place of RK4, unless the user has named the integrator."""
        return implicit_twin(self.problem)

    def follow_model(self) -> None:
        """Drop what was derived from the model if its params, or what it reads, have changed."""
        version = [phase.plant.version for phase in self.problem.phases]
        if version == self._version:
            return
        self._version = version
        self.conserved = Conserved(self.problem)
        self._work.clear()
        if self.stiff_result and not is_stiff_at_ends(self.stiff_result, self.problem.phases):
            self.stiff_result = None

    def problem_for(self, variant: Variant) -> Problem:
        """Return the problem with a variant's integrator."""
        return (self.twin or self.problem) if variant.implicit else self.problem

    def horizon(self, variant: Variant, guess: Path, ends: Ends, thread: int = 0) -> Horizon:
        """Return the graph of a variant, on the grid of a guess.

        Each choice of free ends has its own, so that earlier calls cannot affect a later one.
        """
        counts = tuple([len(leg.steps) for leg in guess])
        # A first phase shrinks in place, unless edges have to follow a start that is not given.
        shrinks = variant.grid == "steps" and not np.isnan(ends.start).any()
        shrinks = shrinks and counts[0] <= self._capacity
        if shrinks:
            counts = (self._capacity, *counts[1:])
        key = (variant.implicit, variant.grid, counts, ends.key(), thread)
        if (horizon := self._horizons.get(key)) is None:
            if len(self._horizons) > _MOST_GRAPHS:
                self._horizons.clear()
            problem = on_grid(self.problem_for(variant), variant, counts)
            horizon = Horizon(problem, guess, ends, self._capacity if shrinks else None)
            self._horizons[key] = horizon
        horizon.fit(guess)
        return horizon

    def carry_out(
        self, attempt: Attempt, ends: Ends, deadline: float, thread: int = 0
    ) -> tuple[Result, list[AttemptReport]]:
        """Return the judged result of an attempt, and a report on each of its solves."""
        variant, solver = attempt.variant, attempt.solver or self.solver
        horizon = self.horizon(variant, attempt.guess, ends, thread)
        *earlier, (name, result) = solves(horizon, solver, attempt, ends, deadline)
        # A coarse grid only ranks the optima. What comes of it is judged on the stated one.
        if variant.grid != "coarse":
            result = judged(result, horizon, solver, self.conserved)
        reports = [_report(name, variant, found) for name, found in (*earlier, (name, result))]
        for _, found in earlier:
            result = result.charged_with(found)
        return result, reports

    def stage_work(self, implicit: bool, ends: Ends) -> float:
        """Estimate the work of one stage in one iteration, in units of about 20 ns."""
        return self._measured(implicit, ends)[0]

    def calls_python(self, ends: Ends) -> bool:
        """Tell whether a function of the problem is not compiled."""
        return self._measured(False, ends)[1]

    def _measured(self, implicit: bool, ends: Ends) -> tuple[float, bool]:
        if implicit not in self._work:
            variant = Variant(implicit)
            line = straight_line(self.problem, ends, self.problem.counts, 1.0)
            horizon = self.horizon(variant, line, ends)
            is_slow = program_of(horizon, self.solver).calls_python
            work = _stage_work(horizon) * (_PYTHON_FACTOR if is_slow else 1)
            self._work[implicit] = work, is_slow
        return self._work[implicit]


def _report(name: str, variant: Variant, result: Result) -> AttemptReport:
    solution = result.solution
    outcome = solution.solver, solution.status, solution.iterations, result.cost
    return AttemptReport(name, described(variant), result.N, *outcome)


def _stage_work(horizon: Horizon) -> float:
    """Add up the factor, the derivatives, and the other rows."""
    phase, series = horizon.legs[0].phase, horizon.layouts[0].series
    n, m, defects = phase.plant.n_states, phase.plant.n_inputs, series["dynamics"].width
    routine = phase.dynamics.routine(phase.arguments(np.zeros(n), phase.resting_input))
    operations = len(routine.tape.nodes) if routine.tape else 1000
    rows = sum(s.width for s in series.values() if s.flat == MULTIPLIERS and s.surplus is not None)
    return (defects + m + 2) ** 2 + 15 + operations * (n + m) / 12 + 10 * (rows - defects)
