"""A controller's graphs, and the solves on them. The plans need not have converged."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ...solvers import Auto, InteriorPoint, Solver, Start
from ...solvers.realtime import Shift, Stepper
from ...solvers.solution import raise_if_failed
from ..planning.guess import bent_to
from ..planning.line import straight_line
from ..planning.open_loop import without_second_solver
from ..planning.planner import solve_from
from ..planning.scales import estimate_scales
from ..planning.search import Options, Search
from ..planning.starts import LIKELY, Starts
from ..problem.grids import shares
from ..problem.horizon import Horizon
from ..problem.phase import Bounds, Phase
from ..problem.plan import Plan
from ..problem.problem import Problem
from ..problem.softening import has_hard_limits
from ..problem.trajectory import Path
from .soft_twin import SoftTwin
from .task import ActivePlan, Task

# A warm start that needs more than this is lost, and the fallbacks are quicker.
ITERATIONS = 100
# A guess this much quicker than the plant gives no scales, and would shrink further at each step.
_STANDSTILL = 1e-13
# Few enough roll-outs that a batch takes well under a millisecond for a small plant.
HURRIED_LANES = 128
_STEPPED = ("converged", "unfinished", "time_limit")


class Replanner:
    """The graphs of one problem, whose first phase ahead can have up to `N_max` intervals.

    With `iterations`, a warm start ends after so many. `N_max` is None if N never changes.

    Attributes
    ----------
    prepared : Plan or None
        A plan that was found ahead of the first step.
    without_reserve : Problem or None
        The problem with the inputs' full bounds, if `problem` keeps a margin.
    search_seconds, draw_seconds : float
        About how long the shortest useful search takes, and one batch of its roll-outs.
    starts : Starts
        The guesses for the ends with which the controller was prepared.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        task: Task,
        N_max: int | None,
        iterations: int | None,
    ) -> None:
        self.problem, self.iterations, self._capacity = problem, iterations, N_max
        self.N_max = N_max or problem.counts[0]
        self.prepared: Plan | None = None
        self.without_reserve: Problem | None = None
        self.search_seconds = self.draw_seconds = 0.0
        self._patient = without_second_solver(solver)
        self.solver = replace(self._patient, max_iterations=min(solver.max_iterations, ITERATIONS))
        self._search = Search(problem)
        self.starts = Starts(problem, task.aim, lanes=HURRIED_LANES)
        self._line_dts = (LIKELY * self.starts.time_scales / problem.counts).tolist()
        self._sample = straight_line(
            problem, task.aim, problem.counts, (LIKELY * self.starts.time_scales).tolist()
        )
        self.horizon = Horizon(problem, self._sample, task.ends, N_max)
        self._soft: SoftTwin | None = None
        self._window: Bounds | None = None
        self._stepper: Stepper | None = None
        self._wants_stepper = iterations is not None or isinstance(solver, Auto)
        self._shifts: dict[int, Shift] = {}
        self._stepped: Any = None
        self.escape: tuple[Any, Horizon, Search] | None = None

    def rehearse(self, task: Task, with_search: bool) -> None:
        """Run each kind of work once, so that no later step has to compile."""
        brief = replace(self.solver, max_iterations=1)
        solve_from(self.horizon, InteriorPoint(max_iterations=1), self._sample, task.ends)
        solution = solve_from(self.horizon, brief, self._sample, task.ends).solution
        if self._wants_stepper:
            options = {"gauss_newton": False} if self.problem.has_free_time else {}
            self._stepper = Stepper(self.horizon.graph, self.solver, **options)
        if self.can_soften(task):
            self.soft.solve(self.horizon, brief, self._sample, task)
        if with_search or solution.status == "invalid_number":
            with np.errstate(all="ignore"):
                scales = self.starts.time_scales
                self.starts.rolled_out(1, len(scales) * [4], scales, 2 * scales, 2)
            started = time.perf_counter()
            solution = self._search.run(self.horizon, brief, task.ends, Options(0.01)).solution
            self.search_seconds = 5 * (time.perf_counter() - started)
            self.draw_seconds = min(self._timed_draw(task), self._timed_draw(task))
        if solution.status == "invalid_number":
            # If a whole search finds no point at which the functions work, they are at fault.
            solution = self.searched(task).solution
        if solution.status == "invalid_number":
            raise_if_failed(solution)

    def _timed_draw(self, task: Task) -> float:
        started = time.perf_counter()
        Starts(self.problem, task.aim, lanes=HURRIED_LANES)
        return time.perf_counter() - started

    def adopt(self, problem: Problem) -> bool:
        """Take over a problem's bounds in place, unless it differs in more than those."""
        if not self.horizon.adopt(problem):
            return False
        self.problem, self._search, self._soft, self.prepared = problem, Search(problem), None, None
        return True

    def first_phase(self, task: Task) -> int:
        """Return the number of the first phase that is ahead."""
        return len(self.problem.phases) + 1 - len(task.ends.points)

    def phase(self, task: Task) -> Phase:
        """Return the first phase that is ahead."""
        return self.problem.phases[1 - len(task.ends.points)]

    def fresh_N(self, task: Task) -> int:
        """Return the N of a fresh horizon for that phase."""
        return min(self.problem.counts[1 - len(task.ends.points)], self.N_max)

    def counts(self, task: Task, N: int) -> tuple[int, ...]:
        """Return N, and then the N of each later phase."""
        later = len(task.ends.points) - 2
        return (N, *self.problem.counts[len(self.problem.counts) - later :])

    def remainder(self, task: Task, N: int) -> Problem:
        """Return the phases that are ahead, with N intervals in the first."""
        return self.problem.from_phase(self.first_phase(task), N)

    def can_soften(self, task: Task) -> bool:
        """Tell whether the problem has anything that could be missed instead."""
        return has_hard_limits(self.problem) or not np.isnan(task.ends.points[1:]).all()

    @property
    def soft(self) -> SoftTwin:
        """The same problem with soft constraints."""
        if self._soft is None:
            self._soft = SoftTwin(self.problem, self._sample, self._capacity)
            if self._window is not None:
                self._soft.horizon.limit_first_input(self._window)
        return self._soft

    def limit_first_input(self, bounds: Bounds) -> None:
        """Bound the input that will be applied."""
        self._window = bounds
        self.horizon.limit_first_input(bounds)
        if self._soft is not None:
            self._soft.horizon.limit_first_input(bounds)

    def holds(self, plan: Plan) -> bool:
        """Tell whether a plan was solved on the main graph."""
        return plan._layouts[-1] is self.horizon.layouts[-1]

    def continued(self, plan: Plan, task: Task, shift: int = 0) -> Plan:
        """Solve from a plan of the main graph, which needs no resampling.

        Its tail serves a shorter horizon as it lies. For the same N, it moves by `shift` stages.
        """
        if self._stepper is not None:
            return self.stepped(plan, task, shift) or self._taken_over(self._stepper, task)
        horizon, solution = self.horizon, plan.solution
        self._pose(plan, task)
        if shift:
            components, rows = horizon.shift(shift)
            bounds = solution.bound_multipliers[components]
            start = Start(solution.values[components], solution.multipliers[rows], bounds)
        else:
            start = Start(solution.values, solution.multipliers, solution.bound_multipliers)
        return Plan(horizon, self.solver.attempt(horizon.graph, start, task.deadline), task.aim)

    def stepped(self, plan: Plan, task: Task, shift: int) -> Plan | None:
        """Do that in one compiled call. Return None if that gives up, or is not to be used."""
        if (stepper := self._stepper) is None:
            return None
        self._pose(plan, task)
        if self._stepped is not plan.solution:
            stepper.load(plan.solution)
        if shift and shift not in self._shifts:
            self._shifts[shift] = Shift(self.horizon.graph, *self.horizon.shift(shift))
        return self._step(stepper, self._shifts.get(shift), task)

    def _pose(self, plan: Plan, task: Task) -> None:
        horizon, ahead = self.horizon, len(task.ends.points) - 1
        horizon.resize(task.N, len(self.problem.phases) - ahead)
        horizon.pose(task.ends)
        if horizon.scales is not plan._scales:
            # A failed attempt has left its own, which may be far too large for the check.
            horizon.set_scales(plan._scales[-ahead:])
            self._stepped = None

    def solved(self, guess: Path, task: Task, floor: float = 0.1) -> Plan:
        """Solve from a guess that fits the task."""
        plan = solve_from(self.horizon, self.solver, guess, task.ends, task.deadline, floor)
        plan._ends = task.aim
        return plan

    def solved_without_reserve(self, guess: Path, task: Task) -> Plan | None:
        """Solve with the inputs' full bounds, if the problem keeps a margin."""
        if self.without_reserve is None:
            return None
        pairs = zip(self.problem.phases, self.without_reserve.phases, strict=True)
        phases = tuple(replace(own, u_bounds=full.u_bounds) for own, full in pairs)
        self.horizon.adopt(Problem(phases, self.problem.counts))
        try:
            plan = self.solved(guess, task)
        finally:
            self.horizon.adopt(self.problem)
        plan._problem = self.problem
        return plan

    def iterated(self, guess: Path, task: Task) -> Plan:
        """Do the real-time iteration from a guess that has been resampled."""
        assert self._stepper is not None
        self._stepper.load(self.horizon.load(guess, task.ends))
        self.horizon.set_scales(estimate_scales(self.problem, guess, task.ends))
        return self._step(self._stepper, None, task) or self._taken_over(self._stepper, task)

    def _step(self, stepper: Stepper, shift: Shift | None, task: Task) -> Plan | None:
        self._stepped = None
        if stepper.step(shift, self.iterations, task.deadline) not in _STEPPED:
            return None
        self._stepped = stepper.solution()
        return Plan(self.horizon, self._stepped, task.aim)

    def _taken_over(self, stepper: Stepper, task: Task) -> Plan:
        """Solve with the controller's own solver, from the start at which the stepper gave up."""
        solution = self.solver.attempt(self.horizon.graph, stepper.start(), task.deadline)
        return Plan(self.horizon, solution, task.aim)

    def rest(self, active: ActivePlan, task: Task, N: int | None = None) -> Path:
        """Return what is left of a plan as a warm start, by default on the task's N."""
        ahead = len(task.ends.points) - 1
        age = active.within(len(self.problem.phases) - ahead)[0]
        return self.fitted(active.plan._path()[-ahead:], task, N or task.N, max(age, 0.0))

    def fitted(self, guess: Path, task: Task, N: int, elapsed: float = 0.0) -> Path:
        """Return what is left of a guess after `elapsed`, on N intervals and bent to the task."""
        phase, leg = self.phase(task), guess[0]
        if phase.has_fixed_dt and elapsed:
            leg = leg.shifted(round(min(elapsed / leg.steps[0], len(leg.steps))), N)
            elapsed = 0.0
        parts, line_dt = shares(phase.grid, N), self._line_dts[-len(guess)]
        leg = leg.resample(parts, elapsed)
        if not leg.steps[0] > _STANDSTILL * line_dt:
            leg = leg._replace(steps=parts * (line_dt / parts[0]), series=None)
        return bent_to(self.retimed((leg, *guess[1:]), task, 1.0), self.problem, task.ends)

    def retimed(self, guess: Path, task: Task, factor: float) -> Path:
        """Stretch the time of a guess's first phase, as far as the bounds of dt allow."""
        leg, (shortest, longest) = guess[0], self.phase(task).dt_bounds
        first = float(leg.steps[0])
        wanted = min(max(factor * first, shortest), longest)
        if wanted == first or first <= 0:
            return guess
        return (leg._replace(steps=leg.steps * (wanted / first)), *guess[1:])

    def covering(self, task: Task, tf: float, least: int) -> int:
        """Return `least`, or as many more intervals as a duration needs and N_max allows."""
        return min(max(math.ceil(tf / self.phase(task).dt_bounds[1] - 1e-9), least), self.N_max)

    def rough_dts(self, task: Task) -> list[float]:
        """Estimate each phase's dt by roll-outs; under a deadline, take the first step's."""
        problem = self.remainder(task, self.fresh_N(task))
        if task.deadline < math.inf or not problem.has_free_time:
            return self._line_dts[-len(problem.phases) :]
        scales = Starts(problem, task.aim, lanes=HURRIED_LANES).time_scales
        return (LIKELY * scales / problem.counts).tolist()

    def searched(self, task: Task, effort: float = 1.0) -> Plan:
        """Start afresh, on a fresh horizon and then on longer ones if dt is bounded."""
        options = Options(effort, deadline=task.deadline - 0.2 * self.search_seconds)
        N, first = max(self.fresh_N(task), task.N), self.first_phase(task)
        while True:
            self.horizon.resize(N, first)
            plan = self._search.run(self.horizon, self._patient, task.ends, options)
            hopeless = N >= self.N_max or self.phase(task).dt_bounds[1] == math.inf
            if plan.converged or hopeless or task.time_left < self.search_seconds:
                plan._ends = task.aim
                return plan
            # Half the effort on each longer horizon bounds the sum.
            N, options = min(2 * N, self.N_max), options._replace(effort=options.effort / 2)
