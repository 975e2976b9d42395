"""Choose the number of steps of a plant whose dt cannot vary."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..problem.trajectory import Path
from .attempts import Attempt, Attempts, Variant
from .guess import bent_to, regridded
from .inverse import inputs_for
from .line import straight_line
from .race import Race, Strategy

Counts = tuple[int, ...]

# Most of these solves are meant to fail, and should not take long over it.
_ITERATIONS = 150


def fewest_steps(race: Race, variant: Variant, inner: Strategy, least: Counts) -> Attempts:
    """Find the cheapest plan with `least` steps or more, and no more than `inner` solves for.

    If the plant can wait at its target, every longer horizon is feasible too, and bisection finds
    the shortest.
    """
    best = yield from inner(race, variant)
    problem, variant = race.planner.problem, variant._replace(grid="steps")
    stride = max(best.counts) // 2
    while stride and best.converged:
        before = best
        for k, floor in enumerate(least):
            if best.counts[k] - stride >= floor:
                counts = (*best.counts[:k], best.counts[k] - stride, *best.counts[k + 1 :])
                result = yield from on_steps(race, variant, counts, best)
                best = result if _is_better(result, best) else best
        if best is before:
            stride //= 2
    if len(least) == 1 and not _can_wait(problem, race.ends):
        for N in range(least[0], best.N):
            result = yield from on_steps(race, variant, (N,), None)
            if _is_better(result, best):
                best = result
                if not problem.phases[0].has_other_costs:
                    break
    return best


def on_steps(race: Race, variant: Variant, counts: Counts, near: Result | None) -> Attempts:
    """Solve on so many steps: from a result with another number of them, or else from the line."""
    problem, ends, solver = race.planner.problem, race.ends, race.planner.solver
    solver = replace(solver, max_iterations=min(solver.max_iterations, _ITERATIONS))
    variant, line = variant._replace(grid="steps"), straight_line(problem, ends, counts, 1.0)
    if near is not None:
        path = bent_to(regridded(near.path(False), problem, counts), problem, ends)
        guess = tuple(leg._replace(steps=own.steps) for leg, own in zip(path, line, strict=True))
        (result,) = yield [Attempt("plan of other length", guess, variant, solver)]
        if result.converged:
            return result
    (result,) = yield [Attempt("line", line, variant, solver)]
    return result


def walk(race: Race, variant: Variant, least: int, most: int) -> Attempts:
    """Move N by one until it is the smallest that is feasible, as TOMPC does.

    The result is charged with all the solves.
    """
    problem, variant = race.planner.problem, variant._replace(grid="steps")
    line = straight_line(problem, race.ends, problem.counts, 1.0)
    dt, tried = line[0].steps[0], list[Result]()

    def solve(path: Path, N: int) -> Attempts:
        leg = path[0].resample(np.full(N, 1 / N))._replace(steps=np.full(N, dt))
        tried.extend((yield [Attempt("line" if path is line else "longer plan", (leg,), variant)]))
        return tried[-1]

    best = yield from solve(line, problem.counts[0])
    while best.converged and best.N > least and tried[-1] is best:
        shorter = yield from solve(best.path(), best.N - 1)
        best = shorter if shorter.converged else best
    while best.status not in ("converged", "invalid_number", "time_limit") and best.N < most:
        best = yield from solve(line, best.N + 1)
    return functools.reduce(Result.charged_with, (r for r in tried if r is not best), best)


def _is_better(result: Result, best: Result) -> bool:
    return result.converged and (not best.converged or result.cost < best.cost)


def _can_wait(problem: Problem, ends: Ends) -> bool:
    """Tell whether a plan could stay at its target, for all that the problem says."""
    phase, x = problem.phases[-1], ends.target[:, None]
    if np.isnan(x).any() or phase.terms or phase.running_cost or problem.reads_time:
        return False
    u = inputs_for(phase, x, np.zeros_like(x), phase.resting_input)
    drift = np.abs(phase.rates(x, u)) * phase.dt_bounds[0]
    return bool((drift <= 1e-9 * (np.abs(x) + np.abs(x - ends.start[:, None]).max())).all())
