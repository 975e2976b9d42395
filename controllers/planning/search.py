"""A seeded multi-start that needs no guess.

Each round rolls out random inputs, solves the most promising ones on a coarse grid, and refines
the best new optima on the real one. It ends once most starts agree, or when its effort is spent.
Effort is counted in starts and iterations, never in seconds, so the result is reproducible.
"""

from __future__ import annotations

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import InteriorPoint, Solver
from ...solvers.workspace import Workspace
from ..problem.grids import shares
from ..problem.horizon import Horizon
from ..problem.model import Model
from ..problem.plan import Plan
from ..problem.trajectory import Trajectory
from .line import straight_line
from .planner import solve_from
from .rollouts import Sampler

MAX_EFFORT = 1000

_COARSE_N, _FINE_N = 20, 100
_STARTS, _LANES, _ROUNDS = 12, 768, 12
# Iterations times the work of one, in units that make this about a second on one core.
_BUDGET = 3e7
_COARSE = InteriorPoint(tolerance=1e-5, max_iterations=120)
_FINE = InteriorPoint(tolerance=1e-7, max_iterations=300)
# Costs closer than this count as one optimum.
_SAME = 1e-4
# A thread pays once a solve takes much longer than the Python around it.
_WORTH_A_THREAD = 1.5e-3
# A coarse grid misjudges an optimum's cost by up to about this share.
_WORTH_REFINING = 0.06
# Shares of a guess's time that its first solve must keep. A high floor has the solver find a
# feasible path before it hurries, which succeeds more often; a low one reaches other optima.
_FLOORS = (0.85, 0.85, 0.2)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_threads = SimpleNamespace(most=min(8, _cores()))


def limit_threads(most: int) -> None:
    """Cap the threads of all searches in this process, as a worker of a pool should."""
    _threads.most = most


class Search:
    """The graphs on which a model's search works, kept for the next call."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.seconds_per_solve = 0.0
        self._horizons: dict[tuple[int, bytes, int], Horizon] = {}

    def horizon(self, guess: Trajectory, target: Array, N: int, thread: int) -> Horizon:
        """Return the graph for a guess's grid. dt has the bounds that give N's final times."""
        steps = len(guess.steps)
        key = (steps, N.to_bytes(4) + np.isnan(target).tobytes(), thread)
        if key not in self._horizons:
            if len(self._horizons) > 64:
                self._horizons.clear()
            model = self._model
            ratio = shares(model.grid, steps)[0] / shares(model.grid, N)[0]
            bounds = (ratio * model.dt_bounds[0], ratio * model.dt_bounds[1])
            grid = "global" if model.grid == "local" else model.grid
            cost = model.time_cost and "linear"
            self._horizons[key] = Horizon(
                replace(model, dt_bounds=bounds, grid=grid, time_cost=cost), guess
            )
        return self._horizons[key]

    def time_scale(self, ends: tuple[Array, Array], N: int, lanes: int = _LANES) -> float:
        """Return a rough final time."""
        with np.errstate(all="ignore"):
            return 1.5 * Sampler(self._model, ends, N, 0, lanes).time_scale

    def run(
        self,
        horizon: Horizon,
        solver: Solver,
        ends: tuple[Array, Array],
        effort: float = 1.0,
        seed: int = 0,
        tf_guess: float | None = None,
        deadline: float = math.inf,
    ) -> Plan:
        """Search at the horizon's present N, and let `solver` finish the best plan on it."""
        deadline = min(deadline, time.perf_counter() + (solver.time_limit or math.inf))
        with np.errstate(all="ignore"):
            run = _Run(self, horizon, ends, effort, seed, deadline)
            guesses = run.guesses(tf_guess)
        first = None
        for guess in guesses:
            if len(guess.steps) != horizon.N:
                guess = guess.resample(shares(self._model.grid, horizon.N))
            plan = solve_from(horizon, solver, _for_cost(guess, self._model), ends, deadline)
            if plan.converged or len(guesses) == 1:
                return plan
            first = first or guess
        # The graph must hold the problem of the plan that is returned, for its diagnosis.
        assert first is not None
        return solve_from(horizon, solver, _for_cost(first, self._model), ends, deadline)


def _for_cost(guess: Trajectory, model: Model) -> Trajectory:
    """Convert multipliers that were found for the final time to those for its squared terms."""
    if model.time_cost != "squared" or guess.series is None:
        return guess
    factor = 2 * guess.steps.mean()
    return guess._replace(
        series={k: s._replace(rows=factor * s.rows) for k, s in guess.series.items()}
    )


class _Run:
    """One call's state."""

    def __init__(
        self,
        search: Search,
        horizon: Horizon,
        ends: tuple[Array, Array],
        effort: float,
        seed: int,
        deadline: float,
    ) -> None:
        self.search, self.model, self.ends = search, horizon.model, ends
        self.N, self.deadline = horizon.N, deadline
        self.slow = Workspace.of(horizon.graph, True, "accurate").program.calls_python
        self.effort = effort / 4 if self.slow else effort
        self.draw_from = partial(
            Sampler, self.model, ends, self.N, seed, 48 if self.slow else _LANES
        )
        self.sampler = self.draw_from()
        self.fine_N = min(self.N, _FINE_N)
        self.coarse: list[Plan] = []
        self.refined: list[float] = []
        self.found: list[Plan] = []
        self.nearest: Plan | None = None
        self.tried = 0
        self.work = 0.0

    def guesses(self, tf_guess: float | None) -> list[Trajectory]:
        """Return the best plans, or else the guess from which to explain the failure."""
        tf = tf_guess or 1.5 * self.sampler.time_scale
        there = self.model.coincide(*self.ends) and not self.model.dt_bounds[0]
        for round_ in range(0 if there else math.ceil(_ROUNDS * self.effort)):
            if round_ in (1, 3) and not self.found and self.model.has_wide_inputs:
                self.sampler = self.draw_from(narrow=round_ == 1)
            self._explore(self._starts(round_, tf))
            self._refine()
            if self._settled() or time.perf_counter() > self.deadline:
                break
        if self.found:
            self._nudge()
            return _faithful_first(self.model, [plan._trajectory() for plan in self.found[:8]])[:2]
        if self.nearest is not None:
            return [self.nearest._trajectory(False)]
        return [straight_line(self.model, *self.ends, self.N, tf)]

    def _starts(self, round_: int, tf: float) -> list[Trajectory]:
        """Draw a round's guesses: ever longer while nothing is found, then round the best time."""
        # A grid that is too coarse for the problem shows by finding nothing that refines.
        steps = _COARSE_N if self.found or round_ < 2 else 50
        steps = self.fine_N if self.fine_N <= 1.3 * steps else steps
        turn, lap = round_ % 3, round_ // 3 % 8
        least, stretch = 0.7, 4.0 * 2**turn * 3**lap
        if self.found:
            best = self.found[0].tf / self.sampler.time_scale
            least, stretch = min(max(0.7, 0.4 * best), 0.7 * best), (1.5, 1.0, 1.1)[turn] * best
        count = max(2, round(_STARTS * min(self.effort, 1.0)))
        guesses = self.sampler.draw(count, steps, stretch, 4 + 2 * turn, least)
        if not self.found:
            low, high = (bound * self.N / steps for bound in self.model.dt_bounds)
            spanning = replace(self.model, dt_bounds=(low, high))
            guesses.append(straight_line(spanning, *self.ends, steps, tf * 3 ** (round_ % 12)))
        if isinstance(self.model.grid, str):
            return guesses
        return [guess.resample(shares(self.model.grid, steps)) for guess in guesses]

    def _solve_all(self, guesses: list[Trajectory], solver: Solver) -> list[Plan]:
        """Solve from each guess. No result depends on which thread finds it."""
        plans: list[Plan | None] = [None] * len(guesses)
        queue, stop = iter(list(enumerate(guesses))), False

        def work(thread: int) -> None:
            with np.errstate(all="ignore"):
                for k, guess in queue:
                    if stop or time.perf_counter() > self.deadline:
                        break
                    horizon = self.search.horizon(guess, self.ends[1], self.N, thread)
                    floor = _FLOORS[k % len(_FLOORS)]
                    plans[k] = solve_from(horizon, solver, guess, self.ends, self.deadline, floor)

        pays = self.search.seconds_per_solve > _WORTH_A_THREAD and not self.slow
        helpers = min(_threads.most, len(guesses)) - 1 if pays else 0
        with ThreadPoolExecutor(max(helpers, 1)) as pool:
            futures = [pool.submit(work, thread + 1) for thread in range(helpers)]
            try:
                work(0)
            except BaseException:
                stop = True
                raise
            for future in futures:
                future.result()
        solved = [plan for plan in plans if plan is not None]
        width = self.model.plant.n_states + self.model.plant.n_inputs + 2
        size = (width**2 + 15) * (300 if self.slow else 1)
        self.work += sum((plan.solution.iterations + 5) * plan.N * size for plan in solved)
        return solved

    def _explore(self, guesses: list[Trajectory]) -> None:
        plans = self._solve_all(guesses, _COARSE)
        self.tried += len(plans)
        self.coarse = sorted(self.coarse + [plan for plan in plans if plan.converged], key=_cost)
        self.search.seconds_per_solve = sum(p.solution.total_time for p in plans) / (
            len(plans) or 1
        )
        for plan in plans:
            least = math.inf if self.nearest is None else self.nearest.solution.infeasibility
            if plan.solution.infeasibility < least:
                self.nearest = plan

    def _refine(self) -> None:
        """Solve the best coarse optima that are new on the fine grid."""
        chosen: list[Trajectory] = []
        for plan in self.coarse:
            best = _cost((self.found or self.coarse)[0])
            far = _cost(plan) > best + _WORTH_REFINING * abs(best)
            if len(chosen) == 4 or (far and (self.found or len(chosen) > 1)):
                break
            if not any(_same(_cost(plan), other) for other in self.refined):
                self.refined.append(_cost(plan))
                chosen.append(plan._trajectory().resample(shares(self.model.grid, self.fine_N)))
        self._keep(chosen)

    def _keep(self, guesses: list[Trajectory]) -> None:
        plans = self._solve_all(guesses, _FINE)
        self.found = sorted(self.found + [plan for plan in plans if plan.converged], key=_cost)

    def _nudge(self) -> None:
        """Move the best plan's switches by an interval, since each place can be an optimum."""
        best = self.found[0]._trajectory()
        stages = np.arange(len(best.inputs))
        moved = [
            best._replace(inputs=best.inputs[(stages + k).clip(0, stages[-1])]) for k in (-1, 1)
        ]
        self._keep([*moved, best._replace(series=None)])

    def _settled(self) -> bool:
        if self.nearest and self.nearest.solution.status == "unbounded":
            return True
        if self.work > _BUDGET * self.effort * (1 if self.found else 2):
            return True
        if not self.found:
            return False
        agreeing = sum(_same(_cost(plan), _cost(self.coarse[0])) for plan in self.coarse)
        # More starts are worth while once a second optimum has shown up, and most of all if the
        # plan is much slower than each state alone needs to be, which speaks of detours.
        needed = 18 if agreeing == len(self.coarse) else 24
        needed = 60 if self.found[0].tf > 4 * self.sampler.time_scale else needed
        return agreeing >= needed * self.effort and agreeing >= 0.4 * len(self.coarse)


def _faithful_first(model: Model, plans: list[Trajectory]) -> list[Trajectory]:
    """Put those optima last that owe their time to an error of the integrator.

    Such a plan is far less accurate than another of about its length, and the plant would not
    follow it.
    """
    if len(plans) == 1:
        return plans
    errors = []
    for steps, states, inputs, _ in plans:
        x, u, quarter = states[:-1].T, inputs.T, steps[None] / 4
        for _ in range(4):
            x = model.advance.map(x, u, quarter, *model.params)
        ranges = np.ptp(np.vstack([plan.states for plan in plans]), axis=0)
        misses = np.abs(x.T - states[1:]) / np.where(ranges > 0, ranges, np.inf)
        errors.append(np.nan_to_num(misses, nan=np.inf).max())
    limit = max(0.03, 10 * min(errors))
    return [plans[k] for k in sorted(range(len(plans)), key=lambda k: errors[k] > limit)]


def _cost(plan: Plan) -> float:
    return plan.solution.cost


def _same(one: float, other: float) -> bool:
    return abs(one - other) <= _SAME * max(abs(one), abs(other))
