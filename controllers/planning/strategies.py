"""The ways to solve from one guess, and the fallbacks that any strategy can be wrapped in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..problem.problem import Ends
from ..problem.result import Result
from ..problem.trajectory import Path
from .accuracy import FAR_OFF, integration_error, is_stiff_at_ends
from .attempts import Attempt, Attempts, Variant
from .guess import Guess, filled_in, simulated
from .judge import missed_end
from .line import straight_line
from .race import Race, Strategy
from .starts import likely_durations

# A guess of the duration that is off by this factor is not what the user knows.
_FAR = 100.0
# Another solver or another guess may succeed after these.
_WORTH_A_RETRY = ("infeasible", "iteration_limit", "stalled", "inaccurate")
# The share of an allowance that each retry may take, and its least number of iterations.
_RETRY_SHARE, _LEAST_ITERATIONS = 1.0, 30
_REAIMINGS = 3


def from_path(race: Race, variant: Variant, path: Path, name: str = "plan") -> Attempts:
    """Solve from a guess that fits the ends."""
    attempt = Attempt(name, path, variant)
    (result,) = yield [attempt]
    return (yield from with_second_solver(race, attempt, result))


def from_line(race: Race, variant: Variant, tf: float | None = None) -> Attempts:
    """Solve from the straight line, and again with a likely duration if `tf` says nothing."""
    problem, ends = race.planner.problem, race.ends
    attempt = Attempt("line", straight_line(problem, ends, problem.counts, tf or 1.0), variant)
    (result,) = yield [attempt]
    if result.converged:
        return result
    failures = [(attempt, result)]
    if problem.has_free_time and result.status != "time_limit":
        durations = likely_durations(problem, ends)
        if tf is None or not 1 / _FAR < tf / sum(durations) < _FAR:
            line = straight_line(problem, ends, problem.counts, durations)
            attempt = _retry(race, Attempt("line of likely duration", line, variant))
            (result,) = yield [attempt]
            failures.insert(0, (attempt, result))
    for attempt, failure in failures:
        if (other := (yield from with_second_solver(race, attempt, failure))).converged:
            return other
    return result


def from_guess(race: Race, variant: Variant, guess: Guess, tf: float | None = None) -> Attempts:
    """Solve from a user's guess. One of inputs alone is also simulated, and the better counts."""
    problem, ends = race.planner.problem, race.ends
    durations = guess.durations(len(problem.phases)) or tf or likely_durations(problem, ends)
    line = straight_line(problem, ends, problem.counts, durations)
    path, turned = filled_in(guess, problem, line, ends)
    attempt = Attempt("guess", path, variant, ends=turned)
    is_of_inputs = guess.states is None and guess.inputs is not None
    response = simulated(path, problem, ends) if is_of_inputs else None
    if response is None:
        (result,) = yield [attempt]
    else:
        first = Attempt("simulated guess", response, variant)
        (result,) = yield [first]
        (other,) = yield [_retry(race, attempt)]
        attempt, result = first, cheapest([result, other])
    return (yield from with_second_solver(race, attempt, result))


def cheapest(results: Iterable[Result]) -> Result:
    """Return the cheapest result that has converged, or else the first."""
    return min(results, key=lambda result: result.cost if result.converged else np.inf)


def _retry(race: Race, attempt: Attempt) -> Attempt:
    """Limit an attempt to what the budget leaves for it."""
    solver, N = attempt.solver or race.planner.solver, sum(len(leg.steps) for leg in attempt.guess)
    limited = race.limited(solver, attempt.variant, N, _RETRY_SHARE, _LEAST_ITERATIONS)
    return attempt._replace(solver=limited)


def with_second_solver(race: Race, attempt: Attempt, result: Result) -> Attempts:
    """Hand a failed attempt to the second solver of "auto", unless a fallback has the remedy."""
    planner, solution = race.planner, result.solution
    if result.status not in _WORTH_A_RETRY or planner.second_solver is None:
        return result
    if _has_missed(result) or (planner.twin and is_stiff_at_ends(result)):
        return result
    attempts = [attempt]
    if result.status == "iteration_limit" and solution.infeasibility <= planner.solver.tolerance:
        # A long way downhill is not worth going twice.
        attempts.insert(0, attempt._replace(name="last iterate", guess=result.path(False)))
    for attempt in attempts:
        if race.is_spent:
            break
        (other,) = yield [_retry(race, attempt._replace(solver=planner.second_solver))]
        if other.converged:
            return other
    return result


def with_fallbacks(race: Race, variant: Variant, inner: Strategy) -> Attempts:
    """Run a strategy, and again with Radau if an integrator that was left open is far off."""
    planner, known = race.planner, None
    if planner.twin and (variant.implicit or planner.stiff_result):
        known = yield from _with_hypothesis(race, variant._replace(implicit=True), inner)
        if known.converged or variant.implicit or known.status == "time_limit":
            return known
    result = yield from _with_hypothesis(race, variant, inner)
    doubt = "" if result.status == "time_limit" else doubt_of_integrator(result)
    if doubt and planner.twin:
        other = known or (yield from _with_hypothesis(race, variant._replace(implicit=True), inner))
        if other.converged:
            planner.stiff_result = other
        if other.converged or not result.converged:
            return other
    race.doubt = doubt
    return result


def doubt_of_integrator(result: Result) -> str:
    """Return what is wrong with an explicit integrator along a result, or "" if nothing is."""
    if not result.converged:
        return "is unstable at the plan's dt" if is_stiff_at_ends(result) else ""
    error = integration_error(result)
    return f"errs by {error:.0%} of a state's range in one interval" if error > FAR_OFF else ""


def _has_missed(result: Result) -> bool:
    """Tell whether the judge has overruled a result for the components that were freed."""
    return result.status == "inaccurate" and result.solution.detail == missed_end(result) != ""


def _with_hypothesis(race: Race, variant: Variant, inner: Strategy) -> Attempts:
    """Free the components that conserved quantities imply. If they then miss, fix them again."""
    conserved = race.planner.conserved
    if not conserved.frees(race.ends):
        return (yield from inner(race, variant))
    relaxed = yield from inner(race, variant._replace(relaxed=True))
    if race.planner.problem.phases[0].plant.quaternions:
        relaxed = yield from _reaimed(race, variant._replace(relaxed=True), relaxed)
    # What fails with fewer constraints would fail with all of them too.
    if not _has_missed(relaxed):
        return relaxed
    result = yield from inner(race, variant)
    if result.converged:
        return result
    advice = "If the dynamics conserve a function of it, raise N, or correct the target."
    return result.remarked(f"With one component left free: {relaxed.solution.detail} {advice}")


def _reaimed(race: Race, variant: Variant, result: Result) -> Attempts:
    """Give the target's quaternions the lengths to which the integrator lets them drift."""
    for _ in range(_REAIMINGS):
        if not _has_missed(result):
            break
        stated, points = result.ends, [point.copy() for point in result.ends.points]
        for phase, leg, point in zip(result.phases, result.path(False), points[1:], strict=True):
            for part in (slice(first, first + 4) for first in phase.plant.quaternions):
                if not np.isnan(point[part]).any():
                    point[part] *= np.linalg.norm(leg.states[-1, part]) / np.linalg.norm(
                        point[part]
                    )
        ends = Ends(tuple(points), stated.t_start)
        (result,) = yield [Attempt("plan, aimed anew", result.path(False), variant, ends=ends)]
    return result
