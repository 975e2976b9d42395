"""A seeded multi-start that needs no guess.

It first solves from the straight line. Each round then solves from detours round obstacles, and
from roll-outs on a coarse grid, and refines the best new optima. It ends once
enough starts agree, or when its allowance is spent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import InteriorPoint, Solver
from ..problem.problem import Problem
from ..problem.result import Result
from ..problem.trajectory import Path
from .attempts import FLOOR, Attempt, Attempts, Variant
from .findings import Findings, keep, ranked
from .guess import regridded
from .line import straight_line
from .race import Race
from .starts import LANES, LIKELY, Starts
from .strategies import with_second_solver

# Intervals per phase: for the starts, for those once that has failed, and to compare optima on.
_COARSE_N, _MEDIUM_N, _FINE_N = 20, 50, 100
# Up to this N, the straight line is solved on the stated grid.
_STATED_N = 1000
_ROUNDS = 16
# The starts of one round.
_FIRST_ROLL_OUTS, _LATER_ROLL_OUTS, _DETOURS = 8, 12, 3
# Roll-outs per draw: through Python, and so few that a small plant's take under a millisecond.
_PYTHON_LANES, HURRIED_LANES = 48, 128
# While nothing is found, the search may take this share of its allowance.
_OVERDRAFT = 1.5
# The shares of it that one batch, and the last solve, may take.
_BATCH_SHARE, _FINAL_SHARE = 1 / 3, 0.1
# The last solve gets at least so many iterations, or the second number from a coarser optimum.
_LEAST_FINAL_ITERATIONS, _LEAST_IF_PROMISING = 30, 500
# A plan that takes so many times as long as each state alone needs may make detours.
_SLOW = 4.0
# If a smaller share of the starts converges, the roll-outs are of little use.
_FAILING = 0.4
# Shares of a guess's time that its first solve must keep. A high floor has the solver find a
# feasible path before it hurries, which succeeds more often; a low one reaches other optima.
_FLOORS = (0.85, 0.85, 0.2)
# A solver adds turns to a spiral more easily than it takes them away, so its guess is this short.
_SPIRAL = 0.4
_OUT_OF_BUDGET = "The search's budget has set that limit, so raise effort or give a guess."


class _Round(NamedTuple):
    """The durations of a round's guesses, and the pieces of the inputs of its roll-outs."""

    longest: float  # of the roll-outs while no plan is found, in time scales
    longest_beside_best: float  # and then, in durations of the best plan
    pieces: int
    line: float  # of detours, in likely durations


_CYCLE = (_Round(4.0, 1.5, 4, 1.0), _Round(8.0, 1.0, 6, 0.7), _Round(16.0, 1.1, 8, 1.7))
# Each cycle that finds nothing makes the guesses this many times as long.
_GROWTH = 3

_Named = list[tuple[str, Path]]
_Batch = Generator[list[Attempt], list[Result], list[Result]]
_Steps = Generator[list[Attempt], list[Result], None]


def search(
    race: Race,
    variant: Variant,
    seed: int = 0,
    tf: float | None = None,
    hurried: bool = False,
    show: Callable[[float], None] | None = None,
) -> Attempts:
    """Search, and let the planner's solver finish the best plan on the stated grid.

    `tf` is the duration of the straight line. A `hurried` search draws few roll-outs at a time,
    for a loop with a deadline. `show` is told the share of the work that is done.
    """
    planner = race.planner
    lanes = HURRIED_LANES if hurried else LANES
    lanes = _PYTHON_LANES if planner.calls_python(race.ends) else lanes
    starts = Starts(planner.problem_for(variant), race.ends, seed, lanes)
    if starts.is_stiff and planner.twin and not variant.implicit:
        variant = variant._replace(implicit=True)
        starts = Starts(planner.twin, race.ends, seed, lanes)
    rounds = _Rounds(race, variant, starts, tf)
    yield from rounds.explore(show)
    race.search = rounds.findings.report()
    return (yield from rounds.finish())


class _Rounds:
    """The state of one search."""

    def __init__(self, race: Race, variant: Variant, starts: Starts, tf: float | None) -> None:
        self._race, self._variant, self._starts, self._tf = race, variant, starts, tf
        self._problem, self.findings = starts.problem, Findings()
        self._spent_before = race.spent
        solver = race.planner.solver
        # The other solvers take differences by default, which says nothing about the search.
        way = solver.derivatives if isinstance(solver, InteriorPoint) else "auto"
        self._rough = InteriorPoint(tolerance=1e-5, max_iterations=120, derivatives=way)
        self._accurate = InteriorPoint(tolerance=1e-7, max_iterations=300, derivatives=way)
        self._least_counts = starts.resolving_counts(_COARSE_N)
        self._fine = self._counts(_FINE_N)
        # The results that need no last solve, since the planner's solver found them as stated.
        self._finished: list[Result] = []

    def _counts(self, N: int) -> tuple[int, ...]:
        """Return N intervals for each phase, or more if its plant needs them, or about its own."""
        wanted = (max(N, least) for least in self._least_counts)
        rows = zip(self._problem.phases, self._problem.counts, wanted, strict=True)
        return tuple(own if own <= 1.3 * N or phase.plant.dt else N for phase, own, N in rows)

    @property
    def _share_spent(self) -> float:
        return self._race.spent - self._spent_before

    @property
    def _likely_durations(self) -> Array:
        likely = LIKELY * self._starts.time_scales
        return likely if self._tf is None else self._tf * likely / likely.sum()

    def explore(self, show: Callable[[float], None] | None) -> _Steps:
        """Solve from starts until enough of them agree."""
        takes_time = any(phase.dt_bounds[0] for phase in self._problem.phases)
        if self._problem.is_done_at_once(self._race.ends) and not takes_time:
            return
        yield from self._solve_lines()
        rounds = math.ceil(_ROUNDS * self._race.effort)
        for number in range(rounds):
            if self._may_stop():
                break
            yield from self._play_round(number)
            if show is not None:
                show(max(self._share_spent, number / rounds))

    def _batch(
        self, guesses: _Named, solver: Solver, floors: tuple[float, ...] = _FLOORS
    ) -> _Batch:
        """Solve from each guess on its own grid, with the `floors` of dt in turn."""
        if not guesses:
            return []
        variant = self._variant._replace(grid="coarse")
        stages = sum(len(leg.steps) for _, guess in guesses for leg in guess)
        least = solver.max_iterations // 3
        solver = self._race.limited(solver, variant, stages, _BATCH_SHARE, least)
        return (
            yield [
                Attempt(name, guess, variant, solver, floors[k % len(floors)])
                for k, (name, guess) in enumerate(guesses)
            ]
        )

    def _solve_lines(self) -> _Steps:
        """Solve from the starts that a user would try, so that the result is never worse."""
        problem, findings, solver = self._problem, self.findings, self._race.planner.solver
        counts = problem.counts if max(problem.counts) <= _STATED_N else self._fine
        lines = [
            ("line", straight_line(problem, self._race.ends, counts, self._tf or 1.0)),
            ("line with steady inputs", self._starts.line(counts, self._likely_durations, True)),
        ]
        if counts == problem.counts and isinstance(solver, InteriorPoint):
            least = self._accurate.max_iterations
            limited = self._race.limited(solver, self._variant, sum(counts), _BATCH_SHARE, least)
            pairs = zip(lines, (solver, limited), strict=True)
            results = yield [Attempt(*line, self._variant, chosen) for line, chosen in pairs]
            keep(results, self._finished)
        else:
            results = yield from self._batch(lines, self._accurate, (FLOOR,))
        findings.note_starts(results, findings.direct)
        if counts == self._fine:
            keep(findings.direct, findings.fine)
        else:
            yield from self._refine(findings.direct)

    def _play_round(self, number: int) -> _Steps:
        findings = self.findings
        has_wide_inputs = any(phase.has_wide_inputs for phase in self._problem.phases)
        if number in (1, 3) and has_wide_inputs and not findings.fine:
            # For two rounds, wide bounds are taken to stand for none.
            self._starts = self._starts.with_inputs(narrow=number == 1)
        durations = _CYCLE[number % len(_CYCLE)].line * LIKELY * self._starts.time_scales
        # A coarse grid would step over obstacles.
        detours = self._starts.detours(_DETOURS, self._fine, durations)
        guesses = [("detour", path) for path in detours]
        is_failing = len(findings.coarse + findings.direct) < _FAILING * findings.tried
        if is_failing and np.isnan(self._race.ends.target).any():
            # Nor does it resolve a spiral, which has an optimum for each number of turns.
            line = self._starts.line(self._fine, _SPIRAL * durations, steady=True)
            guesses.append(("line with drift", line))
        results = yield from self._batch(guesses, self._accurate)
        findings.note_starts(results, findings.direct)
        keep(results, findings.fine)
        findings.note_coarse_starts((yield from self._batch(self._draw(number), self._rough)))
        yield from self._refine(findings.worth_refining())

    def _refine(self, results: list[Result]) -> _Steps:
        paths = (regridded(result.path(), self._problem, self._fine) for result in results)
        refined = yield from self._batch([("optimum", path) for path in paths], self._accurate)
        keep(refined, self.findings.fine)

    def _durations(self, number: int) -> tuple[Array, Array]:
        """Return a round's range: ever longer while nothing is found, and then round the best."""
        lap, turn = divmod(number, len(_CYCLE))
        settings, scales, found = _CYCLE[turn], self._starts.time_scales, self.findings.fine
        if not found or not min(best := np.array(found[0].durations)) > 0:
            return 0.7 * scales, settings.longest * _GROWTH ** (lap % 8) * scales
        # Where time is not the cost, longer plans are as likely to be better.
        stretch = settings.longest_beside_best * (1 if self._problem.is_minimum_time else 2)
        return np.clip(0.7 * scales, 0.4 * best, 0.7 * best), stretch * best

    def _draw(self, number: int) -> _Named:
        """Return a round's guesses on a coarse grid."""
        starts, findings = self._starts, self.findings
        # A grid that is too coarse for the problem shows by converging nowhere.
        counts = self._counts(_COARSE_N if findings.coarse or number < 2 else _MEDIUM_N)
        shortest, longest = self._durations(number)
        count = _LATER_ROLL_OUTS if number or not findings.fine else _FIRST_ROLL_OUTS
        count = max(2, round(min(self._race.effort, 1.0) * count))
        pieces = _CYCLE[number % len(_CYCLE)].pieces
        paths = starts.rolled_out(count, counts, shortest, longest, pieces)
        guesses = [("roll-out", path) for path in paths]
        if not findings.fine:
            stretch = _GROWTH ** (number % 12 + 1)
            guesses.append(
                ("long line", starts.line(counts, stretch * LIKELY * starts.time_scales, True))
            )
        return guesses

    def _may_stop(self) -> bool:
        findings, spent = self.findings, self._share_spent
        if self._race.is_spent:
            return True
        if not findings.fine:
            nearest = findings.nearest
            return spent > _OVERDRAFT or bool(nearest and nearest.status == "unbounded")
        is_slow = findings.fine[0].tf > _SLOW * self._starts.time_scales.sum()
        is_suspicious = is_slow and self._problem.is_minimum_time
        return spent > 1 or findings.agree(self._race.effort, is_suspicious)

    def finish(self) -> Attempts:
        """Solve the best optima as stated, or else the start that best explains the failure."""
        race, findings, problem = self._race, self.findings, self._problem
        optima = ranked(findings.fine)[:2]
        if optima and any(optima[0] is result for result in self._finished):
            return optima[0]
        least = _LEAST_IF_PROMISING if optima else _LEAST_FINAL_ITERATIONS
        N = sum(problem.counts)
        solver = race.limited(race.planner.solver, self._variant, N, _FINAL_SHARE, least)
        if optima:
            guesses = [("best optimum", _for_cost(optimum, problem)) for optimum in optima]
        elif findings.nearest is not None:
            guesses = [("nearest failure", findings.nearest.path(False))]
        else:
            guesses = [("line", self._starts.line(problem.counts, self._likely_durations))]
        failures = []
        for name, path in guesses:
            attempt = Attempt(name, regridded(path, problem, problem.counts), self._variant, solver)
            (result,) = yield [attempt]
            if not self._finished:
                result = yield from with_second_solver(race, attempt, result)
            if result.converged:
                return ranked([result, *self._finished])[0]
            failures.append(result)
        if self._finished:
            return ranked(self._finished)[0]
        is_limited = failures[0].status == "iteration_limit" and solver is not race.planner.solver
        return failures[0].remarked(_OUT_OF_BUDGET) if is_limited else failures[0]


def _for_cost(optimum: Result, problem: Problem) -> Path:
    """Convert multipliers that were found for the final time to those for its squared terms."""
    path = optimum.path()
    leg = path[0]
    if problem.phases[0].squared_time == optimum.phases[0].squared_time or leg.series is None:
        return path
    factor = 2 * leg.steps.mean()
    series = {key: s._replace(rows=factor * s.rows) for key, s in leg.series.items()}
    return (leg._replace(series=series),)
