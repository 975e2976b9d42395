"""Carry out one attempt on its graph: scale, solve, and go on if a floor or a scale has misled."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ...hypergraph import Program
from ...solvers import Solver
from ...solvers.workspace import Workspace
from ..problem.horizon import Horizon
from ..problem.problem import Ends
from ..problem.result import Result
from ..problem.trajectory import Path, Scales
from .attempts import Attempt
from .scales import estimate_scales, plainly_suit

_RESCALINGS = 3
# A dt within this factor of its floor rests on it.
_ON_FLOOR = 1.1
# A share of dt's scale that a solver cannot tell from zero.
_NOTHING = 1e-8
_FINAL = ("time_limit", "invalid_number", "iteration_limit")
# A range for the first interval of some phases, by their place in the horizon.
Ranges = dict[int, tuple[float, float]]


def solve_once(
    horizon: Horizon,
    solver: Solver,
    guess: Path,
    ends: Ends,
    scales: tuple[Scales, ...],
    deadline: float = math.inf,
) -> Result:
    """Solve from a guess, with the given scales."""
    start = horizon.load(guess, ends)
    horizon.set_scales(scales)
    return Result.of(horizon, solver.attempt(horizon.graph, start, deadline), ends)


@contextlib.contextmanager
def dt_within(horizon: Horizon, ranges: Ranges) -> Iterator[None]:
    """Bound the first intervals in place of their phases. The horizon must keep its N meanwhile."""
    try:
        for k, (shortest, longest) in ranges.items():
            horizon.legs[k].limit_dt(shortest, longest)
        yield
    finally:
        for k in ranges:
            horizon.legs[k].limit_dt(*horizon.legs[k].phase.dt_bounds)


def solves(
    horizon: Horizon, solver: Solver, attempt: Attempt, ends: Ends, deadline: float
) -> Iterator[tuple[str, Result]]:
    """Yield the name and the result of each solve of an attempt. The last one counts.

    A tolerance means little if the guess was a million times larger than the solution, so the
    solve goes on until its scales suit its result.
    """
    problem, floors = horizon.problem, _floors(horizon, attempt)
    scales = estimate_scales(problem, attempt.guess, ends)
    with dt_within(horizon, floors):
        result = solve_once(horizon, solver, attempt.guess, ends, scales, deadline)
    name = attempt.name
    if result.status not in _FINAL and _rests_on_floor(result, floors):
        yield f"{name}, with a floor under dt", result
        result = solve_once(horizon, solver, result.path(), ends, scales, deadline)
    first = result
    for rescalings in range(_RESCALINGS + 1):
        if (better := _better_scales(result)) is None:
            break
        scales = better
        if rescalings == _RESCALINGS:
            result = _unsettled(first, result, scales)
            break
        yield name, result
        name = f"{attempt.name}, rescaled"
        result = solve_once(horizon, solver, _with_some_time(result), ends, scales, deadline)
    yield name, result


def _floors(horizon: Horizon, attempt: Attempt) -> Ranges:
    """Keep dt from collapsing in a cold solve: at dt = 0 no input has any effect, a dead end."""
    floors = {}
    if attempt.guess[0].series is None:
        for k, phase in enumerate(horizon.problem.phases):
            floor = attempt.floor * attempt.guess[k].steps.item(0)
            shortest, longest = phase.dt_bounds
            if shortest < floor < longest:
                floors[k] = floor, longest
    return floors


def _rests_on_floor(result: Result, floors: Ranges) -> bool:
    for k, (floor, _) in floors.items():
        dt = result.layouts[k].first_step(result.solution.values, result.counts[k])
        if not dt > _ON_FLOOR * floor:
            return True
    return False


def _better_scales(result: Result) -> tuple[Scales, ...] | None:
    """Return the scales that a converged result calls for, unless its own will do."""
    if not result.converged or plainly_suit(result):
        return None
    problem, ends = result.problem, result.ends
    # Only a start that needs no move can be as quick as one likes.
    if problem.is_done_at_once(ends) or (result.tf <= 0 and not ends.must_move):
        return None
    found = estimate_scales(problem, _with_some_time(result), ends, solved=True)
    return None if all(map(Scales.suit, result.scales, found)) else found


def _unsettled(first: Result, last: Result, scales: tuple[Scales, ...]) -> Result:
    """Judge a result that still changes its size with each new scaling."""
    reason = "The plan changes its size with each new scaling."
    pairs = zip(scales, last.scales, strict=True)
    grows = any((new.inputs > old.inputs).any() for new, old in pairs)
    if not (grows or last.ends.must_move):
        # A plan that stands still has no size to settle at.
        return last
    is_falling = last.cost < first.cost - 1e-3 * abs(first.cost)
    return last.overruled("unbounded" if is_falling else "inaccurate", reason)


def _with_some_time(result: Result) -> Path:
    path = list(result.path())
    for k, (leg, scales) in enumerate(zip(path, result.scales, strict=True)):
        least = _NOTHING * scales.dt
        if not (leg.steps > 0).all() and not leg.steps.mean() >= least:
            path[k] = leg._replace(steps=np.full(len(leg.steps), least))
    return tuple(path)


def program_of(horizon: Horizon, solver: Solver) -> Program:
    """Return the program on which a solver works."""
    return Workspace.of(horizon.graph, solver.exact, solver.differences, solver.derivatives).program
