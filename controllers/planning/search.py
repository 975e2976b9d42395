"""A seeded multi-start that needs no guess.

It first solves from the straight line. Each round then solves from detours round obstacles, and
from roll-outs and bent lines on a coarse grid, and refines the best new optima. It ends once
enough starts agree, or when its budget is spent.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import InteriorPoint, Solver
from ..problem.horizon import Horizon
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path
from ..progress import Progress
from .batches import Batches, Graphs, calls_python
from .findings import Findings
from .guess import regridded
from .planner import FLOOR, solve_from
from .starts import LANES, LIKELY, Starts

MAX_EFFORT = 1000

# Intervals per phase: for the starts, for those once that has failed, and to compare optima on.
_COARSE_N, _MEDIUM_N, _FINE_N = 20, 50, 100
# Up to this N, the straight line is solved on the real grid.
_REAL_N = 1000
_ROUNDS = 16
# The starts of one round.
_ROLL_OUTS, _BENT_LINES, _DETOURS, _CONSTANT_INPUTS = 8, 4, 3, 4
# A function that runs through Python gets fewer roll-outs, and this share of the effort.
_PYTHON_LANES, _PYTHON_EFFORT = 48, 0.25
# While nothing is found, the search may take this share of its budget.
_OVERDRAFT = 1.5
# A plan that takes so many times as long as each state alone needs may make detours.
_SLOW = 4.0
# If a smaller share of the starts converges, the roll-outs are of little use.
_FAILING = 0.4
# Shares of a guess's time that its first solve must keep. A high floor has the solver find a
# feasible path before it hurries, which succeeds more often; a low one reaches other optima.
_FLOORS = (0.85, 0.85, 0.2)
_OUT_OF_BUDGET = "The search's budget has set that limit, so raise effort or give a guess."


class _Round(NamedTuple):
    """The durations of a round's guesses, and the pieces of the inputs of its roll-outs."""

    longest: float  # of the roll-outs while no plan is found, in time scales
    longest_beside_best: float  # and then, in durations of the best plan
    pieces: int
    line: float  # of detours and of lines under constant inputs, in likely durations


_CYCLE = (_Round(4.0, 1.5, 4, 1.0), _Round(8.0, 1.0, 6, 0.7), _Round(16.0, 1.1, 8, 1.7))
# Each cycle that finds nothing makes the guesses this many times as long.
_GROWTH = 3


class Options(NamedTuple):
    """How to search. `deadline` is a reading of `time.perf_counter`."""

    effort: float = 1.0
    seed: int = 0
    tf_guess: float | None = None
    deadline: float = math.inf
    progress: bool | None = False


class Search:
    """The search for one problem, which keeps its graphs for the next call."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._graphs = problem, Graphs()

    def starts(self, horizon: Horizon, ends: Ends, seed: int) -> Starts:
        """Return the guesses for a horizon's present phases and N."""
        problem = self._problem.from_phase(horizon.first, horizon.N)
        return Starts(problem, ends, seed, _PYTHON_LANES if calls_python(horizon) else LANES)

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
        effort = options.effort * (_PYTHON_EFFORT if calls_python(horizon) else 1)
        with np.errstate(all="ignore"), Progress("searching", 1.0, options.progress) as bar:
            starts = starts or self.starts(horizon, ends, options.seed)
            batches = Batches(self._graphs, horizon, starts.problem, ends, effort, deadline)
            run = _Run(batches, starts, options._replace(effort=effort, deadline=deadline), solver)
            guesses = run.guesses(bar)
        bounded = batches.bounded(solver, sum(horizon.counts), is_promising=bool(run.findings.fine))
        # If all fail, the graph must hold the problem of the plan that is returned.
        for guess in [*guesses, guesses[0]] if len(guesses) > 1 else guesses:
            guess = _for_cost(regridded(guess, self._problem, starts.problem.counts), self._problem)
            plan = solve_from(horizon, bounded, guess, ends, deadline, cautious=batches.cautious)
            if plan.converged:
                break
        if plan.solution.status == "iteration_limit" and bounded is not solver:
            plan.solution.detail = f"{_OUT_OF_BUDGET} {plan.solution.detail}".strip()
        plan.search = run.findings.report()
        return plan


def _for_cost(guess: Path, problem: Problem) -> Path:
    """Convert multipliers that were found for the final time to those for its squared terms."""
    leg = guess[0]
    if not problem.phases[0].squared_time or leg.series is None:
        return guess
    factor = 2 * leg.steps.mean()
    series = {key: s._replace(rows=factor * s.rows) for key, s in leg.series.items()}
    return (leg._replace(series=series),)


class _Run:
    """The rounds of one call."""

    def __init__(self, batches: Batches, starts: Starts, options: Options, last: Solver) -> None:
        self._batches, self._starts, self._options = batches, starts, options
        # The other solvers take differences by default, which says nothing about the search.
        way = last.derivatives if isinstance(last, InteriorPoint) else "auto"
        self._rough = InteriorPoint(tolerance=1e-5, max_iterations=120, derivatives=way)
        self._accurate = InteriorPoint(tolerance=1e-7, max_iterations=300, derivatives=way)
        self._problem, self.findings = starts.problem, Findings()
        self._least_counts = starts.resolving_counts(_COARSE_N)
        self._fine = self._counts(_FINE_N)

    def _counts(self, N: int) -> tuple[int, ...]:
        """Return N intervals for each phase, or more if its plant needs them, or about its own."""
        wanted = (max(N, least) for least in self._least_counts)
        rows = zip(self._problem.phases, self._problem.counts, wanted, strict=True)
        return tuple(own if own <= 1.3 * N or phase.plant.dt else N for phase, own, N in rows)

    def guesses(self, bar: Progress) -> list[Path]:
        """Return the best plans, or else the guess from which to explain the failure."""
        problem, findings, tf = self._problem, self.findings, self._options.tf_guess
        likely = LIKELY * self._starts.time_scales
        durations = likely if tf is None else tf * likely / likely.sum()
        takes_time = any(phase.dt_bounds[0] for phase in problem.phases)
        if takes_time or not problem.is_done_at_once(self._starts.ends):
            self._solve_lines(durations)
            rounds = math.ceil(_ROUNDS * self._options.effort)
            for number in range(rounds):
                if self._may_stop():
                    break
                self._play_round(number)
                bar.show(max(self._batches.share_spent, number / rounds))
        if findings.fine:
            self._nudge()
            return [plan._path() for plan in findings.best_first()[:2]]
        if findings.nearest is not None:
            return [findings.nearest._path(False)]
        return [self._starts.line(problem.counts, durations)]

    def _solve_lines(self, durations: Array) -> None:
        """Solve from the starts that a user would try, so that the result is never worse."""
        starts, findings = self._starts, self.findings
        counts = self._problem.counts if max(self._problem.counts) <= _REAL_N else self._fine
        plain = np.full(len(counts), (self._options.tf_guess or 1.0) / len(counts))
        lines = [starts.line(counts, plain), starts.line(counts, durations, steady=True)]
        findings.note_starts(self._batches.solve(lines, self._accurate, (FLOOR,)), findings.direct)
        if counts == self._fine:
            findings.keep(findings.direct, findings.fine)
        else:
            self._refine(findings.direct)

    def _play_round(self, number: int) -> None:
        findings, batches = self.findings, self._batches
        has_wide_inputs = any(phase.has_wide_inputs for phase in self._problem.phases)
        if number in (1, 3) and has_wide_inputs and not findings.fine:
            # For two rounds, wide bounds are taken to stand for none.
            self._starts = self._starts.with_inputs(narrow=number == 1)
        durations = _CYCLE[number % len(_CYCLE)].line * LIKELY * self._starts.time_scales
        if number and not findings.fine:
            # Cautious scales are kept only if they succeed where the usual ones have failed.
            batches.cautious = True
            count, counts = _CONSTANT_INPUTS, self._fine
            self._start_on_fine_grid(self._starts.under_constant_inputs(count, counts, durations))
            batches.cautious = bool(findings.fine)
        # A coarse grid would step over obstacles.
        self._start_on_fine_grid(self._starts.detours(_DETOURS, self._fine, durations))
        findings.note_coarse_starts(batches.solve(self._draw(number), self._rough, _FLOORS))
        self._refine(findings.worth_refining())

    def _start_on_fine_grid(self, guesses: list[Path]) -> None:
        plans = self._batches.solve(guesses, self._accurate, _FLOORS)
        self.findings.note_starts(plans, self.findings.direct)
        self.findings.keep(plans, self.findings.fine)

    def _refine(self, plans: list[Plan]) -> None:
        self._improve([regridded(plan._path(), self._problem, self._fine) for plan in plans])

    def _improve(self, guesses: list[Path]) -> None:
        self.findings.keep(
            self._batches.solve(guesses, self._accurate, _FLOORS), self.findings.fine
        )

    def _durations(self, number: int) -> tuple[Array, Array]:
        """Return a round's range: ever longer while nothing is found, and then round the best."""
        lap, turn = divmod(number, len(_CYCLE))
        settings, scales, found = _CYCLE[turn], self._starts.time_scales, self.findings.fine
        if not found or not min(best := np.array(found[0]._durations())) > 0:
            return 0.7 * scales, settings.longest * _GROWTH ** (lap % 8) * scales
        # Where time is not the cost, longer plans are as likely to be better.
        stretch = settings.longest_beside_best * (1 if self._problem.is_minimum_time else 2)
        return np.clip(0.7 * scales, 0.4 * best, 0.7 * best), stretch * best

    def _draw(self, number: int) -> list[Path]:
        """Return a round's guesses on a coarse grid."""
        starts, findings = self._starts, self.findings
        # A grid that is too coarse for the problem shows by converging nowhere.
        counts = self._counts(_COARSE_N if findings.coarse or number < 2 else _MEDIUM_N)
        (shortest, longest), share = self._durations(number), min(self._options.effort, 1.0)
        rolled, bent = max(2, round(share * _ROLL_OUTS)), max(1, round(share * _BENT_LINES))
        pieces = _CYCLE[number % len(_CYCLE)].pieces
        guesses = starts.rolled_out(rolled, counts, shortest, longest, pieces)
        if number and len(findings.coarse) < _FAILING * findings.tried:
            # The roll-outs of an unstable plant lead nowhere, and then lines take their turns.
            guesses = guesses[:bent]
        if number or not findings.fine:
            count = rolled + bent - len(guesses)
            guesses += starts.bent_lines(count, counts, np.sqrt(shortest * longest), longest)
        if not findings.fine:
            stretch = _GROWTH ** (number % 12 + 1)
            guesses.append(starts.line(counts, stretch * LIKELY * starts.time_scales))
        return guesses

    def _nudge(self) -> None:
        """Move the best plan's switches by an interval, since each place can be an optimum."""
        if self.findings.is_confirmed:
            return
        best = self.findings.fine[0]._path()

        def moved(by: int) -> Path:
            return tuple(
                leg._replace(inputs=leg.inputs.take(np.arange(len(leg.steps)) + by, 0, mode="clip"))
                for leg in best
            )

        self._improve([moved(-1), moved(1), tuple(leg._replace(series=None) for leg in best)])

    def _may_stop(self) -> bool:
        findings, spent = self.findings, self._batches.share_spent
        if time.perf_counter() > self._options.deadline:
            return True
        if not findings.fine:
            nearest = findings.nearest
            return spent > _OVERDRAFT or bool(nearest and nearest.solution.status == "unbounded")
        is_slow = findings.fine[0].tf > _SLOW * self._starts.time_scales.sum()
        is_suspicious = is_slow and self._problem.is_minimum_time
        return spent > 1 or findings.agree(self._options.effort, is_suspicious)
