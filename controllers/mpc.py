"""Time-optimal model predictive control that always has an input to give."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from ..hypergraph import ModelError
from ..hypergraph.arguments import Array, as_count, as_positive, as_vector
from ..solvers.solution import raise_if_failed
from .adaptation import Adaptation, Shrinking
from .command import Command
from .minimum_time import MinimumTime, check_size
from .model import Bounds
from .plan import Plan
from .replanning import Replanner, Task
from .trajectory import Trajectory

# In shares of each state's scale: what counts as arrived, as on a bound, as following the plan,
# and as the same target moved a little.
_ARRIVED, _ON_BOUND, _ON_PLAN, _NEARBY = 1e-7, 1e-6, 0.05, 0.1
# How long to hold an input when neither a plan nor `dt_bounds` suggests a time.
_DEFAULT_DT = 0.01
# Seconds of the deadline that are kept for the check of a result and for the command.
_RESERVE = 2e-4


class TimeOptimalMPC:
    """Solve a minimum-time problem at each step, and apply its first input for its own dt.

    `step` returns an input within the bounds and rate limits whatever happens.
    ``command.status`` says how it was found:

    ================  ======================================================================
    optimal           from the problem as stated
    outside_bounds    the same, but the measured state is outside `x_bounds`
    longer_horizon    with more intervals than the adaptation asked for
    softened          from a plan that may miss state constraints and the target
    previous_plan     from the rest of the last plan
    new_search        from a search, after the warm start failed
    deadline          from a solve that the deadline cut short, and that the next step resumes
    no_plan           nothing worked; it is the steady input at the target, or the nearest to 0
    ================  ======================================================================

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
    _fallbacks = ("longer_horizon", "softened", "previous_plan", "new_search")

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
        self.problem, self.adaptation = problem, adaptation
        self.N_min = min(3, problem.N) if N_min is None else as_count(N_min, "N_min")
        if N_max is None:
            N_max = getattr(adaptation, "N_max", problem.N + min(3 * problem.N, 1000))
        self.N_max = check_size(problem.plant, N_max, "N_max")
        if self.N_min > min(problem.N, self.N_max):
            raise ModelError(
                f"N_min = {N_min} exceeds the problem's N, {problem.N}, or N_max, {N_max}"
            )
        self.deadline = None if deadline is None else as_positive(deadline, "deadline")
        self._has_rates = bool(np.isfinite(problem.du_bounds).any())
        self._has_bounds = bool(np.isfinite(problem.x_bounds).any())
        self._replanner: Replanner | None = None
        self.reset()

    def __repr__(self) -> str:
        return f"TimeOptimalMPC({self.problem!r}, N_min={self.N_min}, {self.adaptation!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replanner": None}

    plant = property(lambda self: self.problem.plant, doc="The model.")
    u_bounds = property(lambda self: self.problem.u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self.problem.x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self.problem.du_bounds, doc="Lower and upper input rates.")

    def reset(self, last_input: Any = None) -> None:
        """Start again with a fresh horizon. Rate limits will hold against `last_input`."""
        size = self.plant.n_inputs
        self._u = None if last_input is None else as_vector(last_input, "last_input", size)
        self._dt = 0.0
        self._plan: Plan | None = None
        self._target: Array | None = None
        self._age = self._credit = 0.0
        self._N = min(self.problem.N, self.N_max)
        if self._replanner:
            self._replanner.forget()

    def prepare(self, x: Any, x_target: Any) -> None:
        """Compile everything now, so that not even the first step has to."""
        self._prepared(*self.problem._model.ends(x, x_target, "x"))

    def _prepared(self, start: Array, target: Array) -> tuple[Replanner, bool]:
        """Return the graphs for the problem as it is now, and whether they are new."""
        model = self.problem._model
        if self._replanner is not None and self._replanner.model is model:
            return self._replanner, False
        task = Task(start, target, min(self.problem.N, self.N_max), math.inf)
        replanner = Replanner(model, self.problem.solver, task, self.N_max)
        if replanner.first.solution.status == "invalid_number":
            raise_if_failed(replanner.first.solution)
        self._replanner = replanner
        return replanner, True

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for a measured state.

        Parameters
        ----------
        x, x_target : array_like
            The state, which may be outside its bounds, and the target, with None where free.
        elapsed : float, optional
            The time since the last step, if that was not its command's `dt`.
        """
        started = time.perf_counter()
        start, target = self.problem._model.ends(x, x_target, "x")
        held = self._dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        replanner, new = self._prepared(start, target)
        deadline = math.inf
        if self.deadline and not new:
            deadline = started + max(self.deadline - _RESERVE, 0.6 * self.deadline)
        window = self._input_window(held, elapsed)
        if self._has_rates:
            replanner.limit_first_input(window)
        N, message = self._adapt(held)
        self._age += held
        task = Task(start, target, N, deadline)
        replanner.makeshift = None
        plan, status = self._replan(replanner, task, new)
        command = self._command(replanner, task, plan, status)
        command.u = np.minimum(np.maximum(command.u, window[0]), window[1])
        command.message = message or command.message
        if self._has_bounds:
            self._report_bounds(command, start, replanner)
        self._u, self._dt, self._N = command.u.copy(), command.dt, command.N
        command.cpu_time = time.perf_counter() - started
        return command

    def _input_window(self, held: float, elapsed: float | None) -> Bounds:
        """Return the inputs that the bounds and the rate limits allow now."""
        lower, upper = self.u_bounds
        if not self._has_rates or self._u is None:
            return lower, upper
        if elapsed is None and not held:
            held = self._hold_time()
        slowest, fastest = (
            np.where(np.isinf(rate), rate, np.nan_to_num(rate, posinf=0, neginf=0) * held)
            for rate in self.du_bounds
        )
        return np.clip(self._u + slowest, lower, upper), np.clip(self._u + fastest, lower, upper)

    def _adapt(self, held: float) -> tuple[int, str]:
        """Apply the adaptation once for each interval that has passed."""
        N, plan = self._N, self._plan
        if plan is None:
            return N, "" if N >= self.problem.N else f"N_max caps the grid at {N} intervals."
        dt = plan.dt
        passed = self._credit + (held / self._dt if self._dt > 0 else 1.0)
        count = math.floor(min(passed, self.N_max) + 0.5)
        wanted = N
        for _ in range(count):
            name = f"the result of {type(self.adaptation).__name__}.next_N"
            wanted = self.adaptation.next_N(N, dt)
            wanted = wanted if type(wanted) is int else as_count(wanted, name, -(2**62))
            before, N = N, min(max(wanted, self.N_min), self.N_max)
            dt *= max(before - 1, 1) / N
        self._credit = min(passed - count, 0.5)
        return (
            N,
            f"N_max caps the grid at {N} intervals, not {wanted}."
            if wanted > N == self.N_max
            else "",
        )

    def _replan(self, replanner: Replanner, task: Task, new: bool) -> tuple[Plan | None, str]:
        """Return a plan and its status. None with "optimal" means that the target is reached."""
        model, scales = replanner.model, replanner.horizon.state_scales
        moved = self._target_moved(task.target, scales)
        self._target = task.target
        if not model.dt_bounds[0] and model.coincide(*task.ends, _ARRIVED * scales):
            self._plan = None
            return None, "optimal"
        if moved > _NEARBY:
            replanner.forget()
        earlier, plan = self._plan, None
        if moved or earlier is None:
            task = task._replace(N=max(task.N, min(self.problem.N, self.N_max)))
        if moved > _NEARBY:
            self._plan = None
        if (
            new
            and replanner.first.converged
            and self._plan is None
            and not (self._has_rates and self._u is not None)
        ):
            return self._first(replanner, task), "optimal"
        if replanner.unfinished is not None:
            guess, replanner.unfinished = replanner.unfinished._trajectory(), None
            plan = replanner.solved(replanner.fitted(guess, task, len(guess.steps)), task)
        if plan is None and self._plan is not None:
            return self._follow(replanner, task, self._plan, moved > 0)
        plan = plan or replanner.searched(task)
        if plan is None and replanner.unfinished is None:
            rough = replanner.fitted((earlier or replanner.first)._trajectory(False), task, task.N)
            return replanner.softened(rough, task), "softened"
        return plan, "optimal" if plan else "deadline"

    def _first(self, replanner: Replanner, task: Task) -> Plan:
        """Return the plan that was found while preparing, with its scales back on the graph."""
        return replanner.solved(replanner.first._trajectory(), task) or replanner.first

    def _target_moved(self, target: Array, scales: Array) -> float:
        """Return by what share of a state's scale the target has moved since the last step."""
        if self._target is None or self._target.tobytes() == target.tobytes():
            return 0.0
        if (np.isnan(target) != np.isnan(self._target)).any():
            return math.inf
        moved = float(
            np.nan_to_num(np.abs(self.plant.difference(target, self._target)) / scales).max()
        )
        # Unwrapping an angle rounds.
        return moved if moved > 1e-12 else 0.0

    def _follow(
        self, replanner: Replanner, task: Task, last: Plan, moved: bool
    ) -> tuple[Plan | None, str]:
        """Solve from the last plan, and go through the fallbacks if that fails."""
        turned = False
        if self.plant.angles:
            task, turned = self._same_way_round(task, last)
        # On the plan's own clock and graph, its tail is already in place.
        passed = last.N - task.N
        in_place = last._layout is replanner.horizon.layout and not moved and not turned
        guess = None
        if in_place and passed in (0, 1) and abs(self._age - passed * last.dt) <= 0.5 * last.dt:
            plan = replanner.shifted(last, task)
        else:
            guess = replanner.fitted(last._trajectory(), task, task.N, self._age)
            plan = replanner.solved(guess, task)
        if plan is not None:
            return plan, "optimal"
        guess = guess or replanner.fitted(last._trajectory(False), task, task.N, self._age)
        return self._fall_back(replanner, task, last, guess)

    def _same_way_round(self, task: Task, last: Plan) -> tuple[Task, bool]:
        """Keep a plan's turn to its target when the measured angle has crossed the seam."""
        angles, target = list(self.plant.angles), task.target.copy()
        turns = np.rint((task.start - self._planned(last)[0])[angles] / math.tau)
        wanted = last._target[angles] + math.tau * turns
        target[angles] += math.tau * np.nan_to_num(np.rint((wanted - target[angles]) / math.tau))
        return task._replace(target=target), bool(turns.any())

    def _planned(self, plan: Plan) -> tuple[Array, int]:
        """Return the state that a plan expects now, and the interval that is due."""
        position = float(np.interp(self._age, plan.time, np.arange(plan.N + 1.0)))
        k = min(int(position), plan.N - 1)
        state = plan.states[:, k] + (position - k) * (plan.states[:, k + 1] - plan.states[:, k])
        return state, int(position + 1e-6)

    def _fall_back(
        self, replanner: Replanner, task: Task, last: Plan, guess: Trajectory
    ) -> tuple[Plan | None, str]:
        expected, due = self._planned(last)
        off = np.abs(self.plant.difference(task.start, expected)) / replanner.horizon.state_scales
        order = self._fallbacks
        if self._outside(task.start, replanner).any():
            # No number of intervals brings back a state that is too far out for one.
            order = ("softened", *(name for name in order if name != "softened"))
        for name in order:
            if name == "previous_plan":
                plan = last if due < last.N and off.max() < _ON_PLAN else None
            elif name == "new_search":
                plan = replanner.searched(task)
            else:
                plan = getattr(replanner, name)(guess, task)
            if plan is not None:
                return plan, name
        if replanner.makeshift is None and replanner.unfinished is None and due < last.N:
            return last, "previous_plan"
        return None, "no_plan"

    def _command(self, replanner: Replanner, task: Task, plan: Plan | None, status: str) -> Command:
        if plan is not None and status == "previous_plan":
            due = self._planned(plan)[1]
            dt = max(float(plan.time[due + 1]) - self._age, self.problem.dt_bounds[0])
            message = "The solve failed or ran out of time."
            return Command(plan.inputs[:, due], dt, task.N, "mpc", status, 0.0, plan, message)
        if plan is None and status != "optimal":
            if replanner.makeshift is not None:
                plan, status = replanner.makeshift, "softened"
            elif replanner.unfinished is not None:
                rough = replanner.unfinished
                dt = (
                    min(rough.dt, self._dt or math.inf)
                    if rough.solution.infeasibility < 0.1
                    else self._hold_time()
                )
                return Command(rough.inputs[:, 0], dt, task.N, "mpc", "deadline", 0.0, rough)
            else:
                status = "no_plan"
        if plan is None:
            message = "The target is reached." if status == "optimal" else "No plan was found."
            u = self._steady_input(np.where(np.isnan(task.target), task.start, task.target))
            return Command(u, self._hold_time(), task.N, "mpc", status, 0.0, None, message)
        self._plan, self._age = plan, 0.0
        track = plan._layout.u
        first = track.stop - plan.N * track.width
        u, dt = plan.solution.values[first : first + track.width], plan.dt
        if status == "softened":
            # Standing still can be a softened optimum, and the loop's clock must go on.
            dt = max(dt, 0.1 * self._hold_time())
        return Command(u, dt, plan.N, "mpc", status, 0.0, plan)

    def _steady_input(self, x: Array) -> Array:
        key = (x.tobytes(), *(p.tobytes() for p in self.problem._model.params))
        if vars(self).get("_steady", (None,))[0] != key:
            try:
                self._steady = key, self.plant.steady_input(x, self.u_bounds)
            except ModelError:
                self._steady = key, self.problem._model.resting_input
        return self._steady[1]

    def _hold_time(self) -> float:
        """Return how long to apply an input that comes with no time of its own."""
        shortest, longest = self.problem.dt_bounds
        first = self._replanner.first if self._replanner else None
        known = (
            first is not None
            and first.converged
            and not self.problem._model.coincide(first.states[:, 0], first._target)
        )
        return min(max(first.dt if known and first else _DEFAULT_DT, shortest), longest)

    def _outside(self, x: Array, replanner: Replanner) -> Any:
        lower, upper = self.x_bounds
        return np.maximum(lower - x, x - upper) > _ON_BOUND * replanner.horizon.state_scales

    def _report_bounds(self, command: Command, x: Array, replanner: Replanner) -> None:
        outside = self._outside(x, replanner)
        if outside.any():
            names = ", ".join(np.array(self.plant.state_names)[outside])
            command.message = f"The measured {names} is outside x_bounds. {command.message}".strip()
            command.status = "outside_bounds" if command.status == "optimal" else command.status
