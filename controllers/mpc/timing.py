"""How a horizon moves on from step to step, and which fallbacks suit it."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable

from ..planning.line import straight_line
from ..planning.planner import after
from ..problem.plan import Plan
from ..problem.trajectory import Path
from .adaptation import Adaptation, Schedule, Shrinking
from .fallbacks import (
    PROGRESS,
    Candidate,
    Escape,
    Fallback,
    LongerHorizon,
    NewSearch,
    PreparedPlan,
    PreviousPlan,
    Softened,
    StraightLine,
    UseReserve,
)
from .memory import Memory, outside_bounds
from .replanner import Replanner
from .task import WORTH_STARTING, ActivePlan, Task

# A plan this many times as long as the rest of the last one may be a fault of the grid.
DETOUR = 1.5
# A dt within this share of its lower bound rests on it.
_ON_BOUND = 1e-4
# Within this share of each state's scale, feedback has nothing to add to a plan's last ticks.
_CLOSELY = 1e-3


class Timing(abc.ABC):
    """The part of the loop in which a shrinking horizon differs from a receding one.

    Attributes
    ----------
    first_attempts, fallbacks : tuple of Fallback
        What to try when there is no plan yet, and when the warm start fails.
    arrives : bool
        Whether plans end at the target, so that the loop's work can be done.
    message : str
        What was unusual about the last choice of N.
    """

    first_attempts: tuple[Fallback, ...]
    fallbacks: tuple[Fallback, ...]
    arrives, message = False, ""

    @abc.abstractmethod
    def next_N(self, memory: Memory, planner: Replanner, held: float) -> int:
        """Return the N that follows after the time `held`, and move on to the phase that is due."""

    @abc.abstractmethod
    def warm_start(self, planner: Replanner, active: ActivePlan, task: Task) -> Plan:
        """Solve from the rest of the active plan."""

    def revised(
        self, memory: Memory, planner: Replanner, task: Task, found: Candidate
    ) -> Candidate:
        """Return what has been found, or something better on another grid."""
        return found

    def usual_move(self, last: Plan, held: float) -> tuple[int, int]:
        """Return the next N and the shift of the plan; N is 0 if that needs a full step."""
        return 0, 0

    def takes_as_usual(self, last: Plan, plan: Plan) -> bool:
        """Follow the plan of a usual step, unless `revised` should look at it."""
        return True


class Receding(Timing):
    """The same intervals at each step. With `searches`, the first plan comes from a search."""

    def __init__(self, searches: bool) -> None:
        self.fallbacks = (StraightLine(is_usual=True), Softened(math.inf), NewSearch())
        first = (PreparedPlan(), NewSearch(), Softened(math.inf))
        self.first_attempts = first if searches else (PreparedPlan(), *self.fallbacks)

    def next_N(self, memory: Memory, planner: Replanner, held: float) -> int:
        """Return the problem's N."""
        return planner.N_max

    def usual_move(self, last: Plan, held: float) -> tuple[int, int]:
        """Keep N, and shift by the intervals that have passed."""
        return last.N, round(min(held / last.dt, last.N))

    def warm_start(self, planner: Replanner, active: ActivePlan, task: Task) -> Plan:
        """Shift the plan by the intervals that have passed."""
        plan, phases = active.plan, planner.problem.phases
        if not planner.holds(plan) or active.is_turned(task.ends.start):
            return planner.solved(planner.rest(active, task), task)
        # Where the intervals differ, the plan as it lies is the better guess.
        uniform = len(phases) == 1 and isinstance(phases[0].grid, str)
        return planner.continued(plan, task, uniform and round(min(active.age / plan.dt, plan.N)))


class Shortening(Timing):
    """A horizon that ends at the target, with an N that a rule adapts.

    The phases before the last shrink to a single interval, and are dropped when that has passed.
    With `finishes`, a plan is followed to its end once `N_min` ticks of a clock would be too many.
    """

    arrives = True
    first_attempts: tuple[Fallback, ...] = (PreparedPlan(), Escape(), NewSearch(), Softened())
    # `hyperocp bench fallbacks` compares other orders.
    fallbacks: tuple[Fallback, ...] = (
        UseReserve(),
        PreviousPlan(),
        Escape(),
        LongerHorizon(1.25),
        LongerHorizon(2.5),
        Softened(),
        NewSearch(),
    )

    def __init__(self, rule: Adaptation, N_min: int, N_max: int, finishes: bool = False) -> None:
        self._rule, self._N_min, self._finishes = rule, N_min, finishes
        self._last, self._earlier = Schedule(rule, N_min, N_max), Schedule(Shrinking(), 1, N_max)
        self._schedule, self._is_cut = self._last, False

    def next_N(self, memory: Memory, planner: Replanner, held: float) -> int:
        """Apply the rule once for each interval that has passed."""
        active, last, before = memory.active, len(planner.problem.phases) - 1, memory.phase
        while active is not None and memory.phase < last:
            age, duration, N = active.within(memory.phase)
            if duration - age > 0.5 * min(held, duration / N) + 1e-6 * active.plan.tf:
                break
            memory.phase += 1
        schedule = self._schedule = self._last if memory.phase == last else self._earlier
        if active is None:
            schedule.start(planner.problem.counts[memory.phase])
        else:
            age, duration, N = active.within(memory.phase)
            dt = active.plan.dt if memory.phase == active.plan._first else duration / N
            if memory.phase != before:
                schedule.start(N)
                held = max(age, 0.0)
            schedule.advance(held / dt if dt > 0 else 1.0, dt)
        self.message = schedule.message
        return schedule.N

    def warm_start(self, planner: Replanner, active: ActivePlan, task: Task) -> Plan:
        """Take the plan's tail as it lies, or resample it if N or the time is off its grid."""
        plan, first = active.plan, planner.first_phase(task)
        age, duration, N = active.within(first)
        passed, dt = N - task.N, plan.dt if first == plan._first else duration / N
        on_its_grid = 0 <= passed <= 1 and abs(age - passed * dt) <= 0.5 * dt
        if on_its_grid and planner.holds(plan) and not active.is_turned(task.ends.start):
            return planner.continued(plan, task)
        tick = planner.phase(task).dt_bounds[0]
        if self._finishes and active.time_left < 0.5 * tick and plan.dt <= tick * (1 + _ON_BOUND):
            # Its last inputs would stay in the next plan, which has ticks to spare.
            line = straight_line(planner.problem, task.ends, planner.counts(task, task.N), tick)
            return planner.solved(line, task)
        guess = planner.rest(active, task)
        return planner.iterated(guess, task) if planner.iterations else planner.solved(guess, task)

    def revised(
        self, memory: Memory, planner: Replanner, task: Task, found: Candidate
    ) -> Candidate:
        """Mend a grid that is too coarse for a detour, or too long for a clock."""
        plan, last = found.plan, memory.active
        assert plan is not None
        if planner.holds(plan) and plan.converged:
            if last is not None and self._arrives_sooner(memory, planner, task, last, plan):
                return Candidate(last.plan, "optimal")
            if last is None or self._is_detour(memory, last, plan):
                if last is not None and (direct := self._direct(memory, planner, task, last)):
                    return direct
                usual = max(memory.usual_dt, last.plan.dt) if last else None
                found = _on_finer_grid(planner, plan, task, usual) or found
            elif self._is_cut and memory.is_on_plan(planner, task):
                return self._followed(found, task)
            self._is_cut = False
            if found.plan is plan and plan.dt <= planner.phase(task).dt_bounds[0] * (1 + _ON_BOUND):
                found = Candidate(self._cut(planner, plan, task), found.status)
        return self._followed(found, task)

    def usual_move(self, last: Plan, held: float) -> tuple[int, int]:
        """Drop the first interval, if exactly that has passed and the rule is to shrink."""
        return last.N - 1 if held == last.dt and self._schedule.only_shrinks else 0, 0

    def takes_as_usual(self, last: Plan, plan: Plan) -> bool:
        """Follow a plan that is about the rest of the last, with dt off its lower bound."""
        assert plan._problem is not None
        tick = plan._problem.phases[0].dt_bounds[0]
        if not max(last.dt / DETOUR, tick * (1 + _ON_BOUND)) < plan.dt < DETOUR * last.dt:
            return False
        self._schedule.N, self._is_cut = plan.N, False
        return True

    def _arrives_sooner(
        self, memory: Memory, planner: Replanner, task: Task, last: ActivePlan, plan: Plan
    ) -> bool:
        """Tell whether the rest of the last plan beats a new one that `N_min` draws out."""
        tick = planner.phase(task).dt_bounds[0]
        if not (self._finishes and plan.N <= self._N_min and plan.dt <= tick * (1 + _ON_BOUND)):
            return False
        is_sooner = last.status == "optimal" and last.time_left < plan.tf - 0.5 * tick
        return is_sooner and memory.is_on_plan(planner, task, _CLOSELY)

    def _direct(
        self, memory: Memory, planner: Replanner, task: Task, last: ActivePlan
    ) -> Candidate | None:
        """Return a way to avoid a detour: the inputs' reserve, or the plan that is being followed.

        A small error that the intervals before a waypoint cannot mend is better left as it is.
        """
        found = UseReserve().attempt(memory, planner, task)
        plan = found and found.plan
        if found and plan and plan.converged and not self._is_detour(memory, last, plan):
            return self._followed(found, task)
        can_mend_later = len(task.ends.points) > 2 or task.N > self._N_min
        if can_mend_later and memory.is_on_plan(planner, task):
            return Candidate(last.plan, "previous_plan")
        return None

    def _followed(self, found: Candidate, task: Task) -> Candidate:
        assert found.plan is not None
        if found.plan._counts[0] != self._schedule.N:
            self._schedule.follow(found.plan._counts[0], borrowed=found.status != "optimal")
        return found

    @staticmethod
    def _is_detour(memory: Memory, last: ActivePlan, plan: Plan) -> bool:
        age, duration, _ = last.within(memory.phase)
        needed = plan.tf if len(plan._counts) == 1 else plan._durations()[0]
        return needed > DETOUR * (duration - age)

    def _cut(self, planner: Replanner, plan: Plan, task: Task) -> Plan:
        """Return a plan on just the ticks that the move needs, if dt rests on its lower bound."""
        N, leg, least = plan._counts[0], planner.horizon.legs[0], self._schedule.N_min
        may_shrink = N > least and self._schedule.would_shrink(N, plan.dt)
        if not may_shrink or task.time_left < WORTH_STARTING:
            return plan
        tick, longest = leg.phase.dt_bounds
        leg.limit_dt(0.5 * tick * least / N, longest)
        try:
            free = planner.solved(plan._path(False), task, floor=0.0)
        finally:
            leg.limit_dt(tick, longest)
        needed = max(math.ceil(N * free.dt / tick - 1e-3), least) if free.converged else N
        self._is_cut = free.converged
        if needed >= N:
            return plan
        cut = planner.solved(planner.fitted(free._path(False), task, needed), task)
        self._is_cut = cut.converged
        return after(after(plan, free), cut) if cut.converged and cut.tf < plan.tf else plan


def _on_finer_grid(
    planner: Replanner, plan: Plan, task: Task, usual_dt: float | None
) -> Candidate | None:
    """Return a better plan, if this one has far longer intervals than usual.

    After a push, a few intervals can stand in for a whole manoeuvre. From outside its bounds, a
    state can return within one interval only if all of them are that long.
    """
    if task.time_left < WORTH_STARTING:
        return None
    phase, start, N = planner.phase(task), task.ends.start, plan._counts[0]
    outside = bool(outside_bounds(phase, start, plan._scales[0].states))
    if usual_dt is None and outside:
        inside = task.between(task.ends.starting_at(start.clip(*phase.x_bounds)))
        usual = planner.solved(planner.fitted(plan._path(False), inside, N), inside)
        usual_dt = usual.dt if usual.converged else None
    if not usual_dt or plan.dt <= 2 * usual_dt:
        return None
    more = max(min(math.ceil(plan._durations()[0] / usual_dt), planner.fresh_N(task)), N)
    guess = planner.fitted(plan._path(not outside), task, more)
    if outside:
        guess = planner.retimed(guess, task, usual_dt / guess[0].steps[0])
        soft, undone = planner.soft.solve(planner.horizon, planner.solver, guess, task)
        return Candidate(soft, "softened") if soft.converged and undone < PROGRESS else None
    finer = planner.solved(guess, task) if more > N else None
    return Candidate(finer, "longer_horizon") if finer and finer.converged else None


def walk(
    first: Plan, solve: Callable[[Path, int], Plan], guess: Path, N_min: int, N_max: int
) -> Plan:
    """Move N by one until it is the smallest that is feasible, as TOMPC does.

    `solve` fits a guess to a number of intervals. The plan is charged with all the solves.
    """
    tried, best = [first], first
    while best.converged and best._counts[0] > N_min and tried[-1] is best:
        tried.append(solve(best._path(), best._counts[0] - 1))
        best = tried[-1] if tried[-1].converged else best
    while not best.converged and best._counts[0] < N_max:
        if best.solution.status in ("invalid_number", "time_limit"):
            break
        tried.append(best := solve(guess, best._counts[0] + 1))
    for plan in tried:
        if plan is not best:
            after(plan, best)
    return best


class FewestSteps(Shortening):
    """A horizon of intervals with a fixed length, as few as reach the target."""

    def __init__(self, N_min: int, N_max: int, searches: bool) -> None:
        super().__init__(Shrinking(), N_min, N_max)
        line, softened = StraightLine(True, self._solved), Softened(math.inf)
        self.fallbacks = (line, softened, NewSearch())
        first = (NewSearch(), line, softened) if searches else self.fallbacks
        self.first_attempts = (PreparedPlan(), *first)

    usual_move = Timing.usual_move

    def _walked(self, planner: Replanner, plan: Plan, guess: Path, task: Task) -> Plan:
        def solve(path: Path, N: int) -> Plan:
            return planner.solved(planner.fitted(path, task, N), task)

        return walk(plan, solve, guess, self._schedule.N_min, planner.N_max)

    def _solved(self, planner: Replanner, guess: Path, task: Task) -> Plan:
        return self._walked(planner, planner.solved(guess, task), guess, task)

    def warm_start(self, planner: Replanner, active: ActivePlan, task: Task) -> Plan:
        """Solve from the plan's tail, and walk from there unless the work is bounded."""
        guess = planner.rest(active, task)
        if planner.iterations is not None:
            return planner.iterated(guess, task)
        return self._solved(planner, guess, task)

    def revised(
        self, memory: Memory, planner: Replanner, task: Task, found: Candidate
    ) -> Candidate:
        """Shorten the plan of a search, which takes all the intervals that it is given."""
        plan = found.plan
        if plan is not None and plan.search is not None:
            found = Candidate(self._walked(planner, plan, plan._path(False), task), found.status)
        return self._followed(found, task)
