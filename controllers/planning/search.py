"""A seeded multi-start that needs no guess.

It first solves from the straight line. Each round then solves from roll-outs and bent lines on a
coarse grid, and refines the best new optima. It ends once enough starts agree, or when its effort
is spent. Effort is counted in iterations and never in seconds, so the result is reproducible.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...solvers import InteriorPoint, Solver
from ...solvers.workspace import Workspace
from ..cores import usable_cores
from ..problem.horizon import Horizon
from ..problem.plan import Plan, SearchReport
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path
from ..progress import Progress
from .accuracy import FAR_OFF, integration_error
from .guess import regridded
from .planner import solve_from
from .starts import LANES, LIKELY, Starts

MAX_EFFORT = 1000

# Intervals per phase: for the starts, for those once that has failed, and to compare optima on.
_COARSE_N, _MEDIUM_N, _FINE_N = 20, 50, 100
# Up to this N, the straight line is solved on the real grid.
_REAL_N = 1000
_ROLL_OUTS, _BENT_LINES, _DETOURS, _CONSTANT_INPUTS, _ROUNDS = 8, 4, 3, 4, 16
# Iterations times the work of one, in units of about 20 ns on one core.
_BUDGET = 1.5e8
_COARSE = InteriorPoint(tolerance=1e-5, max_iterations=120)
_FINE = InteriorPoint(tolerance=1e-7, max_iterations=300)
# Costs closer than this count as one optimum.
_SAME = 1e-4
# How many starts must agree: if all do; once a second optimum has shown up; and if the plan is so
# much slower than each state alone needs to be that it may make detours.
_UNANIMOUS, _MAJORITY, _SUSPICIOUS, _DETOUR = 8, 24, 60, 4.0
# A thread pays once a solve takes much longer than the Python around it.
_WORTH_A_THREAD = 1.5e-3
# A coarse grid misjudges an optimum's cost by up to about this share.
_WORTH_REFINING = 0.06
# Shares of a guess's time that its first solve must keep. A high floor has the solver find a
# feasible path before it hurries, which succeeds more often; a low one reaches other optima.
_FLOORS = (0.85, 0.85, 0.2)


class _Round(NamedTuple):
    """The longest guess, in time scales and in best durations, and the pieces of its input."""

    while_none_is_found: float
    around_the_best: float
    pieces: int


_CYCLE = (_Round(4.0, 1.5, 4), _Round(8.0, 1.0, 6), _Round(16.0, 1.1, 8))
_threads = SimpleNamespace(most=8)


def limit_threads(most: int) -> None:
    """Cap the threads of all searches in this process, as a worker of a pool should."""
    _threads.most = most


_cores = functools.cache(usable_cores)


class Options(NamedTuple):
    """How to search. `deadline` is a reading of `time.perf_counter`."""

    effort: float = 1.0
    seed: int = 0
    tf_guess: float | None = None
    deadline: float = math.inf
    progress: bool | None = False


class Search:
    """The graphs on which the search for one problem works, kept for the next call."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.seconds_per_solve = 0.0
        self._horizons: dict[Any, Horizon] = {}

    def horizon(self, problem: Problem, guess: Path, ends: Ends, thread: int) -> Horizon:
        """Return the graph for a guess's grid, of what is left of the problem."""
        counts = tuple(len(leg.steps) for leg in guess)
        key = (counts, problem.counts, ends.key(), thread)
        if key not in self._horizons:
            if len(self._horizons) > 64:
                self._horizons.clear()
            plain = problem.regridded(counts).mapped(
                lambda p: replace(
                    p, squared_time=False, grid="global" if p.grid == "local" else p.grid
                )
            )
            self._horizons[key] = Horizon(plain, guess, ends)
        return self._horizons[key]

    def starts(self, horizon: Horizon, ends: Ends, seed: int, narrow: bool = False) -> Starts:
        """Return the guesses for a horizon's present phases and N."""
        problem = self._problem.from_phase(horizon.first, horizon.N)
        return Starts(problem, ends, seed, 48 if _is_slow(horizon) else LANES, narrow)

    def run(
        self,
        horizon: Horizon,
        solver: Solver,
        ends: Ends,
        options: Options,
        starts: Starts | None = None,
    ) -> Plan:
        """Search at the horizon's present shape, and let `solver` finish the best plan on it."""
        deadline = min(options.deadline, time.perf_counter() + (solver.time_limit or math.inf))
        with np.errstate(all="ignore"), Progress("searching", 1.0, options.progress) as bar:
            starts = starts or self.starts(horizon, ends, options.seed)
            run = _Run(self, horizon, ends, starts, options._replace(deadline=deadline))
            guesses = run.guesses(bar)
        # This bounds the second solver of "auto" too, whose iterations are the dearer ones.
        affordable = max(int(0.1 * _BUDGET * options.effort / run.work_of(horizon.counts)), 30)
        if affordable < solver.max_iterations:
            solver = replace(solver, max_iterations=affordable)
        # If all fail, the graph must hold the problem of the plan that is returned.
        for guess in [*guesses, guesses[0]] if len(guesses) > 1 else guesses:
            guess = _for_cost(regridded(guess, self._problem, run.problem.counts), self._problem)
            plan = solve_from(horizon, solver, guess, ends, deadline, cautious=run.cautious)
            if plan.converged:
                break
        plan.search = run.report()
        return plan


def _is_slow(horizon: Horizon) -> bool:
    phases = horizon.problem.phases
    return phases[0].shared(
        ("calls Python", *(phase.terms for phase in phases)),
        lambda: Workspace.of(horizon.graph, True, "accurate").program.calls_python,
    )


def _for_cost(guess: Path, problem: Problem) -> Path:
    """Convert multipliers that were found for the final time to those for its squared terms."""
    leg = guess[0]
    if not problem.phases[0].squared_time or leg.series is None:
        return guess
    factor = 2 * leg.steps.mean()
    series = {key: s._replace(rows=factor * s.rows) for key, s in leg.series.items()}
    return (leg._replace(series=series),)


class _Run:
    """One call's state."""

    def __init__(
        self, search: Search, horizon: Horizon, ends: Ends, starts: Starts, options: Options
    ) -> None:
        self.search, self.horizon, self.ends, self.starts = search, horizon, ends, starts
        self.problem, self.options, self.slow = starts.problem, options, _is_slow(horizon)
        self.effort = options.effort / 4 if self.slow else options.effort
        self.fine = self._counts(_FINE_N)
        self.coarse: list[Plan] = []
        self.refined: list[float] = []
        self.found: list[Plan] = []
        self.obvious: list[Plan] = []
        self.nearest: Plan | None = None
        self.tried, self.work, self.cautious = 0, 0.0, False
        self._stage_work = _stage_work(horizon) * (100 if self.slow else 1)

    def _counts(self, N: int) -> tuple[int, ...]:
        """Return about N intervals for each phase, or its own number if that is not much more."""
        pairs = zip(self.problem.phases, self.problem.counts, strict=True)
        return tuple(own if own <= 1.3 * N or phase.plant.dt else N for phase, own in pairs)

    def work_of(self, counts: Sequence[int]) -> float:
        """Return the work of one iteration."""
        return self._stage_work * sum(counts)

    def guesses(self, bar: Progress) -> list[Path]:
        """Return the best plans, or else the guess from which to explain the failure."""
        tf, phases = self.options.tf_guess, self.problem.phases
        likely = LIKELY * self.starts.time_scales
        durations = likely if tf is None else tf * likely / likely.sum()
        if self.problem.is_done_at_once(self.ends) and not any(p.dt_bounds[0] for p in phases):
            return [self.starts.line(self.problem.counts, durations)]
        self._solve_lines(durations)
        for number in range(math.ceil(_ROUNDS * self.effort)):
            if self._is_settled():
                break
            if number in (1, 3) and not self.found and any(p.has_wide_inputs for p in phases):
                narrow = number == 1
                self.starts = self.search.starts(self.horizon, self.ends, self.options.seed, narrow)
            if not self.found and number:
                self._solve_with_caution(number)
            self._go_round_obstacles(number)
            self._explore(self._draw(number))
            self._refine()
            bar.show(max(self.work / (_BUDGET * self.effort), number / (_ROUNDS * self.effort)))
        if self.found:
            self._nudge()
            return self._best_first()[:2]
        if self.nearest is not None:
            return [self.nearest._path(False)]
        return [self.starts.line(self.problem.counts, durations)]

    def _solve_lines(self, durations: Any) -> None:
        """Solve from the starts that a user would try, so that the result is never worse."""
        counts = self._counts(_REAL_N) if max(self.problem.counts) <= _REAL_N else self.fine
        plain = np.full(len(counts), (self.options.tf_guess or 1.0) / len(counts))
        lines = [self.starts.line(counts, plain), self.starts.line(counts, durations, steady=True)]
        plans = self._solve_all(lines, _FINE, floors=(0.1,))
        self.tried += len(plans)
        self._note_nearest(plans)
        self.obvious = [plan for plan in plans if plan.converged]
        if counts == self.fine:
            self.found = sorted(self.obvious, key=_cost)
        else:
            self._keep([regridded(plan._path(), self.problem, self.fine) for plan in self.obvious])

    def _solve_with_caution(self, number: int) -> None:
        """Try lines under constant inputs with cautious scales, and keep to those if they work."""
        self.cautious = True
        durations = LIKELY * 1.3 ** (number % 3) * self.starts.time_scales
        guesses = self.starts.lines_under_constant_inputs(_CONSTANT_INPUTS, self.fine, durations)
        self.tried += len(guesses)
        self.obvious += self._keep(guesses)
        self.cautious = bool(self.found)

    def _go_round_obstacles(self, number: int) -> None:
        """Solve from detours. These need the fine grid, since a coarse one steps over obstacles."""
        durations = (1.0, 0.7, 2.0)[number % 3] * LIKELY * self.starts.time_scales
        guesses = self.starts.detours(_DETOURS, self.fine, durations)
        self.tried += len(guesses)
        self.obvious += self._keep(guesses)

    def _draw(self, number: int) -> list[Path]:
        """Return a round's guesses: ever longer while nothing is found, then round the best."""
        # A grid that is too coarse for the problem shows by converging nowhere.
        counts = self._counts(_COARSE_N if self.coarse or number < 2 else _MEDIUM_N)
        lap, turn = divmod(number, len(_CYCLE))
        settings, scales = _CYCLE[turn], self.starts.time_scales
        shortest, longest = 0.7 * scales, settings.while_none_is_found * 3 ** (lap % 8) * scales
        if self.found and min(best := np.array(self.found[0]._durations())) > 0:
            shortest = np.clip(shortest, 0.4 * best, 0.7 * best)
            longest = settings.around_the_best * best
            # Where time is not the cost, longer plans are as likely to be better.
            longest *= 1 if self.problem.is_minimum_time else 2
        share = min(self.effort, 1.0)
        rolled, bent = max(2, round(share * _ROLL_OUTS)), max(1, round(share * _BENT_LINES))
        guesses = self.starts.rolled_out(rolled, counts, shortest, longest, settings.pieces)
        if number or not self.found:
            # The roll-outs of an unstable plant lead nowhere, and then lines take their turns.
            failing = len(self.coarse) < 0.4 * self.tried
            guesses = guesses[: bent if failing and number else None]
            count = rolled + bent - len(guesses)
            guesses += self.starts.bent_lines(count, counts, np.sqrt(shortest * longest), longest)
        if not self.found:
            guesses.append(self.starts.line(counts, LIKELY * 3 ** (number % 12 + 1) * scales))
        return guesses

    def _solve_all(
        self, guesses: list[Path], solver: Solver, floors: tuple[float, ...] = _FLOORS
    ) -> list[Plan]:
        """Solve from each guess. No result depends on which thread finds it."""
        if not guesses:
            return []
        # No round may take much more than a third of the whole budget.
        work = len(guesses) * self.work_of([len(leg.steps) for leg in guesses[0]])
        each = _BUDGET * self.effort / 3 / work
        if each < solver.max_iterations:
            solver = replace(solver, max_iterations=max(int(each), solver.max_iterations // 3))
        plans: list[Plan | None] = [None] * len(guesses)
        queue, stop, deadline = iter(list(enumerate(guesses))), False, self.options.deadline

        def solve_some(thread: int) -> None:
            with np.errstate(all="ignore"):
                for k, guess in queue:
                    if stop or time.perf_counter() > deadline:
                        break
                    horizon = self.search.horizon(self.problem, guess, self.ends, thread)
                    floor = floors[k % len(floors)]
                    plans[k] = solve_from(
                        horizon, solver, guess, self.ends, deadline, floor, self.cautious
                    )

        pays = self.search.seconds_per_solve > _WORTH_A_THREAD and not self.slow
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
        solved = [plan for plan in plans if plan is not None]
        self.work += sum((p.solution.iterations + 5) * self.work_of(p._counts) for p in solved)
        seconds = [plan.solution.total_time for plan in solved]
        self.search.seconds_per_solve = sum(seconds) / (len(seconds) or 1)
        return solved

    def _explore(self, guesses: list[Path]) -> None:
        plans = self._solve_all(guesses, _COARSE)
        self.tried += len(plans)
        self.coarse = sorted(self.coarse + [plan for plan in plans if plan.converged], key=_cost)
        self._note_nearest(plans)

    def _note_nearest(self, plans: list[Plan]) -> None:
        for plan in plans:
            if _distance(plan) < (math.inf if self.nearest is None else _distance(self.nearest)):
                self.nearest = plan

    def _refine(self) -> None:
        """Solve the best coarse optima that are new on the fine grid."""
        chosen: list[Path] = []
        for plan in self.coarse:
            best = _cost((self.found or self.coarse)[0])
            far = _cost(plan) > best + _WORTH_REFINING * abs(best)
            if len(chosen) == 4 or (far and (self.found or len(chosen) > 1)):
                break
            if not any(_same(_cost(plan), other) for other in self.refined):
                self.refined.append(_cost(plan))
                chosen.append(regridded(plan._path(), self.problem, self.fine))
        self._keep(chosen)

    def _keep(self, guesses: list[Path]) -> list[Plan]:
        plans = [plan for plan in self._solve_all(guesses, _FINE) if plan.converged]
        self.found = sorted(self.found + plans, key=_cost)
        return plans

    def _nudge(self) -> None:
        """Move the best plan's switches by an interval, since each place can be an optimum."""
        best = self.found[0]._path()

        def moved(by: int) -> Path:
            stages = [np.arange(by, len(leg.steps) + by) for leg in best]
            pairs = zip(best, stages, strict=True)
            return tuple(
                leg._replace(inputs=leg.inputs.take(k, 0, mode="clip")) for leg, k in pairs
            )

        if (
            not all(_same(_cost(plan), _cost(self.found[0])) for plan in self.found[:3])
            or len(self.found) < 3
        ):
            self._keep([moved(-1), moved(1), tuple(leg._replace(series=None) for leg in best)])

    def _agreeing(self) -> int:
        return sum(_same(_cost(plan), _cost(self.coarse[0])) for plan in self.coarse)

    def _is_settled(self) -> bool:
        unbounded = self.nearest is not None and self.nearest.solution.status == "unbounded"
        if (unbounded and not self.found) or time.perf_counter() > self.options.deadline:
            return True
        if self.work > _BUDGET * self.effort * (1 if self.found else 1.5):
            return True
        if not self.found:
            return False
        agreeing = self._agreeing()
        alike = all(_same(_cost(plan), _cost(self.found[0])) for plan in self.found)
        needed = _UNANIMOUS if agreeing == len(self.coarse) and alike else _MAJORITY
        slow = self.found[0].tf > _DETOUR * self.starts.time_scales.sum()
        needed = _SUSPICIOUS if slow and self.problem.is_minimum_time else needed
        return agreeing >= needed * self.effort and agreeing >= 0.4 * len(self.coarse)

    def _best_first(self) -> list[Path]:
        """Put those optima last that owe their cost to an error of the integrator."""
        plans = self.found[:8]
        if not _same(_cost(plans[0]), _cost(plans[-1])):
            errors = {plan: integration_error(plan) for plan in plans}
            limit = max(FAR_OFF, 10 * min(errors.values()))
            plans.sort(key=lambda plan: errors[plan] > limit)
        # The line's plan on the real grid needs no refining, which could lead to a worse one.
        lines = [plan for plan in self.obvious if plan._counts != self.fine]
        if lines and _cost(line := min(lines, key=_cost)) < _cost(plans[0]) + 1e-3 * abs(
            _cost(line)
        ):
            plans.insert(0, line)
        return [plan._path() for plan in plans]

    def report(self) -> SearchReport:
        """Count the starts, and those that led to the best plan as far as their grid can tell."""
        converged = len(self.coarse) + len(self.obvious)
        if not self.found:
            return SearchReport(self.tried, converged, 0)
        best = _cost(self.found[0])
        agreed = sum(abs(_cost(plan) - best) <= 1e-3 * abs(best) for plan in self.obvious)
        if self.coarse and _cost(self.coarse[0]) <= best + _WORTH_REFINING * abs(best):
            agreed += self._agreeing()
        return SearchReport(self.tried, converged, max(agreed, 1))


def _stage_work(horizon: Horizon) -> float:
    """Estimate the work of one stage in one iteration: derivatives, factor, and other rows."""
    phase, layout = horizon.legs[0].phase, horizon.layouts[0]
    n, m = phase.plant.n_states, phase.plant.n_inputs
    rows = layout.series["dynamics"].width
    routine = phase.dynamics.routine(phase.arguments(np.zeros(n), phase.resting_input))
    operations = len(routine.tape.nodes) if routine.tape else 1000
    others = sum(s.width for s in layout.series.values() if s.flat == 1 and s.surplus is not None)
    return (rows + m + 2) ** 2 + 15 + operations * (n + m) / 12 + 10 * (others - rows)


def _distance(plan: Plan) -> float:
    """Rank failures by their violation in the user's units, since their scales differ.

    A point of least violation explains a failure better than one at which the solver gave up.
    """
    return plan.solution.violation * (0.1 if plan.solution.status == "infeasible" else 1.0)


def _cost(plan: Plan) -> float:
    return plan.solution.cost


def _same(one: float, other: float) -> bool:
    return abs(one - other) <= _SAME * max(abs(one), abs(other)) + 1e-300
