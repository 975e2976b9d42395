"""The one loop of all MPCs: measure, shift, solve, and otherwise try each fallback."""

from __future__ import annotations

import abc
import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, as_count, as_positive
from ...plants import Plant
from ...plants.plant import as_time
from ...plants.steady import SteadyTargets
from ..command import Command
from ..limits import clip, rate_window
from ..planning.accuracy import FAR_OFF, integration_error
from ..planning.conserved import Redundancy
from ..planning.explanation import broken_at_start
from ..planning.open_loop import implicit_twin
from ..planning.solvable import Solvable
from ..planning.starts import Starts
from ..problem.bounds import as_measurement
from ..problem.phase import Bounds, Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from .memory import outside_bounds
from .replanner import HURRIED_LANES, Replanner
from .supervisor import Choice, Supervisor
from .task import Task
from .timing import Timing
from .usual_step import UsualStep

# A fifth of the deadline is kept for the check of a result and the command, within these seconds.
_LEAST_RESERVE, _MOST_RESERVE = 2e-4, 2e-3
_MESSAGES = {
    "optimal": "The target is reached.",
    "previous_plan": "The solve failed or ran out of time.",
    "deadline": "The solve ran out of time, and goes on at the next step.",
    "no_plan": "No plan was found.",
}


class _Times(NamedTuple):
    """The counter at a step's start, the time since the last, that as given, and the plan's."""

    started: float
    held: float
    elapsed: float | None
    t_start: float


class Loop(abc.ABC):
    """A controller that solves a problem at each step. Subclasses say how the horizon moves."""

    _N_max: int | None = None
    _points_on_the_way: int | None = None
    # Whether the first step also tries a search, so that no later one has to compile it.
    _rehearses_search = True
    _usual: UsualStep | None = None

    def __init__(self, definition: Solvable, deadline: Any, iterations: Any) -> None:
        self._definition, self.deadline = definition, deadline
        self._iterations = None if iterations is None else as_count(iterations, "iterations")
        self._planner: Replanner | None = None
        self._source: Problem | None = None
        self._steady: SteadyTargets | None = None
        self._steady_phase: Phase | None = None
        self._is_implicit = self._has_warned = False
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "_planner": None,
            "_source": None,
            "_redundancy": None,
            "_usual": None,
        }

    @abc.abstractmethod
    def _new_timing(self) -> Timing:
        """Return how the horizon moves on, in its state before the first step."""

    def _derived(self, problem: Problem) -> Problem:
        """Return the problem that the loop solves for the one that the user has stated."""
        return problem

    def _posed(self, problem: Problem, start: Array, x_target: Any, t: float) -> tuple[Ends, Ends]:
        """Check the target, and return a task's `ends` and `aim` through all phases."""
        ends = problem.ends(start, x_target, None, t)
        return ends, ends

    def _before_solving(self, task: Task) -> None:  # noqa: B027
        """Set the parameters that depend on a step's task."""

    def _chosen(self, planner: Replanner, task: Task, held: float) -> Choice:
        return self._supervisor.choose(planner, task)

    def _allows_usual_step(self, plan: Plan, held: float | None) -> bool:
        """Tell whether the next step may skip the decisions. `held` is given in a usual step."""
        return True

    def _stated_phase(self) -> Phase:
        phases = self._definition._problem(self._points_on_the_way).phases
        return phases[min(self._supervisor.memory.phase, len(phases) - 1)]

    @property
    def plant(self) -> Plant:
        """The model."""
        return self._stated_phase().plant

    u_bounds = property(lambda self: self._stated_phase().u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self._stated_phase().x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self._stated_phase().du_bounds, doc="Lower and upper rates.")

    @property
    def depends_on_time(self) -> bool:
        """Whether the plant, an edge or a signal reads the time."""
        return self._definition._problem(self._points_on_the_way).depends_on_time

    @property
    def iterations(self) -> int | None:
        """How many iterations a warm start may take, or None if it runs to convergence."""
        return self._iterations

    @property
    def deadline(self) -> float | None:
        """The seconds that a step may take, or None. It can be changed between steps."""
        return self._deadline

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self._deadline = None if seconds is None else as_positive(seconds, "deadline")

    def reset(self, last_input: Any = None) -> None:
        """Start again at time 0, with a fresh horizon. Rate limits hold against `last_input`."""
        plant = self._definition.plant
        if last_input is not None:
            last_input = as_measurement(last_input, "last_input", plant.input_names)
        self._u: Array | None = last_input
        self._dt = self._t = 0.0
        self._is_running, self._usual = False, None
        self._supervisor = Supervisor(plant.n_states, self._new_timing())
        if self._steady is not None:
            self._steady.reset()

    def prepare(self, x: Any, x_target: Any = None) -> None:
        """Compile everything now, so that not even the first step has to.

        Call it again after adding an edge to the problem. With a deadline, it also finds a plan
        for a first step near `x`.
        """
        source, self._usual = self._definition._problem(self._points_on_the_way), None
        start = as_measurement(x, "x", source.phases[0].plant.state_names)
        start = _where_defined(source.phases[0], start, self._t)
        ends, aim = self._posed(source, start, x_target, self._t)
        planner = self._prepared(source, ends, aim, thorough=True)
        task = self._task(ends, aim, planner.problem.counts[0], math.inf, phase=0)
        if self._deadline:
            self._before_solving(task)
            planner.limit_first_input(source.phases[0].u_bounds)
            rehearsal = Supervisor(len(start), self._new_timing())
            active, status = rehearsal.choose(planner, task)
            is_usable = status in ("optimal", "longer_horizon")
            planner.prepared = active.plan if active and is_usable else None

    def _prepared(self, source: Problem, ends: Ends, aim: Ends, thorough: bool) -> Replanner:
        """Return the graphs for the problem as it is now."""
        planner = self._planner
        if planner is not None and source is self._source:
            return planner
        problem = self._derived(source)
        if self._is_implicit:
            problem = implicit_twin(problem) or problem
        if planner is None or not planner.adopt(problem):
            twin = implicit_twin(problem)
            if twin and Starts(problem, aim, lanes=HURRIED_LANES).is_stiff:
                problem, self._is_implicit = twin, True
            self._redundancy = Redundancy(problem)
            task = self._task(ends, aim, problem.counts[0], math.inf, phase=0)
            self._steady_input(aim)
            self._before_solving(task)
            planner = Replanner(
                problem, self._definition.solver, task, self._N_max, self._iterations
            )
            planner.rehearse(task, thorough or self._rehearses_search or bool(self._deadline))
            broken_at_start(problem.phases[0], ends)
        self._supervisor.forget_attempts()
        self._planner, self._source = planner, source
        return planner

    def _task(self, ends: Ends, aim: Ends, N: int, deadline: float, phase: int) -> Task:
        if ends is aim:
            ends = aim = self._redundancy.relaxed(ends, measured=True)
        if phase:
            ends, aim = (points.ahead(len(points.points) - 1 - phase) for points in (ends, aim))
        return Task(ends, aim, N, deadline)

    def step(
        self, x: Any, x_target: Any = None, *, elapsed: float | None = None, t: float | None = None
    ) -> Command:
        """Return the command for a measured state. Its input is always within the limits.

        Parameters
        ----------
        x, x_target : array_like or dict
            The state, which may be outside its bounds, and the target, with None where free.
        elapsed : float, optional
            The time since the last step, if that was not its command's `dt`.
        t : float, optional
            The present time, for whatever depends on it. By default it counts on from 0, and
            the plans of a problem that does not depend on it all begin at 0.

        Raises
        ------
        ModelError
            For a bad argument, such as a NaN in `x`. The controller is then as it was before.
        """
        started = time.perf_counter()
        source, supervisor = self._definition._problem(self._points_on_the_way), self._supervisor
        phase = source.phases[supervisor.memory.phase]
        measured = as_measurement(x, "x", phase.plant.state_names)
        held = self._dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        now = self._t + held * self._is_running if t is None else as_time(t)
        usual, self._usual = None if self._deadline else self._usual, None
        given = 0.0 if t is None else now
        active = usual and usual.take(source, measured, x_target, held, given)
        if active:
            plan, self._u = active.plan, active.plan._first_input()
            command = Command(self._u.copy(), plan.dt, plan.N, "mpc", active.status, 0.0, plan)
            self._usual = usual if self._allows_usual_step(plan, held) else None
        else:
            times = _Times(started, held, elapsed, now if source.depends_on_time else given)
            command = self._full_step(source, measured, x_target, times)
        self._dt, self._t, self._is_running = command.dt, now, True
        command.cpu_time = time.perf_counter() - started
        return command

    def _full_step(self, source: Problem, measured: Array, x_target: Any, times: _Times) -> Command:
        (started, held, elapsed, now), supervisor = times, self._supervisor
        phase = source.phases[supervisor.memory.phase]
        start = _where_defined(phase, measured, now) if phase.bounds_states else measured
        ends, aim = self._posed(source, start, x_target, now)
        before, deadline = self._planner, math.inf
        planner = self._prepared(source, ends, aim, thorough=False)
        if self._deadline and planner is before:
            reserve = min(max(0.2 * self._deadline, _LEAST_RESERVE), _MOST_RESERVE)
            deadline = started + max(self._deadline - reserve, 0.6 * self._deadline)
        N = supervisor.advance(planner, aim, held)
        task = self._task(ends, aim, N, deadline, supervisor.memory.phase)
        phase = source.phases[supervisor.memory.phase]
        window = self._window(phase, held if self._dt or elapsed is not None else None)
        if phase.limits_rates or planner.phase(task).u_bounds is not window:
            planner.limit_first_input(window)
        self._before_solving(task)
        last = supervisor.memory.active
        active, status = self._chosen(planner, task, held)
        is_fresh = last is None or status == "new_search"
        if active and is_fresh and self._needs_implicit_rule(planner, task, active.plan):
            self._is_implicit, self._planner = True, None
            supervisor.forget_plan()
            return self._full_step(source, measured, x_target, times)
        command = self._command(task, phase, (active, status), elapsed)
        self._u = clip(command.u, *window)
        command.u = self._u.copy()
        if phase.bounds_states or phase.state_constraints:
            _report_violations(
                command, phase, task.aim.starting_at(measured), supervisor.memory.scales
            )
        may_follow = not self._deadline and UsualStep.may_follow(source, planner, supervisor)
        if may_follow and active and self._allows_usual_step(active.plan, None):
            self._usual = UsualStep(source, planner, supervisor, task, x_target)
        return command

    def _window(self, phase: Phase, held: float | None) -> Bounds:
        """Return the limits on this step's input. `held` is None if no time is known."""
        if not phase.limits_rates or self._u is None:
            return phase.u_bounds
        since = self._supervisor.memory.hold_time(phase.dt_bounds) if held is None else held
        return rate_window(self._u, since, phase.du_bounds, phase.u_bounds)

    def _needs_implicit_rule(self, planner: Replanner, task: Task, plan: Plan) -> bool:
        """Tell whether to exchange an integrator that is far off, or else warn of it once."""
        if not plan.converged or (error := integration_error(plan)) <= FAR_OFF:
            return False
        # An exchange compiles, for which a step with a deadline has no time.
        if task.deadline == math.inf and implicit_twin(planner.problem):
            return True
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the integrator errs by {error:.0%} of a state's range in one interval; raise N, "
                "or choose integrator='radau'",
                stacklevel=4,
            )
        return False

    def _steady_input(self, aim: Ends) -> tuple[Array, bool]:
        """Return the input that comes nearest to holding the target, and whether it does."""
        return self._steady_targets()(aim.target, aim.start, aim.t_start)[1:]

    def _steady_targets(self) -> SteadyTargets:
        last = self._definition._problem(self._points_on_the_way).phases[-1]
        if self._steady is None:
            self._steady = SteadyTargets(last.plant)
        if self._steady_phase is not last:
            self._steady.u_bounds, self._steady.x_bounds = last.u_bounds, last.x_bounds
            self._steady_phase = last
        return self._steady

    def _command(self, task: Task, phase: Phase, choice: Choice, elapsed: float | None) -> Command:
        (active, status), memory, bounds = choice, self._supervisor.memory, phase.dt_bounds
        if active is None:
            u, holds = self._steady_input(task.aim)
            u, dt = u if holds else phase.resting_input, memory.hold_time(bounds)
            return Command(u, dt, task.N, "mpc", status, 0.0, None, _MESSAGES[status])
        plan, message = active.plan, self._supervisor.timing.message
        if status == "previous_plan" or (status == "optimal" and active.age > 0):
            message = "" if status == "optimal" else _MESSAGES[status]
            u = active.input(float(elapsed) if phase.limits_rates and elapsed else None)
            left = float(plan.time[active.due + 1] - plan.time[0]) - active.age
            dt, N = bounds[0] if phase.has_fixed_dt else max(left, bounds[0]), task.N
            N += plan.N - sum(plan._counts[: memory.phase - plan._first + 1])
            return Command(u, dt, N, "mpc", status, 0.0, plan, message)
        dt = plan.dt
        if status == "deadline":
            dt, message = min(dt, memory.hold_time(bounds)), _MESSAGES[status]
        if status in ("softened", "deadline", "outside_bounds"):
            # Such a plan may stand still, and the loop's clock must go on.
            dt = max(dt, 0.1 * memory.hold_time(bounds), bounds[0])
        return Command(
            plan._first_input(), min(dt, bounds[1]), plan.N, "mpc", status, 0.0, plan, message
        )


def _where_defined(phase: Phase, x: Array, t: float) -> Array:
    """Return the state, or the nearest within its bounds if the dynamics are undefined at it."""
    if phase.admits(x):
        return x
    rates = phase.rates(x[:, None], phase.resting_input[:, None], t)
    return x if np.isfinite(rates).all() else np.clip(x, *phase.x_bounds)


def _report_violations(command: Command, phase: Phase, ends: Ends, scales: Array) -> None:
    """Make a command say so if the measured state breaks a bound or a constraint."""
    said = [f"The measured state breaks {term.name!r}." for term, _ in broken_at_start(phase, ends)]
    if names := ", ".join(outside_bounds(phase, ends.start, scales)):
        said.insert(0, f"The measured {names} is outside x_bounds.")
    if said:
        command.message = " ".join([*said, command.message]).strip()
        command.status = "outside_bounds" if command.status == "optimal" else command.status
