"""Run the attempts of a strategy, on threads, within one budget of work.

Work is counted in iterations and never in seconds, and no result depends on which thread finds
it. So a solve is reproducible.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from ...solvers import Ipopt, Solver
from ..cores import usable_cores
from ..problem.plan import SearchReport
from ..problem.problem import Ends
from ..problem.result import AttemptReport, Result
from .attempts import AS_STATED, Attempt, Attempts, Variant
from .planner import Planner

# The allowance of one search at an effort of 1: about 3 s of one core, in units of 20 ns.
_ALLOWANCE = 1.5e8
# A whole solve may take so many allowances, with all of its fallbacks.
_BUDGET = 2.5
# A problem that runs through Python gets this share of the effort.
_PYTHON_EFFORT = 0.25
# What a solve does besides its iterations costs as much as so many of them.
_OVERHEAD = 5
# An iteration of IPOPT costs as much as so many of ours, on the problems that are left to it.
_IPOPT_FACTOR = 30
# A thread pays once a solve takes much longer than the Python around it.
_WORTH_A_THREAD = 1.5e-3

Strategy = Callable[["Race", Variant], Attempts]
_Outcome = tuple[Result, list[AttemptReport]]

_threads = SimpleNamespace(most=8)
_cores = functools.cache(usable_cores)


def limit_threads(most: int) -> None:
    """Cap the threads of all races in this process, as a worker of a pool should."""
    _threads.most = most


class Race:
    """The attempts of one strategy for one set of ends. A deadline pauses it.

    Attributes
    ----------
    reports : list of AttemptReport
        Every solve so far, in order.
    best, best_as_stated : Result or None
        The cheapest result that has converged: on any grid, and as judged.
    latest : Result or None
        The result that came in last, which may be one that a deadline cut short.
    search : SearchReport or None
        What the last search has said of its starts.
    doubt : str
        What is wrong with the integrator of the result, if it could not be exchanged.
    """

    def __init__(
        self,
        planner: Planner,
        ends: Ends,
        strategy: Strategy,
        effort: float = 1.0,
        variant: Variant = AS_STATED,
    ) -> None:
        planner.follow_model()
        self.planner, self.ends, self._effort = planner, ends, effort
        self.reports: list[AttemptReport] = []
        self.best: Result | None = None
        self.best_as_stated: Result | None = None
        self.latest: Result | None = None
        self.search: SearchReport | None = None
        self.doubt = ""
        self._attempts = strategy(self, variant)
        self._batch: list[Attempt] | None = None
        self._results: dict[int, Result] = {}
        # Iterations on one stage, without and with Radau.
        self._iterations = [0, 0]

    def finish(self) -> Result:
        """Return the strategy's result."""
        result = self.run()
        assert result is not None
        return result

    def run(self, deadline: float = math.inf, batches: float = math.inf) -> Result | None:
        """Return the strategy's result, or None if the deadline or so many batches pass before."""
        with np.errstate(all="ignore"):
            try:
                if self._batch is None:
                    self._batch = next(self._attempts)
                while batches > 0 and self._finish_batch(deadline):
                    results = [self._results.pop(k) for k in range(len(self._batch))]
                    self._batch = self._attempts.send(results)
                    batches -= 1
            except StopIteration as end:
                return end.value
        return None

    @property
    def effort(self) -> float:
        """The multiple of the usual work that this race may do."""
        return self._effort * (_PYTHON_EFFORT if self.planner.calls_python(self.ends) else 1)

    @property
    def spent(self) -> float:
        """The work so far, in allowances."""
        pairs = zip((False, True), self._iterations, strict=True)
        return sum(count / self._iterations_per_allowance(kind) for kind, count in pairs if count)

    @property
    def is_spent(self) -> bool:
        """Whether the budget of the whole solve is used up."""
        return self.spent >= _BUDGET

    def _iterations_per_allowance(self, implicit: bool) -> float:
        return _ALLOWANCE * self.effort / self.planner.stage_work(implicit, self.ends)

    def limited(
        self, solver: Solver, variant: Variant, stages: int, share: float, least: int
    ) -> Solver:
        """Limit a solver to a share of an allowance, or what is left, on so many stages.

        It keeps at least `least` iterations, without which it could not succeed.
        """
        work = min(share, _BUDGET - self.spent) * self._iterations_per_allowance(variant.implicit)
        iterations = max(int(work / (stages * _cost_of_iteration(solver))), least)
        if iterations >= solver.max_iterations:
            return solver
        return replace(solver, max_iterations=iterations)

    def _finish_batch(self, deadline: float) -> bool:
        """Carry out the attempts that have no result yet, and tell whether all have one now."""
        batch = self._batch or []
        pending = [k for k in range(len(batch)) if k not in self._results]
        if len(pending) == 1 and deadline == math.inf:
            attempt = batch[pending[0]]
            outcomes = {pending[0]: self.planner.carry_out(attempt, self._ends(attempt), deadline)}
        else:
            outcomes = self._on_threads({k: batch[k] for k in pending}, deadline)
        for k, (result, reports) in outcomes.items():
            self._record(batch[k], result, reports)
            if result.status == "time_limit" and time.perf_counter() >= deadline:
                batch[k] = _resumed(batch[k], result, self.planner.solver)
            else:
                self._results[k] = result
        return len(self._results) == len(batch)

    def _ends(self, attempt: Attempt) -> Ends:
        ends = attempt.ends or self.ends
        return self.planner.conserved.relaxed(ends) if attempt.variant.relaxed else ends

    def _record(self, attempt: Attempt, result: Result, reports: list[AttemptReport]) -> None:
        self.reports += reports
        self.latest = result
        iterations = result.solution.iterations + _OVERHEAD
        factor = _cost_of_iteration(attempt.solver or self.planner.solver)
        self._iterations[attempt.variant.implicit] += iterations * factor * result.N
        if result.converged:
            self.best = _cheaper(self.best, result)
            if attempt.variant.grid != "coarse":
                self.best_as_stated = _cheaper(self.best_as_stated, result)

    def _on_threads(self, attempts: dict[int, Attempt], deadline: float) -> dict[int, _Outcome]:
        planner, outcomes, stopped = self.planner, {}, False
        queue = iter([(k, attempt, self._ends(attempt)) for k, attempt in attempts.items()])

        def work(thread: int) -> None:
            with np.errstate(all="ignore"):
                for k, attempt, ends in queue:
                    if stopped or time.perf_counter() >= deadline:
                        break
                    outcomes[k] = planner.carry_out(attempt, ends, deadline, thread)

        pays = planner.seconds_per_solve > _WORTH_A_THREAD and not planner.calls_python(self.ends)
        # IPOPT holds the interpreter's lock.
        pays = pays and not any(isinstance(a.solver, Ipopt) for a in attempts.values())
        others = min(_threads.most, _cores(), len(attempts)) - 1 if pays else 0
        with ThreadPoolExecutor(max(others, 1)) as pool:
            futures = [pool.submit(work, thread + 1) for thread in range(others)]
            try:
                work(0)
            except BaseException:
                stopped = True
                raise
            for future in futures:
                future.result()
        if outcomes:
            seconds = sum(result.solution.total_time for result, _ in outcomes.values())
            planner.seconds_per_solve = seconds / len(outcomes)
        return dict(sorted(outcomes.items()))


def _cheaper(best: Result | None, result: Result) -> Result:
    return result if best is None or result.cost < best.cost else best


def _cost_of_iteration(solver: Solver) -> int:
    return _IPOPT_FACTOR if isinstance(solver, Ipopt) else 1


def _resumed(attempt: Attempt, result: Result, default: Solver) -> Attempt:
    """Return the rest of an attempt that a deadline has cut short."""
    solver = attempt.solver or default
    # Each part counts as an iteration at least, so that even the shortest deadlines end it.
    left = max(solver.max_iterations - max(result.solution.iterations, 1), 0)
    guess = result.path() if result.solution.iterations and result.tf > 0 else attempt.guess
    return attempt._replace(guess=guess, solver=replace(solver, max_iterations=left))
