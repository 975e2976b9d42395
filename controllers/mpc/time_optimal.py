"""Time-optimal model predictive control that always has an input to give."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_count, as_positive
from ..command import Command
from ..planning.optimal_control import check_size
from ..planning.solvable import Solvable, as_via
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from .adaptation import Adaptation, Shrinking
from .landing import Landing
from .loop import Loop
from .memory import ON_PLAN
from .replanner import Replanner
from .resting import Resting
from .supervisor import Choice, has_arrived
from .task import Task
from .timing import FewestSteps, Shortening, Timing
from .watchdog import Watchdog

_NOT_CLOSER = "The loop is not getting closer to its target; the model may be off, see margin."


class TimeOptimalMPC(Loop):
    """Solve a minimum-time problem at each step, and apply its first input for its own dt.

    `step` returns an input within the bounds and rate limits whatever happens.
    ``command.status`` says how it was found:

    ================  ======================================================================
    optimal           from the problem as stated
    unfinished        from a warm start that `iterations` has ended
    outside_bounds    the measured state breaks `x_bounds` or a constraint on the state
    no_progress       from the problem as stated, but the loop is not getting closer
    previous_plan     from the rest of the last plan
    longer_horizon    with more time or intervals than the warm start had
    softened          from a plan that may miss state constraints and the target
    new_search        from a search, after the warm start failed or in a deadline's spare time
    deadline          from a solve that the deadline cut short, and that the next step resumes
    no_plan           nothing worked; it is the steady input at the target, or the nearest to 0
    ================  ======================================================================

    Under rate limits, a plan to a steady state ends on an input that its steady input can follow.

    Parameters
    ----------
    problem : MinimumTime, OptimalControl or Phases
        Its duration must be free, and its N is that of a fresh horizon. Its parameters, bounds
        and edges may change between steps. Each phase is dropped once it is passed.
    N_min : int, optional
        The shortest horizon; by default 3, or 1 for a discrete plant. By default too, a plan whose
        dt rests on its lower bound is followed to its end while the plant keeps to it.
    adaptation : Adaptation, optional
        Chooses N for the next step, in the last phase. The default is `Shrinking`.
    N_max : int, optional
        The longest horizon. Defaults to that of the adaptation, or to four times the problem's N.
    deadline : float, optional
        Seconds within which each step returns, apart from the first, which compiles.
    iterations : int, optional
        Ends each warm start after so many iterations: the real-time iteration.
    via : sequence, optional
        Points to pass on the way, as in `OptimalControl.solve`. `reset` begins with them anew.
    tolerance : float, array_like or dict, optional
        Within this distance of the target in every state, rest on the steady input.
    margin : float
        The share of the inputs' bounds that a plan keeps in reserve after its first interval, for
        a plant that is weaker than its model.
    """

    _finishes = False

    def __init__(
        self,
        problem: Solvable,
        N_min: int | None = None,
        *,
        adaptation: Adaptation | None = None,
        N_max: int | None = None,
        deadline: float | None = None,
        iterations: int | None = None,
        via: Any = None,
        tolerance: Any = None,
        margin: float = 0.0,
    ) -> None:
        if not isinstance(problem, Solvable):
            raise ModelError(f"problem must be a MinimumTime or Phases, not {problem!r}")
        self._via = as_via(via)
        self._points_on_the_way = len(self._via) if self._via else None
        stated = problem._problem(self._points_on_the_way)
        plant, N = stated.phases[-1].plant, stated.counts[-1]
        if not (stated.has_free_time or stated.is_minimum_time or problem._fewest_steps(stated)):
            raise ModelError("problem must have a free duration; use MPC for a fixed one")
        if len({phase.plant.n_inputs for phase in stated.phases}) > 1:
            raise ModelError("problem must have the same number of inputs in all phases")
        adaptation = Shrinking() if adaptation is None else adaptation
        if isinstance(adaptation, type) or not isinstance(adaptation, Adaptation):
            raise ModelError(f"adaptation must be an object with next_N(N, dt), not {adaptation!r}")
        self._adaptation, longest = adaptation, max(stated.counts)
        if N_max is None:
            N_max = getattr(adaptation, "N_max", longest + min(3 * longest, 1000))
        self._N_max = most = check_size(plant, N_max, "N_max")
        usual = min(1 if plant.dt else 3, N, most)
        self._N_min = usual if N_min is None else as_count(N_min, "N_min")
        self._finishes = N_min is None
        if self.N_min > min(N, most):
            raise ModelError(
                f"N_min = {self.N_min} exceeds the problem's N, {N}, or N_max, {N_max}"
            )
        self._resting = None if tolerance is None else Resting(tolerance, plant.state_names)
        self._without_reserve: Problem | None = None
        self._margin = as_positive(margin, "margin", zero=True)
        if self._margin >= 1:
            raise ModelError(f"margin must be a share below 1, such as 0.1, not {margin!r}")
        self._landing = Landing(plant.n_inputs)
        super().__init__(problem, deadline, iterations)
        if self._via:
            stated.ends(np.full(plant.n_states, np.nan), None, self._via)

    def __repr__(self) -> str:
        return f"TimeOptimalMPC({self.problem!r}, N_min={self.N_min}, {self.adaptation!r})"

    problem = property(lambda self: self._definition, doc="The problem that each step solves.")
    adaptation = property(lambda self: self._adaptation, doc="The rule that chooses N.")
    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._N_max, doc="The longest horizon.")
    margin = property(lambda self: self._margin, doc="The share of the inputs kept in reserve.")

    @property
    def tolerance(self) -> Array | None:
        """How near the target the controller rests, in each state."""
        return None if self._resting is None else self._resting.tolerance

    def reset(self, last_input: Any = None) -> None:
        """Start again at time 0, with a fresh horizon. Rate limits hold against `last_input`."""
        super().reset(last_input)
        self._watchdog, self._watched, self._is_stuck = Watchdog(), b"", False

    def _new_timing(self) -> Timing:
        if self._definition._problem(self._points_on_the_way).has_free_time:
            return Shortening(self._adaptation, self._N_min, self.N_max, self._finishes)
        return FewestSteps(self._N_min, self.N_max, searches=True)

    def _derived(self, problem: Problem) -> Problem:
        if max(problem.counts) > self.N_max:
            problem = Problem(problem.phases, tuple(min(N, self.N_max) for N in problem.counts))
        problem = self._landing.added_to(problem)
        if not self._margin:
            return problem
        self._without_reserve = problem
        return problem.mapped(self._with_reserve)

    def _with_reserve(self, phase: Phase) -> Phase:
        rest = phase.resting_input
        lower, upper = (rest + (1 - self._margin) * (side - rest) for side in phase.u_bounds)
        return replace(phase, u_bounds=(lower, upper))

    def _posed(self, problem: Problem, start: Array, x_target: Any, t: float) -> tuple[Ends, Ends]:
        ends = problem.ends(start, x_target, self._via, t, passed=self._supervisor.memory.phase)
        return ends, ends

    def _before_solving(self, task: Task) -> None:
        if self._definition._problem(self._points_on_the_way).phases[-1].limits_rates:
            u, holds = self._steady_input(task.aim)
            self._landing.aim(u if holds and not np.isnan(task.aim.target).any() else None)

    def _chosen(self, planner: Replanner, task: Task, held: float) -> Choice:
        supervisor, phase = self._supervisor, planner.phase(task)
        if self._resting is not None:
            if self._resting.is_due(phase, task, supervisor.memory.active):
                supervisor.forget_plan()
                self._watchdog.restart()
                return None, "optimal"
            task = self._resting.widened(planner.problem.phases[-1], task)
        if self._finishes and phase.dt_bounds[0] and self._can_stay(phase, task):
            return None, "optimal"
        planner.without_reserve = self._without_reserve
        active, status = supervisor.choose(planner, task)
        target = task.aim.target.tobytes()
        if (active is None and status == "optimal") or target != self._watched:
            self._watchdog.restart()
        self._watched, self._is_stuck = target, False
        arrives = active is not None and active.status != "softened"
        if self._watchdog.is_stuck(active.time_left if active and arrives else None, held):
            gaps = np.abs(phase.plant.difference(task.aim.start, task.aim.target))
            is_near = not (gaps > 2 * ON_PLAN * supervisor.memory.scales).any()
            self._is_stuck = not self._watchdog.excuses(is_near, held)
        return active, status

    def _allows_usual_step(self, plan: Plan, held: float | None) -> bool:
        if held is not None:
            return not self._watchdog.is_stuck(plan.tf, held)
        return not (self._is_stuck or self._resting or self._margin)

    def _can_stay(self, phase: Phase, task: Task) -> bool:
        """Tell whether the state is at a target that its steady input holds.

        A plan of several ticks could leave it and return, at no cost.
        """
        is_there = has_arrived(phase, task.ends, self._supervisor.memory)
        return is_there and not phase.plant.dt and self._steady_input(task.aim)[1]

    def _command(self, task: Task, phase: Phase, choice: Choice, elapsed: float | None) -> Command:
        command = super()._command(task, phase, choice, elapsed)
        if self._is_stuck:
            command.message = f"{_NOT_CLOSER} {command.message}".strip()
            if command.status in ("optimal", "unfinished"):
                command.status = "no_progress"
        return command
