"""What the controllers with a fixed sample time share: their graph, and their closed loop."""

from __future__ import annotations

import abc
import math
import time
from typing import Any

import numpy as np

from ...hypergraph import Function
from ...hypergraph.arguments import Array, as_bounds, as_positive
from ...plants import Plant, as_plant
from ...solvers import Solver
from ...solvers.dispatch import as_solver, conclude
from ...solvers.solution import raise_if_failed
from ..command import Command
from ..dual_mode.lqr import clip
from ..planning.line import straight_line
from ..planning.minimum_time import check_size
from ..planning.planner import solve_from
from ..problem.horizon import Horizon
from ..problem.integrators import Integrator, as_integrator
from ..problem.model import Model
from ..problem.plan import Plan
from ..problem.terms import Term
from ..problem.trajectory import Series, Trajectory
from .replanning import for_feedback
from .softening import Softened, report_bounds, where_defined
from .steady import SteadyInput

Ends = tuple[Array, Array]


class FixedStepMPC(abc.ABC):
    """An MPC on intervals of one given length. Subclasses supply the cost."""

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        bounds: tuple[Any, Any],
        integrator: str | Integrator,
        solver: str | Solver,
        terms: tuple[Term, ...] = (),
    ) -> None:
        plant = as_plant(plant)
        self._N = self._capacity = check_size(plant, N, "N")
        self._dt = as_positive(dt, "dt")
        self._solver = as_solver(solver)
        self._loop_solver = for_feedback(self._solver)
        self._model = Model(
            plant,
            Function(plant.function, outputs=plant.n_states),
            as_integrator(integrator),
            "global",
            as_bounds(bounds[0], "u_bounds", plant.n_inputs),
            as_bounds(bounds[1], "x_bounds", plant.n_states),
            as_bounds(None, "du_bounds", plant.n_inputs),
            (self._dt, self._dt),
            terms,
            time_cost=None,
        )
        self._steady = SteadyInput()
        self._horizon: Horizon | None = None
        self._soft: Softened | None = None
        self.reset()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.plant.name!r}, N={self.N}, dt={self.dt:g})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_horizon": None, "_soft": None}

    plant = property(lambda self: self._model.plant, doc="The model.")
    N = property(lambda self: self._N, doc="The number of intervals in a fresh horizon.")
    dt = property(lambda self: self._dt, doc="The sample time.")
    u_bounds = property(lambda self: self._model.u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self._model.x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self._model.du_bounds, doc="Input rates, which are free.")

    @abc.abstractmethod
    def _aim(self, ends: Ends) -> None:
        """Tell the cost where the target is."""

    def _new_horizon(self, sample: Trajectory) -> Horizon:
        return Horizon(self._model, sample, self._capacity)

    def _posed(self, ends: Ends) -> Horizon:
        self._aim(ends)
        if self._horizon is None:
            self._horizon = self._new_horizon(self._line(ends, self._N))
            self._horizon.dt.fixed = True
        return self._horizon

    def _line(self, ends: Ends, N: int) -> Trajectory:
        return straight_line(self._model, *ends, N, N * self._dt)

    def _optimize(self, horizon: Horizon, solver: Solver, guess: Trajectory, ends: Ends) -> Plan:
        return solve_from(horizon, solver, guess, ends)

    def solve(self, x_start: Any, x_target: Any, check: bool = True) -> Plan:
        """Plan once, from straight states and zero input. The closed loop is not affected.

        Parameters
        ----------
        x_start, x_target : array_like
            The two ends. None in the target leaves that component free.
        check : bool
            Whether a failure raises `SolveError`. If not, the plan has `converged` false.
        """
        ends = self._model.ends(x_start, x_target)
        horizon = self._posed(ends)
        horizon.least_inputs = None
        plan = self._optimize(horizon, self._solver, self._line(ends, self._N), ends)
        conclude(horizon.graph, plan.solution, check, self._solver.time_limit)
        return plan

    def reset(self, last_input: Any = None) -> None:
        """Forget all earlier steps. `last_input` has no effect, since rates are not limited."""
        self._plan: Plan | None = None
        self._age, self._largest = 0.0, np.zeros(self.plant.n_inputs)

    def prepare(self, x: Any, x_target: Any) -> None:
        """Compile everything now, so that not even the first step has to."""
        self._prepared(self._model.ends(x, x_target, "x"))

    def _prepared(self, ends: Ends) -> tuple[Horizon, Softened]:
        horizon = self._posed(ends)
        if self._soft is None:
            line = self._line(ends, self._N)
            solution = solve_from(horizon, self._loop_solver, line, ends).solution
            if solution.status == "invalid_number":
                raise_if_failed(solution)
            soft = Softened(self._model, line, self._capacity)
            soft.solve(self._loop_solver, line, ends, math.inf)
            self._steady(self._model, *ends)
            self._soft = soft
        return horizon, self._soft

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for a measured state. Its input is always within the bounds.

        The status is "optimal", "outside_bounds", "softened", "previous_plan" or "no_plan",
        with the meanings that `TimeOptimalMPC` gives them.

        Parameters
        ----------
        x, x_target : array_like
            The state, which may be outside its bounds, and the target, with None where free.
        elapsed : float, optional
            The time since the last step, if that was not `dt`.
        """
        started = time.perf_counter()
        measured, target = self._model.ends(x, x_target, "x")
        ends = where_defined(self._model, measured), target
        held = self._dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        graphs = self._prepared(ends)
        self._age += held
        due = round(min(self._age / self._dt, self._capacity))
        # At rest, scales would follow the inputs down into the rounding of the dynamics.
        graphs[0].least_inputs = 1e-3 * self._largest
        plan, status = self._replan(*graphs, ends, due)
        if plan is not None:
            self._plan, self._age, due = plan, 0.0, 0
        elif self._plan is not None and due < self._plan.N:
            plan, status = self._plan, "previous_plan"
        u = self._steady(self._model, *ends) if plan is None else plan.inputs[:, due]
        N = self._N if plan is None else plan.N
        command = Command(clip(u, *self.u_bounds), self._dt, N, "mpc", status, 0.0, plan)
        self._largest = np.maximum(self._largest, np.abs(command.u))
        report_bounds(command, self._model, measured, graphs[0].scales.states)
        command.cpu_time = time.perf_counter() - started
        return command

    def _replan(
        self, horizon: Horizon, soft: Softened, ends: Ends, passed: int
    ) -> tuple[Plan | None, str]:
        guesses = [self._line(ends, self._N)]
        if self._plan is not None:
            rest = self._rest(self._plan, passed)
            guesses.insert(0, rest.bent(*self._fixed_ends(ends), self.plant.angles))
        for guess in guesses:
            plan = self._optimize(horizon, self._loop_solver, guess, ends)
            if plan.converged:
                return plan, "optimal"
        for guess in guesses:
            plan, _ = soft.solve(self._loop_solver, guess._replace(series=None), ends, math.inf)
            if plan.converged:
                return plan, "softened"
        return None, "no_plan"

    def _fixed_ends(self, ends: Ends) -> Ends:
        """Return the ends that are constraints, with NaN for the others."""
        return ends

    def _rest(self, plan: Plan, passed: int) -> Trajectory:
        return shifted(plan._trajectory(), passed, plan.N)


def shifted(guess: Trajectory, passed: int, N: int) -> Trajectory:
    """Drop the first intervals, and repeat the last one until there are N."""

    def move(rows: Array) -> Array:
        count = N + len(rows) - len(guess.steps)
        return rows[np.minimum(np.arange(passed, passed + count), len(rows) - 1)]

    series = guess.series and {
        key: Series(rows if power is None else move(rows), power)
        for key, (rows, power) in guess.series.items()
    }
    return Trajectory(move(guess.steps), move(guess.states), move(guess.inputs), series)
