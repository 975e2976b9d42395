"""Which plan a step follows: the warm start if it works, or else the first fallback that does."""

from __future__ import annotations

import math

import numpy as np

from ..problem.parameters import Signal
from ..problem.phase import Phase
from ..problem.problem import Ends
from ..problem.terms import stage
from .anytime import AnytimeSearch
from .fallbacks import Candidate, Escape, Fallback, NewSearch, RandomStart, Softened, StraightLine
from .landing import Landing
from .memory import NEARBY, Memory, is_near, outside_bounds
from .replanner import ITERATIONS, Replanner
from .task import WORTH_STARTING, ActivePlan, Task
from .timing import DETOUR, Timing

# Within this share of each state's scale, the target is reached.
_ARRIVED = 1e-7
# An unfinished solve whose scaled constraints are missed by less than this is worth following.
_ROUGH = 0.01
_HURRIED_SEARCH = (StraightLine(), RandomStart(), RandomStart(), RandomStart())
Choice = tuple[ActivePlan | None, str]


class Supervisor:
    """The decisions of one controller. A choice of None with "optimal" means arrival."""

    def __init__(self, states: int, timing: Timing) -> None:
        self.memory, self.timing = Memory(states), timing
        self._target, self._target_key = np.empty(0), b""
        self._pending: list[Fallback] = []
        self._spent = 0
        self._anytime: AnytimeSearch | None = None

    def forget_attempts(self) -> None:
        """Keep the active plan, but none of the work toward a new one."""
        self.memory.forget_attempts()
        self._pending, self._anytime = [], None

    def forget_plan(self) -> None:
        """Begin the next step with a fresh horizon."""
        self.memory.active = None
        self.forget_attempts()

    def advance(self, planner: Replanner, ends: Ends, held: float) -> int:
        """Let time pass, take note of the target, and return the N that is due."""
        memory = self.memory
        if self.timing.arrives and (key := ends.target.tobytes()) != self._target_key:
            earlier, self._target, self._target_key = self._target, ends.target, key
            plant = planner.problem.phases[0].plant
            if not is_near(plant, ends.target, earlier, NEARBY * memory.scales):
                self.forget_plan()
        for running in (memory.active, memory.unfinished, memory.escape):
            if running is not None:
                running.age += held
        return self.timing.next_N(memory, planner, held)

    def choose(self, planner: Replanner, task: Task) -> Choice:
        """Return the plan to follow, and the status."""
        memory, active = self.memory, self.memory.active
        if self.timing.arrives:
            phase = planner.phase(task)
            if has_arrived(phase, task.ends, memory):
                if not phase.dt_bounds[0]:
                    self.forget_plan()
                    return None, "optimal"
                # One interval cannot mend a solver's tolerance in more states than it has inputs.
                start, target = task.ends.points
                task = task.between(
                    task.ends.starting_at(np.where(np.isnan(target), start, target))
                )
            if active is None or memory.is_compromised:
                task = task._replace(N=max(planner.fresh_N(task), task.N if active else 0))
            if active is not None and phase.plant.angles:
                task = active.same_way_round(task, phase.x_bounds)
        if memory.unfinished is not None:
            found = self._resumed(planner, task, memory.unfinished)
        elif active is not None and not self._pending:
            found, self._spent = self._warm_started(planner, task, active), 0
        else:
            found = None
        choice = (found and self._judged(planner, task, found)) or self._recover(planner, task)
        if self._anytime is not None and choice[0] is memory.active and memory.active is not None:
            return self._improved(planner, task, self._anytime) or choice
        return choice

    def _warm_started(self, planner: Replanner, task: Task, active: ActivePlan) -> Candidate | None:
        plan = self.timing.warm_start(planner, active, task)
        if planner.phase(task).state_constraints and plan.tf > DETOUR * active.time_left:
            # It may have stretched its intervals to get out of a forbidden region.
            escapes = Escape() in self.timing.fallbacks
            if escapes and (escape := Escape().attempt(self.memory, planner, task)):
                return escape
        return Candidate(plan, "unfinished" if plan.solution.status == "unfinished" else "optimal")

    def _resumed(self, planner: Replanner, task: Task, rough: ActivePlan) -> Candidate | None:
        self.memory.unfinished = None
        self._spent += rough.plan.solution.iterations + 1
        if self._spent > ITERATIONS and rough.plan.solution.infeasibility > _ROUGH:
            return None
        if self.timing.arrives and rough.plan.plant.angles:
            task = rough.same_way_round(task, planner.phase(task).x_bounds)
        guess = planner.rest(rough, task, rough.within(self.memory.phase)[2])
        if rough.status == "softened":
            softened = next(f for f in self.timing.fallbacks if isinstance(f, Softened))
            return softened.solved(self.memory, planner, guess, task)
        return Candidate(planner.solved(guess, task), rough.status)

    def _judged(self, planner: Replanner, task: Task, found: Candidate) -> Choice | None:
        """Accept a plan that has converged, and keep one that the deadline has cut short."""
        memory, plan = self.memory, found.plan
        assert plan is not None
        last = memory.active
        if memory.escape is not None and plan is memory.escape.plan:
            memory.active, self._pending = None, []
            return memory.escape, found.status
        if last is None or plan is not last.plan:
            if not plan.converged and found.status != "unfinished":
                if plan.solution.status == "time_limit" and plan.tf > 0:
                    memory.unfinished = ActivePlan(plan, found.status)
                return None
            found = self.timing.revised(memory, planner, task, found)
        if last is not None and found.plan is last.plan:
            self._pending = []
            return last, found.status
        return self._accept(task, found)

    def _accept(self, task: Task, found: Candidate) -> Choice:
        memory, (plan, status) = self.memory, found
        assert plan is not None
        last = memory.active
        is_fresh = last is None or status == "new_search"
        if is_fresh:
            memory.scales = np.max([memory.scales, *(s.states for s in plan._scales)], axis=0)
            memory.usual_dt = max(memory.usual_dt, plan.dt if plan.tf > 1e-9 else 0.0)
        anytime = self._anytime
        if is_fresh or self._pending or memory.unfinished or memory.is_compromised:
            self.forget_attempts()
        if task.deadline < math.inf and plan._problem and plan._problem.has_free_time:
            # A plan that was found in a hurry may be far from the fastest.
            is_doubtful = is_fresh or (last is not None and plan.tf > DETOUR * last.plan.tf)
            self._anytime = AnytimeSearch() if is_doubtful else anytime
        memory.active = ActivePlan(plan, status)
        return memory.active, status

    def _improved(self, planner: Replanner, task: Task, search: AnytimeSearch) -> Choice | None:
        """Spend the rest of the step's time on other starts."""
        assert self.memory.active is not None
        plan = search.faster_plan(planner, task, self.memory.active)
        self._anytime = None if search.is_exhausted else search
        if plan is None:
            return None
        choice = self._accept(
            task, self.timing.revised(self.memory, planner, task, Candidate(plan, "new_search"))
        )
        self._anytime = search
        return choice

    def _order(self, planner: Replanner, task: Task) -> list[Fallback]:
        """Return the attempts that are worth making."""
        memory = self.memory
        order = list(self.timing.fallbacks if memory.active else self.timing.first_attempts)
        if memory.active and outside_bounds(planner.phase(task), task.ends.start, memory.scales):
            # No number of intervals brings back a state that is too far out for one.
            order.sort(key=lambda fallback: not isinstance(fallback, Softened))
        if task.time_left < planner.search_seconds:
            at = order.index(NewSearch())
            order[at : at + 1] = _HURRIED_SEARCH
        return order

    def _recover(self, planner: Replanner, task: Task) -> Choice:
        """Work through the fallbacks, from where the last step had to stop."""
        memory = self.memory
        self._pending = self._pending or self._order(planner, task)
        while self._pending and memory.unfinished is None and task.time_left > WORTH_STARTING:
            self._spent = 0
            found = self._pending[0].attempt(memory, planner, task)
            if found and found.plan is None:
                break
            if found and (choice := self._judged(planner, task, found)):
                return choice
            del self._pending[0]
        return self._last_resort(planner, task)

    def _last_resort(self, planner: Replanner, task: Task) -> Choice:
        """Return the best that is at hand when no attempt has succeeded."""
        memory, rough = self.memory, self.memory.unfinished
        compromise, memory.compromise = memory.compromise, None
        if memory.is_on_plan(planner, task) and not memory.is_compromised:
            return memory.active, "previous_plan"
        if compromise is not None:
            memory.active, memory.is_compromised = ActivePlan(compromise, "softened"), True
            return memory.active, "softened"
        if rough is not None and rough.plan.solution.infeasibility < _ROUGH:
            return rough, "deadline"
        if memory.leads_to_target(task):
            return memory.active, "previous_plan"
        return None, "deadline" if rough or self._pending else "no_plan"


def has_arrived(phase: Phase, ends: Ends, memory: Memory) -> bool:
    """Tell whether the start is the last phase's target, to the solver's tolerance."""
    if len(ends.points) > 2:
        return False
    start, scales = ends.points[0].tolist(), memory.scales.tolist()
    for i, goal in enumerate(ends.points[1].tolist()):
        # A free component is NaN, and so is never too far.
        if abs(start[i] - goal) > _ARRIVED * scales[i] + 1e-13 * (1 + abs(goal)):
            return False
    return meets_terminal_edges(phase, ends)


def meets_terminal_edges(phase: Phase, ends: Ends) -> bool:
    """Tell whether all terminal edges of the user's are constraints that hold without moving."""
    known = {stage.x: ends.start, stage.x_start: ends.start, stage.params: phase.plant.params}
    known |= {stage.u: phase.resting_input, stage.dt: np.zeros(1), stage.t: np.array(ends.t_start)}
    for term in phase.terms:
        if term.terminal and term.name != Landing.NAME:
            signals = {
                s: s._at_start(ends.t_start) for s in term.arguments if isinstance(s, Signal)
            }
            if not (term.is_constraint and (term.misses(known | signals) <= 1e-9).all()):
                return False
    return True
