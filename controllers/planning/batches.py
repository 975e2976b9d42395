"""Solve a search's guesses in batches, on threads, and count their work against a budget.

Work is counted in iterations and never in seconds, and no result depends on which thread finds
it. So a search is reproducible.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...solvers import Solver
from ...solvers.workspace import Workspace
from ..cores import usable_cores
from ..problem.horizon import Horizon
from ..problem.layout import MULTIPLIERS
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path
from .planner import solve_from

# Iterations times the work of one, in units of about 20 ns on one core.
_BUDGET = 1.5e8
# The shares of it that one batch, and the last solve, may take.
_BATCH_SHARE, _FINAL_SHARE = 1 / 3, 0.1
# The last solve gets at least so many iterations, or the second number from a coarser optimum.
_LEAST_FINAL_ITERATIONS, _LEAST_IF_PROMISING = 30, 500
# What a solve does besides its iterations costs as much as so many of them.
_OVERHEAD = 5
# An evaluation through Python takes this many times as long.
_PYTHON_FACTOR = 100
# A thread pays once a solve takes much longer than the Python around it.
_WORTH_A_THREAD = 1.5e-3
_MOST_GRAPHS = 64

_threads = SimpleNamespace(most=8)
_cores = functools.cache(usable_cores)


def limit_threads(most: int) -> None:
    """Cap the threads of all searches in this process, as a worker of a pool should."""
    _threads.most = most


def calls_python(horizon: Horizon) -> bool:
    """Tell whether a function of the problem is not compiled."""
    phases = horizon.problem.phases
    return phases[0].shared(
        ("calls Python", *(phase.terms for phase in phases)),
        lambda: Workspace.of(horizon.graph, True, "accurate").program.calls_python,
    )


class Graphs:
    """A graph for each grid and thread, kept from one search to the next."""

    def __init__(self) -> None:
        self.seconds_per_solve = 0.0
        self._horizons: dict[Any, Horizon] = {}

    def horizon(self, problem: Problem, guess: Path, ends: Ends, thread: int) -> Horizon:
        """Return the graph for a guess's grid."""
        counts = tuple(len(leg.steps) for leg in guess)
        key = (counts, problem.counts, ends.key(), thread)
        if (horizon := self._horizons.get(key)) is None:
            if len(self._horizons) > _MOST_GRAPHS:
                self._horizons.clear()
            plain = problem.regridded(counts).mapped(_in_quickest_form)
            horizon = self._horizons[key] = Horizon(plain, guess, ends)
        return horizon


def _in_quickest_form(phase: Phase) -> Phase:
    return replace(
        phase, squared_time=False, grid="global" if phase.grid == "local" else phase.grid
    )


class Batches:
    """The solves of one search, for what is left of a `problem` on the real `horizon`.

    Attributes
    ----------
    cautious : bool
        Whether the solves take the cautious scales of `estimate_scales`.
    """

    def __init__(
        self,
        graphs: Graphs,
        horizon: Horizon,
        problem: Problem,
        ends: Ends,
        effort: float,
        deadline: float,
    ) -> None:
        self._graphs, self._problem, self._ends, self._deadline = graphs, problem, ends, deadline
        self._calls_python, self.cautious = calls_python(horizon), False
        stage_work = _stage_work(horizon) * (_PYTHON_FACTOR if self._calls_python else 1)
        # Both in iterations on one stage.
        self._budget, self._spent = _BUDGET * effort / stage_work, 0

    @property
    def share_spent(self) -> float:
        """The share of the budget that the solves so far have taken."""
        return self._spent / self._budget

    def bounded(self, solver: Solver, N: int, is_promising: bool) -> Solver:
        """Return the solver for the last solve. The limit binds the second one of "auto" too."""
        least = _LEAST_IF_PROMISING if is_promising else _LEAST_FINAL_ITERATIONS
        return _limited(solver, max(_FINAL_SHARE * self._budget / N, least))

    def solve(self, guesses: list[Path], solver: Solver, floors: Sequence[float]) -> list[Plan]:
        """Solve from each guess, with the `floors` of dt in turn, until the deadline."""
        if not guesses:
            return []
        stages = sum(len(leg.steps) for guess in guesses for leg in guess)
        affordable = _BATCH_SHARE * self._budget / stages
        solver = _limited(solver, max(affordable, solver.max_iterations // 3))
        plans = self._on_threads(guesses, solver, floors)
        self._spent += sum((plan.solution.iterations + _OVERHEAD) * plan.N for plan in plans)
        seconds = sum(plan.solution.total_time for plan in plans)
        self._graphs.seconds_per_solve = seconds / (len(plans) or 1)
        return plans

    def _on_threads(
        self, guesses: list[Path], solver: Solver, floors: Sequence[float]
    ) -> list[Plan]:
        plans: dict[int, Plan] = {}
        queue, ends, stop = iter(list(enumerate(guesses))), self._ends, False

        def solve_some(thread: int) -> None:
            with np.errstate(all="ignore"):
                for k, guess in queue:
                    if stop or time.perf_counter() > self._deadline:
                        break
                    horizon = self._graphs.horizon(self._problem, guess, ends, thread)
                    settings = self._deadline, floors[k % len(floors)], self.cautious
                    plans[k] = solve_from(horizon, solver, guess, ends, *settings)

        pays = self._graphs.seconds_per_solve > _WORTH_A_THREAD and not self._calls_python
        helpers = min(_threads.most, _cores(), len(guesses)) - 1 if pays else 0
        with ThreadPoolExecutor(max(helpers, 1)) as pool:
            futures = [pool.submit(solve_some, thread + 1) for thread in range(helpers)]
            try:
                solve_some(0)
            except BaseException:
                stop = True
                raise
            for future in futures:
                future.result()
        return [plans[k] for k in sorted(plans)]


def _limited(solver: Solver, iterations: float) -> Solver:
    is_more = iterations >= solver.max_iterations
    return solver if is_more else replace(solver, max_iterations=int(iterations))


def _stage_work(horizon: Horizon) -> float:
    """Estimate the work of one stage in one iteration: factor, derivatives, and other rows."""
    phase, series = horizon.legs[0].phase, horizon.layouts[0].series
    n, m, defects = phase.plant.n_states, phase.plant.n_inputs, series["dynamics"].width
    routine = phase.dynamics.routine(phase.arguments(np.zeros(n), phase.resting_input))
    operations = len(routine.tape.nodes) if routine.tape else 1000
    rows = sum(s.width for s in series.values() if s.flat == MULTIPLIERS and s.surplus is not None)
    return (defects + m + 2) ** 2 + 15 + operations * (n + m) / 12 + 10 * (rows - defects)
