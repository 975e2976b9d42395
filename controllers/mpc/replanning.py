"""The ways in which a controller can get a plan. `pilot.py` chooses among them."""

from __future__ import annotations

import math
import time
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import Auto, InteriorPoint, Solver, Start
from ...solvers.solution import raise_if_failed
from ..planning.line import straight_line
from ..planning.planner import solve_from
from ..planning.rollouts import Sampler
from ..planning.search import Search
from ..problem.grids import shares
from ..problem.horizon import Horizon
from ..problem.model import Bounds, Model
from ..problem.plan import Plan
from ..problem.trajectory import Trajectory
from .softening import Softened, outside_bounds
from .steady import Landing

# A warm start that needs more than this is lost, and the fallbacks are quicker.
ITERATIONS = 100
# With fewer seconds left, a further solve would spend them all on its guess and scales.
WORTH_STARTING = 2e-4
# A plan whose dt is on its upper bound would fail at the least mismatch.
_SLACK = 1.05
# A softened plan that leaves more of the way undone may have stopped at an obstacle.
PROGRESS = 0.5
# A guess this much quicker than the plant gives no scales, and would shrink further at each step.
_STANDSTILL = 1e-13
# Few enough roll-outs that a batch takes well under a millisecond for a small plant.
_HURRIED_LANES = 64


def for_feedback(solver: Solver) -> Solver:
    """Take the second solver out of "auto": the fallbacks rescue more steps, and far sooner."""
    if isinstance(solver, Auto):
        return InteriorPoint(**{f.name: getattr(solver, f.name) for f in fields(solver)})
    return solver


class Task(NamedTuple):
    """What one step has to solve, and by which reading of `time.perf_counter`."""

    start: Array
    target: Array
    N: int
    deadline: float

    @property
    def ends(self) -> tuple[Array, Array]:
        """The start and the target."""
        return self.start, self.target

    @property
    def time_left(self) -> float:
        """Seconds to the deadline."""
        return self.deadline - time.perf_counter()


class Replanner:
    """A controller's graphs and solver. Making one compiles all that a step can need.

    The plans that it returns need not have converged.

    Attributes
    ----------
    fresh_N, N_max : int
        The lengths of a fresh horizon and of the longest.
    first : Plan or None
        A plan that was found ahead of the first step.
    search_seconds : float
        About how long the shortest useful search takes.
    """

    def __init__(self, model: Model, solver: Solver, task: Task, N_max: int) -> None:
        self.model, self.fresh_N, self.N_max = model, task.N, N_max
        self.first: Plan | None = None
        self._patient = for_feedback(solver)
        self._solver = replace(self._patient, max_iterations=min(solver.max_iterations, ITERATIONS))
        self._landing = Landing(model)
        model = self._landing.model
        self._search = Search(model)
        line = straight_line(model, *task.ends, task.N, 1.0)
        self.horizon = Horizon(model, line, N_max)
        line = straight_line(model, *task.ends, task.N, self._search.time_scale(task.ends, task.N))
        self._soft = Softened(model, line, N_max)
        self._line_dt = float(line.steps[0])
        self._draw_seconds = 0.0
        self.forget()
        self._rehearse(line, task)

    def _rehearse(self, line: Trajectory, task: Task) -> None:
        """Run each kind of work once. The search alone skips some if it starts at the target."""
        brief = replace(self._solver, max_iterations=1)
        solve_from(self.horizon, InteriorPoint(max_iterations=1), line, task.ends)
        self._soft.solve(brief, line, task.ends, math.inf)
        with np.errstate(all="ignore"):
            Sampler(self.horizon.model, task.ends, task.N, 0, _HURRIED_LANES).draw(1, 4, 2.0, 2)
        solve_from(self.horizon, brief, line, task.ends)
        started = time.perf_counter()
        solution = self._search.run(self.horizon, brief, task.ends, effort=0.01).solution
        self.search_seconds = 5 * (time.perf_counter() - started)
        if solution.status == "invalid_number":
            # If a whole search finds no point at which the functions work, they are at fault.
            solution = self.searched(task).solution
        if solution.status == "invalid_number":
            raise_if_failed(solution)

    def forget(self) -> None:
        """Drop the guesses that were drawn for an earlier state or target."""
        self._seed, self._rough_dt = 0, 0.0
        self._sampler: Sampler | None = None
        self._drawn: list[Trajectory] = []

    def rough_dt(self, task: Task) -> float:
        """Estimate a fresh plan's dt by roll-outs; under a deadline, by the first step's."""
        if task.deadline < math.inf:
            return self._line_dt
        if not self._rough_dt:
            N = self.fresh_N
            self._rough_dt = self._search.time_scale(task.ends, N, _HURRIED_LANES) / N
        return self._rough_dt

    def limit_rates(self, bounds: Bounds, target: Array) -> None:
        """Bound the input that will be applied, and tie the last one to the target's."""
        self._landing.aim(target)
        self.horizon.limit_first_input(bounds)
        self._soft.horizon.limit_first_input(bounds)

    def shifted(self, plan: Plan, task: Task) -> Plan:
        """Solve from the tail of a plan on this graph, which needs no copying or resampling."""
        horizon, solution = self.horizon, plan.solution
        horizon.resize(task.N)
        horizon.pose(task.start, task.target)
        if horizon.scales is not plan._scales:
            # A failed attempt has left its own, which may be far too large for the check.
            horizon.set_scales(plan._scales)
        start = Start(solution.values, solution.multipliers, solution.bound_multipliers)
        return Plan(horizon, self._solver.attempt(horizon.graph, start, task.deadline), task.target)

    def fitted(self, guess: Trajectory, task: Task, N: int, elapsed: float = 0.0) -> Trajectory:
        """Return what is left of a guess after `elapsed`, on N intervals and bent to the task."""
        parts = shares(self.model.grid, N)
        rest = guess.resample(parts, elapsed)
        if not rest.steps[0] > _STANDSTILL * self._line_dt:
            rest = rest._replace(steps=parts * (self._line_dt / parts[0]), series=None)
        return self._retimed(rest, 1.0).bent(*task.ends, self.model.plant.angles)

    def _retimed(self, guess: Trajectory, factor: float) -> Trajectory:
        """Stretch a guess's time, as far as the bounds of dt allow."""
        first, (shortest, longest) = float(guess.steps[0]), self.model.dt_bounds
        wanted = min(max(factor * first, shortest), longest)
        if wanted == first or first <= 0:
            return guess
        return guess._replace(steps=guess.steps * (wanted / first))

    def solved(self, guess: Trajectory, task: Task) -> Plan:
        """Solve from a guess that fits the task."""
        return solve_from(self.horizon, self._solver, guess, task.ends, task.deadline)

    def longer(self, guess: Trajectory, task: Task, factor: float) -> Plan:
        """Solve with more time, which gives room to turn back, and with intervals to fill it.

        The horizon passes a fresh one only as far as the upper bound of dt makes it.
        """
        usual = max(self.fresh_N, task.N)
        N = self._covering(factor * guess.steps.sum(), min(math.ceil(factor * task.N) + 1, usual))
        plan = self.solved(self._retimed(self.fitted(guess, task, N), factor), task)
        # The time that was offered is seldom all needed.
        fewer = self._covering(_SLACK * plan.tf, usual) if plan.converged else N
        if fewer < N and task.time_left > WORTH_STARTING:
            shorter = self.solved(self.fitted(plan._trajectory(), task, fewer), task)
            return shorter if shorter.converged else plan
        return plan

    def _covering(self, tf: float, least: int) -> int:
        """Return `least`, or as many more intervals as a duration needs and N_max allows."""
        return min(max(math.ceil(tf / self.model.dt_bounds[1]), least), self.N_max)

    def softened(self, guess: Trajectory, task: Task, room: float = 1.0) -> tuple[Plan, float]:
        """Return a plan that may miss its constraints, and the share of the way left undone."""
        return self._soft.solve(self._solver, guess, task.ends, task.deadline, room)

    def revised(self, plan: Plan, task: Task, usual_dt: float | None) -> tuple[Plan, str] | None:
        """Return a better plan and its status, if this one has far longer intervals than usual.

        After a push, a few intervals can stand in for a whole manoeuvre. From outside its bounds,
        a state can return within one interval only if all of them are that long.
        """
        if task.time_left < WORTH_STARTING or plan._layout is not self.horizon.layout:
            return None
        outside = bool(outside_bounds(self.model, task.start, plan._scales.states))
        if usual_dt is None and outside:
            inside = task._replace(start=np.clip(task.start, *self.model.x_bounds))
            usual = self.solved(self.fitted(plan._trajectory(False), inside, plan.N), inside)
            usual_dt = usual.dt if usual.converged else None
        if not usual_dt or plan.dt <= 2 * usual_dt:
            return None
        N = max(min(math.ceil(plan.tf / usual_dt), self.fresh_N), plan.N)
        guess = self.fitted(plan._trajectory(not outside), task, N)
        if outside:
            soft, undone = self.softened(self._retimed(guess, usual_dt / guess.steps[0]), task)
            return (soft, "softened") if soft.converged and undone < PROGRESS else None
        finer = self.solved(guess, task) if plan.N < N else None
        return (finer, "longer_horizon") if finer and finer.converged else None

    def searched(self, task: Task) -> Plan:
        """Start afresh, on a fresh horizon and then on longer ones if dt is bounded."""
        deadline = task.deadline - 0.2 * self.search_seconds
        N = max(self.fresh_N, task.N)
        while True:
            self.horizon.resize(N)
            plan = self._search.run(self.horizon, self._patient, task.ends, deadline=deadline)
            hopeless = N == self.N_max or self.model.dt_bounds[1] == math.inf
            if plan.converged or hopeless or task.time_left < self.search_seconds:
                return plan
            N = min(2 * N, self.N_max)

    def draw(self, task: Task) -> bool:
        """Work on a search that is spread over steps, and tell whether a guess is ready."""
        while not self._drawn:
            # The estimate decays, so that even a deadline too short for a draw lets one through.
            self._draw_seconds *= 0.9
            if task.time_left < self._draw_seconds:
                return False
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                self._draw_half(task)
            self._draw_seconds = max(self._draw_seconds, time.perf_counter() - started)
            if self._sampler is None and not self._drawn:
                return False
        return task.time_left > WORTH_STARTING

    def next_drawn(self, task: Task) -> Trajectory:
        """Return the guess that is ready, on as many intervals as its duration needs."""
        guess = self._drawn.pop(0)
        return self.fitted(guess, task, self._covering(guess.steps.sum(), self.fresh_N))

    def _draw_half(self, task: Task) -> None:
        if self._sampler is None:
            self._seed += 1
            N = self.fresh_N if self._seed % 2 else self.N_max
            self._sampler = Sampler(self.horizon.model, task.ends, N, self._seed, _HURRIED_LANES)
        else:
            stretch = 3.0 * 2 ** ((self._seed - 1) % 3)
            self._drawn, self._sampler = self._sampler.draw(3, 12, stretch, 4), None
