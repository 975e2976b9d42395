"""Time-optimal model predictive control that always has an input to give."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_count, as_positive, as_vector
from ..command import Command
from ..dual_mode.lqr import clip
from ..planning.minimum_time import MinimumTime, check_size
from ..problem.model import Bounds
from .adaptation import Adaptation, Schedule, Shrinking
from .course import Course
from .pilot import Pilot
from .replanning import Replanner, Task
from .softening import report_bounds, where_defined
from .steady import SteadyInput

# A fifth of the deadline is kept for the check of a result and the command, within these seconds.
_LEAST_RESERVE, _MOST_RESERVE = 2e-4, 1e-3
_MESSAGES = {
    "optimal": "The target is reached.",
    "previous_plan": "The solve failed or ran out of time.",
    "deadline": "The solve ran out of time, and goes on at the next step.",
    "no_plan": "No plan was found.",
}


class TimeOptimalMPC:
    """Solve a minimum-time problem at each step, and apply its first input for its own dt.

    `step` returns an input within the bounds and rate limits whatever happens.
    ``command.status`` says how it was found:

    ================  ======================================================================
    optimal           from the problem as stated
    outside_bounds    the same, but the measured state is outside `x_bounds`
    previous_plan     from the rest of the last plan
    longer_horizon    with more time or intervals than the warm start had
    softened          from a plan that may miss state constraints and the target
    new_search        from a search, after the warm start failed
    deadline          from a solve that the deadline cut short, and that the next step resumes
    no_plan           nothing worked; it is the steady input at the target, or the nearest to 0
    ================  ======================================================================

    Under rate limits, a plan to a steady state ends on an input that its steady input can follow.

    Parameters
    ----------
    problem : MinimumTime
        Its N is that of a fresh horizon. Its parameters and edges may change between steps.
    N_min : int, optional
        The shortest horizon; by default 3, or the problem's N if that is less.
    adaptation : Adaptation, optional
        Chooses N for the next step. The default is `Shrinking`.
    N_max : int, optional
        The longest horizon. Defaults to that of the adaptation, or to four times the problem's N.
    deadline : float, optional
        Seconds within which each step returns, apart from the first, which compiles.
    """

    # What to try when the warm start fails. `hyperocp bench` compares other orders.
    _fallbacks: tuple[str, ...] = ("previous_plan", "longer_horizon", "softened", "new_search")

    def __init__(
        self,
        problem: MinimumTime,
        N_min: int | None = None,
        *,
        adaptation: Adaptation | None = None,
        N_max: int | None = None,
        deadline: float | None = None,
    ) -> None:
        if not isinstance(problem, MinimumTime):
            raise ModelError(f"problem must be a MinimumTime, not {problem!r}")
        adaptation = Shrinking() if adaptation is None else adaptation
        if isinstance(adaptation, type) or not isinstance(adaptation, Adaptation):
            raise ModelError(f"adaptation must be an object with next_N(N, dt), not {adaptation!r}")
        self._problem, self._adaptation = problem, adaptation
        if N_max is None:
            N_max = getattr(adaptation, "N_max", problem.N + min(3 * problem.N, 1000))
        self._N_max = check_size(problem.plant, N_max, "N_max")
        self._N_min = min(3, problem.N, self.N_max) if N_min is None else as_count(N_min, "N_min")
        if self.N_min > min(problem.N, self.N_max):
            raise ModelError(
                f"N_min = {self.N_min} exceeds the problem's N, {problem.N}, or N_max, {N_max}"
            )
        self.deadline = deadline
        self._has_rates = bool(np.isfinite(problem.du_bounds).any())
        self._has_bounds = bool(np.isfinite(problem.x_bounds).any())
        self._replanner: Replanner | None = None
        self._steady = SteadyInput()
        self.reset()

    def __repr__(self) -> str:
        return f"TimeOptimalMPC({self.problem!r}, N_min={self.N_min}, {self.adaptation!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replanner": None}

    problem = property(lambda self: self._problem, doc="The problem that each step solves.")
    adaptation = property(lambda self: self._adaptation, doc="The rule that chooses N.")
    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._N_max, doc="The longest horizon.")
    plant = property(lambda self: self.problem.plant, doc="The model.")
    u_bounds = property(lambda self: self.problem.u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self.problem.x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self.problem.du_bounds, doc="Lower and upper input rates.")

    @property
    def deadline(self) -> float | None:
        """The seconds that a step may take, or None. It can be changed between steps."""
        return self._deadline

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self._deadline = None if seconds is None else as_positive(seconds, "deadline")

    def reset(self, last_input: Any = None) -> None:
        """Start again with a fresh horizon. Rate limits will hold against `last_input`."""
        size = self.plant.n_inputs
        self._u = None if last_input is None else as_vector(last_input, "last_input", size)
        self._dt = 0.0
        self._schedule = Schedule(self.adaptation, self.N_min, self.N_max)
        self._pilot = Pilot(self.plant.n_states, self._fallbacks)
        if self._replanner:
            self._replanner.forget()

    def prepare(self, x: Any, x_target: Any) -> None:
        """Compile everything now, so that not even the first step has to.

        Call it again after adding an edge to the problem. With a deadline, it also finds a plan
        for a first step near `x`.
        """
        start, target = self._problem._model.ends(x, x_target, "x")
        tools = self._prepared(start, target)
        if self.deadline:
            if self._has_rates:
                tools.limit_rates(self.u_bounds, target)
            plan = tools.searched(Task(start, target, tools.fresh_N, math.inf))
            tools.first = plan if plan.converged else None

    def _prepared(self, start: Array, target: Array) -> Replanner:
        """Return the graphs for the problem as it is now."""
        model = self._problem._model
        if self._replanner is None or self._replanner.model is not model:
            start = where_defined(model, start)
            task = Task(start, target, min(self.problem.N, self.N_max), math.inf)
            self._steady(model, start, target)
            self._replanner = Replanner(model, self.problem.solver, task, self.N_max)
            self._pilot.doubt()
        return self._replanner

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for a measured state.

        Parameters
        ----------
        x, x_target : array_like
            The state, which may be outside its bounds, and the target, with None where free.
        elapsed : float, optional
            The time since the last step, if that was not its command's `dt`.

        Raises
        ------
        ModelError
            For a bad argument, such as a NaN in `x`. The controller is then as it was before.
        """
        started = time.perf_counter()
        model, tools, pilot = self._problem._model, self._replanner, self._pilot
        measured, target = model.ends(x, x_target, "x")
        held = self._dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        deadline = math.inf
        if tools is None or tools.model is not model:
            tools = self._prepared(measured, target)
        elif self._deadline:
            reserve = min(max(0.2 * self._deadline, _LEAST_RESERVE), _MOST_RESERVE)
            deadline = started + max(self._deadline - reserve, 0.6 * self._deadline)
        window = model.u_bounds
        if self._has_rates:
            window = self._input_window(held if self._dt or elapsed is not None else None)
            tools.limit_rates(window, target)
        start = where_defined(model, measured) if self._has_bounds else measured
        task = Task(start, target, self._next_N(held), deadline)
        command = self._command(task, *pilot.choose(tools, task, held), elapsed)
        # A plan that was just solved has its first input inside the window.
        solved = command.status == "optimal" and command.plan is not None and not self._has_rates
        command.u = command.u.copy() if solved else clip(command.u, *window)
        if self._has_bounds:
            report_bounds(command, model, measured, pilot.scales)
        self._u, self._dt = command.u.copy() if self._has_rates else None, command.dt
        command.cpu_time = time.perf_counter() - started
        return command

    def _input_window(self, held: float | None) -> Bounds:
        """Return the inputs that the bounds and the rate limits allow now."""
        if self._u is None:
            return self.u_bounds
        if held is None:
            held = self._pilot.hold_time(self._problem.dt_bounds)
        # An unlimited input stays unlimited when no time has passed.
        span = max(held, np.finfo(float).tiny)
        lower, upper = (clip(self._u + span * rate, *self.u_bounds) for rate in self.du_bounds)
        return lower, upper

    def _next_N(self, held: float) -> int:
        course = self._pilot.course
        if course is None:
            self._schedule.start(self.problem.N)
            return self._schedule.N
        dt = course.dt
        return self._schedule.advance(1.0 if held == self._dt or dt <= 0 else held / dt, dt)

    def _command(
        self, task: Task, course: Course | None, status: str, elapsed: float | None
    ) -> Command:
        pilot, bounds = self._pilot, self._problem.dt_bounds
        if course is None:
            # There is no time left to find the steady input of a new target.
            late = status == "deadline"
            u = self._steady.last if late else self._steady(self._problem._model, *task.ends)
            dt = pilot.hold_time(bounds)
            return Command(u, dt, task.N, "mpc", status, 0.0, None, _MESSAGES[status])
        plan, message = course.plan, self._schedule.message
        if status == "previous_plan":
            u = course.input(float(elapsed) if self._has_rates and elapsed else None)
            dt = max(float(plan.time[course.due + 1]) - course.age, bounds[0])
            return Command(u, dt, task.N, "mpc", status, 0.0, plan, _MESSAGES[status])
        dt = course.dt
        if status == "deadline":
            dt, message = min(dt, pilot.hold_time(bounds)), _MESSAGES[status]
        elif plan.N != task.N:
            self._schedule.follow(plan.N, borrowed=status != "optimal")
        if status in ("softened", "deadline"):
            # Such a plan may stand still, and the loop's clock must go on.
            dt = max(dt, 0.1 * pilot.hold_time(bounds))
        return Command(plan._first_input(), dt, plan.N, "mpc", status, 0.0, plan, message)
