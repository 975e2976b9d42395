"""The ways in which a controller can get a plan, from the cheapest to the last resort."""

from __future__ import annotations

import math
import time
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from ..hypergraph.arguments import Array
from ..solvers import Auto, InteriorPoint, Solver, Start
from .grids import shares
from .horizon import Horizon
from .model import Bounds, Model
from .plan import Plan
from .planner import solve_from
from .rollouts import Sampler
from .search import Search
from .softening import Softened
from .trajectory import Trajectory, straight_line

# A warm start that needs more than this is lost, and the fallbacks are quicker.
_ITERATIONS = 150
# A softened plan that leaves more of the way undone may have stopped at an obstacle.
_PROGRESS = 0.5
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

    Attributes
    ----------
    unfinished : Plan or None
        Where a solve stood when the deadline came.
    makeshift : Plan or None
        A softened plan that gets little closer to the target.
    """

    def __init__(self, model: Model, solver: Solver, task: Task, N_max: int) -> None:
        self.model, self._full_N, self._N_max = model, task.N, N_max
        if isinstance(solver, Auto):
            # The fallbacks rescue more steps than IPOPT does, and far sooner.
            solver = InteriorPoint(**{f.name: getattr(solver, f.name) for f in fields(solver)})
        self._patient = solver
        self._solver = replace(solver, max_iterations=min(solver.max_iterations, _ITERATIONS))
        self._search = Search(model)
        line = straight_line(model, *task.ends, task.N, 1.0)
        self.horizon = Horizon(model, line, N_max)
        self._seed = 0
        self._sampler: Sampler | None = None
        self._queue: list[Trajectory] = []
        self.unfinished: Plan | None = None
        self.makeshift: Plan | None = None

        self.first = self._search.run(self.horizon, solver, task.ends)
        started = time.perf_counter()
        self._search.run(self.horizon, replace(solver, max_iterations=0), task.ends, effort=0.01)
        self._search_seconds = 5 * (time.perf_counter() - started)
        self._draw_seconds = 0.0
        sample = (
            self.first._trajectory(False) if self.first.converged and self.first.tf > 1e-9 else line
        )
        self._soft = Softened(model, sample, N_max)
        self._soft.solve(replace(solver, max_iterations=0), sample, task.ends, math.inf)

    def forget(self) -> None:
        """Drop what belongs to an earlier run or target."""
        self._seed, self._sampler, self._queue, self.unfinished = 0, None, [], None

    def limit_first_input(self, bounds: Bounds) -> None:
        """Bound the input that will be applied."""
        self.horizon.limit_first_input(bounds)
        self._soft.horizon.limit_first_input(bounds)

    def _kept(self, plan: Plan) -> Plan | None:
        if plan.converged:
            self.forget()
            return plan
        if plan.solution.status == "time_limit" and plan.tf > 0:
            self.unfinished = plan
        return None

    def shifted(self, plan: Plan, task: Task) -> Plan | None:
        """Solve from the tail of a plan on this graph, which needs no copying or resampling."""
        horizon, solution = self.horizon, plan.solution
        horizon.resize(task.N)
        horizon.pose(task.start, task.target)
        start = Start(solution.values, solution.multipliers, solution.bound_multipliers)
        result = self._solver.attempt(horizon.graph, start, task.deadline)
        return self._kept(Plan(horizon, result, task.target))

    def fitted(self, guess: Trajectory, task: Task, N: int, elapsed: float = 0.0) -> Trajectory:
        """Return the rest of a guess on N intervals, joined to the task's ends."""
        rest = guess.resample(shares(self.model.grid, N), elapsed)
        return rest.bent(*task.ends, self.model.plant.angles)

    def solved(self, guess: Trajectory, task: Task) -> Plan | None:
        """Solve from a guess that fits the task."""
        if task.time_left <= 0:
            return None
        return self._kept(solve_from(self.horizon, self._solver, guess, task.ends, task.deadline))

    def longer_horizon(self, guess: Trajectory, task: Task) -> Plan | None:
        """Add intervals, and time for them, which gives room to turn back."""
        N = task.N
        for _ in range(2):
            longer = min(max(N + 8, 2 * N), self._N_max)
            if longer == N or task.time_left <= 0:
                break
            N = longer
            stretched = self.fitted(guess._replace(series=None), task, N)
            steps = stretched.steps * math.sqrt(N / task.N)
            steps *= min(max(steps[0], self.model.dt_bounds[0]), self.model.dt_bounds[1]) / max(
                steps[0], 1e-300
            )
            if plan := self.solved(stretched._replace(steps=steps), task):
                return plan
        return None

    def softened(self, guess: Trajectory, task: Task) -> Plan | None:
        """Let the plan miss the state bounds, the inequalities and the target."""
        if task.time_left <= 0 or not guess.steps[0] > 0:
            return None
        plan, undone = self._soft.solve(self._solver, guess, task.ends, task.deadline)
        if plan.converged and undone < _PROGRESS:
            return plan
        self.makeshift = plan if plan.converged else self.makeshift
        return None

    def searched(self, task: Task) -> Plan | None:
        """Start afresh, on the full horizon and then on the longest."""
        if task.time_left < self._search_seconds:
            return self._hurried(task)
        deadline = task.deadline - 0.2 * self._search_seconds
        bounded = self.model.dt_bounds[1] < math.inf
        for N in sorted({self._full_N, self._N_max if bounded else self._full_N}):
            self.horizon.resize(N)
            plan = self._search.run(self.horizon, self._patient, task.ends, 0.5, 0, None, deadline)
            if plan.converged or task.time_left < self._search_seconds:
                break
        return self._kept(plan)

    def _hurried(self, task: Task) -> Plan | None:
        """Try guesses one by one, going on at the next step where this one has to stop."""
        N = self._full_N
        while task.time_left > 0:
            if self._queue:
                if plan := self.solved(self.fitted(self._queue.pop(0), task, N), task):
                    return plan
                continue
            started = time.perf_counter()
            # The estimate decays, so that even a deadline too short for a draw lets one through.
            self._draw_seconds *= 0.9
            if task.time_left < self._draw_seconds:
                break
            with np.errstate(all="ignore"):
                if self._sampler is None:
                    self._seed += 1
                    self._sampler = Sampler(self.model, task.ends, N, self._seed, _HURRIED_LANES)
                else:
                    self._queue, self._sampler = self._sampler.draw(4, 16, 4.0, 4), None
            self._draw_seconds = max(self._draw_seconds, time.perf_counter() - started)
        return None
