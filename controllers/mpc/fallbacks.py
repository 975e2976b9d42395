"""The ways to get a plan when the warm start fails. Each is an object with one method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..planning.explanation import broken_at_start
from ..planning.line import straight_line
from ..planning.planner import solve_from
from ..planning.search import Options, Search
from ..problem.horizon import Horizon
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.terms import Term
from ..problem.trajectory import Path
from .memory import NEARBY, Memory, is_near
from .replanner import Replanner
from .task import WORTH_STARTING, ActivePlan, Task

# A plan whose dt is on its upper bound would fail at the least mismatch.
_SLACK = 1.05
# A softened plan that leaves more of the way undone may have stopped at an obstacle.
PROGRESS = 0.5
# After each failed search, twice as many steps pass before the next, up to this.
_LONGEST_PAUSE = 64
# The effort of a search after a failure. It bounds the time of a step that has no deadline.
_RECOVERY_EFFORT = 0.25
_ESCAPE_N = 10
# The share of a longer guess's time that its first solve keeps, or it would fall back to the old.
_KEPT = 0.85


class Candidate(NamedTuple):
    """A plan that may not have converged, or None if there was no time, and the step's status."""

    plan: Plan | None
    status: str


class Fallback(Protocol):
    """One way to get a plan."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Return what it has found, or None if it does not apply."""


@dataclass(frozen=True)
class UseReserve:
    """Give the whole plan the share of the inputs that `margin` keeps back."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve from the rest of the last plan, if there is a reserve."""
        if planner.without_reserve is None:
            return None
        return Candidate(
            planner.solved_without_reserve(memory.cold_guess(planner, task), task), "optimal"
        )


@dataclass(frozen=True)
class PreviousPlan:
    """Go on with the last plan, if it meets the target and the plant has followed it."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Return the active plan itself."""
        active = memory.active
        if active is None or not memory.is_on_plan(planner, task):
            return None
        return Candidate(active.plan, "previous_plan")


@dataclass(frozen=True)
class LongerHorizon:
    """Solve with `factor` times the time, which gives room to turn back, and intervals to fill it.

    The horizon passes a fresh one only as far as the upper bound of dt makes it.
    """

    factor: float

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve from the stretched rest of the last plan."""
        guess, usual = memory.cold_guess(planner, task), max(planner.fresh_N(task), task.N)
        least = min(math.ceil(self.factor * task.N) + 1, usual)
        N = planner.covering(task, self.factor * guess[0].steps.sum(), least)
        guess = planner.retimed(planner.fitted(guess, task, N), task, self.factor)
        plan = planner.solved(guess, task, _KEPT)
        # The time that was offered is seldom all needed.
        fewer = (
            planner.covering(task, _SLACK * plan._durations()[0], usual) if plan.converged else N
        )
        if fewer < N and task.time_left > WORTH_STARTING:
            shorter = planner.solved(planner.fitted(plan._path(), task, fewer), task)
            plan = shorter if shorter.converged else plan
        return Candidate(plan, "longer_horizon")


@dataclass(frozen=True)
class Softened:
    """Let the target and the constraints on states be missed, at a high price.

    A plan that leaves more than the share `most_undone` of the way is kept as a last resort.
    """

    most_undone: float = PROGRESS

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve the soft twin."""
        if not planner.can_soften(task):
            return None
        guess = memory.cold_guess(planner, task)
        # The guess's dt limits the plan's, and the rest of a plan may be very short.
        room = max(memory.likely_dts(planner, task)[0] / guess[0].steps[0], 1.0)
        return self.solved(memory, planner, guess, task, room)

    def solved(
        self, memory: Memory, planner: Replanner, guess: Path, task: Task, room: float = 1.0
    ) -> Candidate | None:
        """Do so from a given guess."""
        plan, undone = planner.soft.solve(planner.horizon, planner.solver, guess, task, room)
        if plan.converged and undone >= self.most_undone:
            memory.compromise = plan
            return None
        return Candidate(plan, "softened")


def _fresh(plan: Plan, memory: Memory, planner: Replanner, task: Task) -> Candidate:
    longer = plan._counts[0] > planner.fresh_N(task)
    return Candidate(
        plan, "new_search" if memory.active else "longer_horizon" if longer else "optimal"
    )


@dataclass(frozen=True)
class NewSearch:
    """Search with no regard to the last plan."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Search, unless the last search failed too recently."""
        memory.search_wait -= 1
        if memory.search_wait >= 0:
            return None
        first_try = memory.active is None and not memory.search_pause
        memory.search_wait = memory.search_pause = min(2 * memory.search_pause + 1, _LONGEST_PAUSE)
        plan = planner.searched(task, 1.0 if first_try else _RECOVERY_EFFORT)
        return _fresh(plan, memory, planner, task)


@dataclass(frozen=True)
class StraightLine:
    """Solve from the line, by `solve` if that is given. With `is_usual`, that is no fallback."""

    is_usual: bool = False
    solve: Callable[[Replanner, Path, Task], Plan] | None = None

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve on a fresh horizon."""
        line = memory.line(planner, task, planner.fresh_N(task))
        plan = self.solve(planner, line, task) if self.solve else planner.solved(line, task)
        return Candidate(plan, "optimal") if self.is_usual else _fresh(plan, memory, planner, task)


@dataclass(frozen=True)
class RandomStart:
    """Solve from one start of a search that is spread over steps."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Draw the start, if there is time for that."""
        if (guess := memory.draws.next_guess(planner, task)) is None:
            return Candidate(None, "deadline")
        return _fresh(planner.solved(guess, task), memory, planner, task)


@dataclass(frozen=True)
class PreparedPlan:
    """Start from the plan that `prepare` has found."""

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve from it, if it has about these ends."""
        first = planner.prepared
        if first is None or len(first._ends.points) != len(task.aim.points):
            return None
        tolerance = NEARBY * np.ptp(first.states, axis=1)
        pairs = zip(first._ends.points, task.aim.points, strict=True)
        if not all(is_near(first.plant, *pair, tolerance) for pair in pairs):
            return None
        plan = planner.solved(planner.fitted(first._path(), task, first._counts[0]), task)
        return _fresh(plan, memory, planner, task)


@dataclass(frozen=True)
class Escape:
    """Leave a region that constraints on the state forbid, as fast as possible.

    The problem as stated would rather stretch its intervals until the first one gets out.
    """

    def attempt(self, memory: Memory, planner: Replanner, task: Task) -> Candidate | None:
        """Solve for the least time to meet them, unless one usual interval is enough."""
        earlier, memory.escape = memory.escape, None
        broken = tuple(term for term, _ in broken_at_start(planner.phase(task), task.ends))
        if not broken:
            return None
        start, key = task.ends.start, (id(planner.phase(task)), broken)
        ends = Ends((start, np.full(len(start), np.nan)), task.ends.t_start)
        if planner.escape is None or planner.escape[0] != key:
            problem = _escape_problem(planner, task, broken)
            line = straight_line(problem, ends, problem.counts, 1.0)
            planner.escape = key, Horizon(problem, line, ends), Search(problem)
        _, horizon, search = planner.escape
        plan = None
        if earlier is not None:
            rest = earlier.plan._path()[0].resample(np.full(_ESCAPE_N, 1 / _ESCAPE_N), earlier.age)
            plan = solve_from(
                horizon, planner.solver, (rest.bent(*ends.points),), ends, task.deadline
            )
        if plan is None or not plan.converged:
            options = Options(_RECOVERY_EFFORT, deadline=task.deadline)
            plan = search.run(horizon, planner.solver, ends, options)
        if not plan.converged or plan.tf <= memory.likely_dts(planner, task)[0]:
            return None
        memory.escape = ActivePlan(plan, "outside_bounds")
        return Candidate(plan, "outside_bounds")


def _escape_problem(planner: Replanner, task: Task, broken: tuple[Term, ...]) -> Problem:
    phase = planner.phase(task)
    hard = [term for term in phase.terms if term.is_hard and not term.terminal]
    terms = tuple(replace(term, terminal=True) if term in broken else term for term in hard)
    phase = replace(phase, terms=terms, running_cost=None, time_weight=1.0, end_bounds=None)
    phase = replace(phase, grid="global", dt_bounds=(0.0, math.inf), squared_time=False)
    return Problem((phase,), (_ESCAPE_N,))
