"""Which plan a step follows: the warm start if it works, or else the first fallback that does."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array
from ..dual_mode.lqr import fingerprint
from ..planning.line import straight_line
from ..problem.model import Model
from ..problem.plan import Plan
from ..problem.terms import Term, stage
from ..problem.trajectory import Trajectory
from .course import Course
from .replanning import ITERATIONS, PROGRESS, WORTH_STARTING, Replanner, Task
from .softening import outside_bounds

# In shares of each state's scale: what counts as arrived, as following the plan, and as the same
# target moved a little.
_ARRIVED, _ON_PLAN, _NEARBY = 1e-7, 0.02, 0.1
# A plan this many times as long as the rest of the last one may be a fault of the grid.
_DETOUR = 1.5
# An unfinished solve whose scaled constraints are missed by less than this is worth following.
_ROUGH = 0.01
# How long to hold an input when neither a plan nor `dt_bounds` suggests a time.
_DEFAULT_DT = 0.01
# After each failed search, twice as many steps pass before the next, up to this.
_LONGEST_PAUSE = 64
Found = tuple[Plan, str] | None
_STRETCHES = {"longer_horizon": 1.25, "much_longer": 2.5}


class Pilot:
    """What a controller remembers from step to step, and its decisions.

    Attributes
    ----------
    course : Course or None
        The last plan that was accepted.
    unfinished : Course or None
        Where a solve stood when the deadline came. The next step resumes it.
    scales : ndarray
        The largest scale that each state has had in a fresh plan.
    """

    def __init__(self, states: int, fallbacks: tuple[str, ...]) -> None:
        self._fallbacks = fallbacks
        self.scales = np.zeros(states)
        self._usual_dt = 0.0
        self._target = np.empty(0)
        self._drop_course()

    def _drop_course(self) -> None:
        self.course: Course | None = None
        self._settings: bytes | None = None
        self._drop_attempts()

    def _drop_attempts(self) -> None:
        self.unfinished: Course | None = None
        self._todo: list[str] = []
        self._makeshift: Plan | None = None
        self._astray = False
        self._spent = self._pause = self._wait = 0

    def doubt(self) -> None:
        """Keep the course as a guess only, since the problem has changed."""
        self._settings = None
        self._drop_attempts()

    def hold_time(self, dt_bounds: tuple[float, float]) -> float:
        """Return how long to apply an input that comes with no time of its own."""
        return min(max(self._usual_dt or _DEFAULT_DT, dt_bounds[0]), dt_bounds[1])

    def choose(self, tools: Replanner, task: Task, held: float) -> tuple[Course | None, str]:
        """Return the course to follow and the status. None with "optimal" means arrival."""
        model = tools.model
        if task.target.tobytes() != self._target.tobytes():
            self._retarget(tools, task.target)
        for course in (self.course, self.unfinished):
            if course is not None:
                course.age += held
        arrived = self._has_arrived(tools, task)
        if arrived and not model.dt_bounds[0]:
            self._drop_course()
            return None, "optimal"
        if arrived:
            # One interval cannot take a solver's tolerance out of more states than it has inputs.
            task = task._replace(
                start=np.where(task.target == task.target, task.target, task.start)
            )
        if self.course is None or self._astray:
            task = task._replace(N=max(tools.fresh_N, task.N if self.course else 0))
        if self.course is not None and model.plant.angles:
            task = self.course.same_way_round(task, model.x_bounds)
        if self.course is not None and not self._todo and self.unfinished is None:
            plan, self._spent = self.course.resolved(tools, task), 0
            if plan.converged:
                return self._accept(tools, task, plan, "optimal")
            self._checked(plan, "optimal")
        elif self.unfinished is not None and (found := self._resume(tools, task, self.unfinished)):
            return self._accept(tools, task, *found)
        return self._recover(tools, task)

    def _has_arrived(self, tools: Replanner, task: Task) -> bool:
        start, scales = task.start.tolist(), self.scales.tolist()
        for i, goal in enumerate(task.target.tolist()):
            # A free component is NaN, and so is never too far.
            if abs(start[i] - goal) > _ARRIVED * scales[i] + 1e-13 * (1 + abs(goal)):
                return False
        return all(
            _is_met(term, tools.model, task.start) for term in tools.model.terms if term.terminal
        )

    def _retarget(self, tools: Replanner, target: Array) -> None:
        earlier, self._target = self._target, target
        if not self._is_near(tools, target, earlier, _NEARBY * self.scales):
            self._drop_course()
            tools.forget()

    @staticmethod
    def _is_near(tools: Replanner, x: Array, y: Array, tolerance: Array) -> bool:
        """Compare two states, in which NaN marks a free component."""
        if not np.array_equal(x != x, y != y):
            return False
        gaps = tools.model.plant.difference(np.nan_to_num(x), np.nan_to_num(y))
        return bool((np.abs(gaps) <= tolerance).all())

    def _accept(self, tools: Replanner, task: Task, plan: Plan, status: str) -> tuple[Course, str]:
        last = self.course
        if last is None or plan.tf > _DETOUR * (last.tf - last.age):
            usual = max(self._usual_dt, last.dt) if last else None
            plan, status = tools.revised(plan, task, usual) or (plan, status)
        if status == "new_search" or last is None:
            self.scales = np.maximum(self.scales, plan._scales.states)
            self._usual_dt = max(self._usual_dt, plan.dt if plan.tf > 1e-9 else 0.0)
        if self._todo or self.unfinished or self._astray or status != "optimal":
            self._drop_attempts()
            tools.forget()
        self.course, self._settings = Course(plan, status), _settings(tools)
        return self.course, status

    def _order(self, tools: Replanner, task: Task) -> list[str]:
        """Return the attempts that are worth making."""
        order = list(self._fallbacks) if self.course else ["prepared", "new_search", "softened"]
        if self.course and outside_bounds(tools.model, task.start, self.scales):
            # No number of intervals brings back a state that is too far out for one.
            order.sort(key=lambda name: name != "softened")
        parts = {"longer_horizon": list(_STRETCHES)}
        if task.time_left < tools.search_seconds:
            parts["new_search"] = ["line", "drawn", "drawn", "drawn"]
        return [part for name in order for part in parts.get(name, [name])]

    def _recover(self, tools: Replanner, task: Task) -> tuple[Course | None, str]:
        """Work through the fallbacks, from where the last step had to stop."""
        self._todo = self._todo or self._order(tools, task)
        while self._todo and self.unfinished is None and task.time_left > WORTH_STARTING:
            name = self._todo[0]
            if name == "previous_plan" and self._is_on_plan(tools, task):
                self._todo = []
                return self.course, name
            if name == "drawn" and not tools.draw(task):
                break
            self._spent = 0
            if found := self._attempt(tools, task, name):
                return self._accept(tools, task, *found)
            del self._todo[0]
        return self._last_resort(tools, task)

    def _attempt(self, tools: Replanner, task: Task, name: str) -> Found:
        if name == "softened":
            guess = self._guess(tools, task)
            # The guess's dt limits the plan's, and the rest of a course may be very short.
            factor = max(self._likely_dt(tools, task) / guess.steps[0], 1.0)
            return self._judged(*tools.softened(guess, task, factor))
        if name in _STRETCHES:
            plan = tools.longer(self._guess(tools, task), task, _STRETCHES[name])
            return self._checked(plan, "longer_horizon")
        fresh = self._fresh(tools, task, name)
        if fresh is None:
            return None
        status = "longer_horizon" if fresh.N > tools.fresh_N else "optimal"
        return self._checked(fresh, "new_search" if self.course else status)

    def _fresh(self, tools: Replanner, task: Task, name: str) -> Plan | None:
        """Solve from a guess that owes nothing to the course, if `name` has one now."""
        if name == "line":
            return tools.solved(self._line(tools, task, tools.fresh_N), task)
        if name == "drawn":
            return tools.solved(tools.next_drawn(task), task)
        if name == "prepared" and (first := tools.first) is not None:
            tolerance = _NEARBY * np.ptp(first.states, axis=1)
            pairs = zip((first.states[:, 0], first._target), task.ends, strict=True)
            if all(self._is_near(tools, *pair, tolerance) for pair in pairs):
                return tools.solved(tools.fitted(first._trajectory(), task, first.N), task)
        if name == "new_search":
            self._wait -= 1
            if self._wait < 0:
                self._wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
                return tools.searched(task)
        return None

    def _guess(self, tools: Replanner, task: Task) -> Trajectory:
        if self.course is None or not self.course.tf > 1e-6 * self._likely_dt(tools, task):
            return self._line(tools, task, task.N)
        return self.course.rest(tools, task)._replace(series=None)

    def _line(self, tools: Replanner, task: Task, N: int) -> Trajectory:
        return straight_line(tools.model, *task.ends, N, N * self._likely_dt(tools, task))

    def _likely_dt(self, tools: Replanner, task: Task) -> float:
        """Return a plan's usual dt or, if there never was a plan, one that suits the plant."""
        shortest, longest = tools.model.dt_bounds
        return min(max(self._usual_dt or tools.rough_dt(task), shortest), longest)

    def _resume(self, tools: Replanner, task: Task, rough: Course) -> Found:
        self.unfinished = None
        self._spent += rough.plan.solution.iterations + 1
        if self._spent > ITERATIONS and rough.plan.solution.infeasibility > _ROUGH:
            return None
        if tools.model.plant.angles:
            task = rough.same_way_round(task, tools.model.x_bounds)
        guess = rough.rest(tools, task, rough.plan.N)
        if rough.status == "softened":
            return self._judged(*tools.softened(guess, task))
        return self._checked(tools.solved(guess, task), rough.status)

    def _checked(self, plan: Plan, status: str) -> Found:
        """Pass a plan that has converged, and keep one that the deadline has cut short."""
        if plan.solution.status == "time_limit" and plan.tf > 0:
            self.unfinished = Course(plan, status)
        return (plan, status) if plan.converged else None

    def _judged(self, plan: Plan, undone: float) -> Found:
        """Pass a softened plan only if it gets well along."""
        if plan.converged and undone >= PROGRESS:
            self._makeshift = plan
            return None
        return self._checked(plan, "softened")

    def _is_on_plan(self, tools: Replanner, task: Task) -> bool:
        """Tell whether the course still leads from this state to this target."""
        course = self.course
        if course is None or course.due >= course.plan.N or self._settings != _settings(tools):
            return False
        tolerance = _ON_PLAN * self.scales
        pairs = zip((course.expected, course.plan._target), task.ends, strict=True)
        return all(self._is_near(tools, *pair, tolerance) for pair in pairs)

    def _last_resort(self, tools: Replanner, task: Task) -> tuple[Course | None, str]:
        """Return the best that is at hand when no attempt has succeeded."""
        course, rough = self.course, self.unfinished
        makeshift, self._makeshift = self._makeshift, None
        if self._is_on_plan(tools, task) and not self._astray:
            return course, "previous_plan"
        if makeshift is not None:
            self.course, self._astray = Course(makeshift, "softened"), True
            return self.course, "softened"
        if rough is not None and rough.plan.solution.infeasibility < _ROUGH:
            return rough, "deadline"
        if course is not None and course.due < course.plan.N:
            return course, "previous_plan"
        return None, "deadline" if rough or self._todo else "no_plan"


def _is_met(term: Term, model: Model, x: Array) -> bool:
    """Tell whether a terminal edge is a constraint that holds without moving."""
    known = {stage.x: x, stage.u: model.resting_input, stage.dt: np.zeros(1)}
    return term.is_constraint and bool((term.misses(known) <= 1e-9).all())


def _settings(tools: Replanner) -> bytes:
    """Return a key that changes with any parameter."""
    model = tools.model
    if model.plant.params is None and not model.parameters:
        return b""
    return fingerprint(*model.params, *[parameter._value for parameter in model.parameters])
