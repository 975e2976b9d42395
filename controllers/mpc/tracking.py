"""MPC with a quadratic cost: ordinary tracking, and TOMPC's search for the shortest horizon."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import ModelError, least_squares
from ...hypergraph.arguments import as_count
from ...plants import Plant, as_plant
from ...solvers import Solver
from ..dual_mode.ellipse import as_quadratic
from ..planning.minimum_time import check_size
from ..planning.planner import solve_from
from ..problem.horizon import Horizon
from ..problem.integrators import Integrator
from ..problem.plan import Plan
from ..problem.terms import Parameter, Term, stage
from ..problem.trajectory import Trajectory
from .fixed_step import Ends, FixedStepMPC, shifted


@least_squares(linear=True)
def _deviation(value: Any, goal: Any, root: Any) -> Any:
    size = len(value)
    return [
        sum([root[size * i + j] * (value[j] - goal[j]) for j in range(size)]) for i in range(size)
    ]


class _Quadratic:
    """The cost (v - goal)' W (v - goal), as an edge whose goal and weights are parameters."""

    def __init__(self, weights: Any, name: str, size: int, reads: stage, terminal: bool) -> None:
        values, vectors = np.linalg.eigh(as_quadratic(weights, name, size, singular=True))
        self._full_root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
        self._goal = Parameter(f"goal of {name}", np.zeros(size))
        self._root = Parameter(f"root of {name}", self._full_root.ravel())
        arguments = (reads, self._goal, self._root)
        self.term = Term(_deviation.frozen(), arguments, f"cost {name}", terminal)

    def aim(self, goal: Any) -> None:
        """Set the goal. Components that are NaN cost nothing."""
        given = goal == goal
        self._goal.value[:] = np.where(given, goal, 0.0)
        self._root.value[:] = (self._full_root * given).ravel()


class _QuadraticMPC(FixedStepMPC):
    def _costs(self, plant: Plant, Q: Any, R: Any, P: Any = None) -> tuple[Term, ...]:
        plant = as_plant(plant)
        self._input_cost = _Quadratic(R, "R", plant.n_inputs, stage.u, False)
        self._state_costs = [_Quadratic(Q, "Q", plant.n_states, stage.x_next, False)]
        if P is not None:
            self._state_costs.append(_Quadratic(P, "P", plant.n_states, stage.x, True))
        return tuple(cost.term for cost in (*self._state_costs, self._input_cost))

    def _aim(self, ends: Ends) -> None:
        self._input_cost.aim(self._steady(self._model, *ends))
        for cost in self._state_costs:
            cost.aim(ends[1])


class TrackingMPC(_QuadraticMPC):
    """Ordinary MPC: a quadratic cost over a horizon of fixed length, with a free end.

    Each interval costs e' Q e + v' R v, where e is the distance of its final state from the
    target, and v that of its input from the target's steady input, if it has one.

    Parameters
    ----------
    plant : Plant
        The model.
    N : int
        The number of intervals.
    dt : float
        The sample time.
    Q, R : array_like
        The weights of states and inputs: matrices, diagonals or scalars.
    P : array_like, optional
        A further weight on the last state.
    u_bounds, x_bounds, integrator, solver
        As in `MinimumTime`.
    """

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        Q: Any,
        R: Any,
        *,
        P: Any = None,
        u_bounds: Any = None,
        x_bounds: Any = None,
        integrator: str | Integrator = "rk4",
        solver: str | Solver = "auto",
    ) -> None:
        terms = self._costs(plant, Q, R, P)
        super().__init__(plant, N, dt, (u_bounds, x_bounds), integrator, solver, terms)

    def _fixed_ends(self, ends: Ends) -> Ends:
        return ends[0], np.full(len(ends[0]), np.nan)

    def _optimize(self, horizon: Horizon, solver: Solver, guess: Trajectory, ends: Ends) -> Plan:
        plan = solve_from(horizon, solver, guess, self._fixed_ends(ends))
        plan._target = ends[1]
        return plan


class Tompc(_QuadraticMPC):
    """TOMPC (Van den Broeck, Diehl and Swevers, 2011): the fewest steps of a fixed length.

    It solves the problem of `TrackingMPC` with the target as its end, and moves N by one until
    that is the smallest feasible N. A plan's iterations and times are those of the whole search.

    Parameters
    ----------
    plant : Plant
        The model.
    N : int
        Where a fresh search starts.
    dt : float
        The sample time.
    Q, R : array_like
        The weights of states and inputs, which choose among equally short plans.
    N_min, N_max : int, optional
        The limits of the search. The defaults are 3, or N if that is less, and the larger of
        100 and 2 N. Near the target, a larger `N_min` gives gentler inputs.
    u_bounds, x_bounds, integrator, solver
        As in `MinimumTime`.
    """

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        Q: Any = 1.0,
        R: Any = 1.0,
        *,
        N_min: int | None = None,
        N_max: int | None = None,
        u_bounds: Any = None,
        x_bounds: Any = None,
        integrator: str | Integrator = "rk4",
        solver: str | Solver = "auto",
    ) -> None:
        terms = self._costs(plant, Q, R)
        super().__init__(plant, N, dt, (u_bounds, x_bounds), integrator, solver, terms)
        self._N_min = min(3, self.N) if N_min is None else as_count(N_min, "N_min")
        N_max = max(100, 2 * self.N) if N_max is None else N_max
        self._capacity = check_size(self.plant, N_max, "N_max")
        if not self.N_min <= self.N <= self.N_max:
            raise ModelError(f"N = {N} must lie from N_min = {self.N_min} to N_max = {N_max}")

    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._capacity, doc="The longest horizon.")

    def _rest(self, plan: Plan, passed: int) -> Trajectory:
        return shifted(plan._trajectory(), passed, max(plan.N - passed, self.N_min))

    def _optimize(self, horizon: Horizon, solver: Solver, guess: Trajectory, ends: Ends) -> Plan:
        tried = [solve_from(horizon, solver, guess, ends)]
        best = tried[0]
        if best.converged:
            while best.N > self.N_min and tried[-1] is best:
                shorter = self._squeezed(best._trajectory(), best.N - 1)
                tried.append(solve_from(horizon, solver, shorter, ends))
                best = tried[-1] if tried[-1].converged else best
        while not best.converged and best.N < self.N_max and _may_be_too_short(best):
            best = solve_from(horizon, solver, self._squeezed(guess, best.N + 1), ends)
            tried.append(best)
        for name in ("iterations", "total_time", "derivative_time"):
            setattr(best.solution, name, sum(getattr(plan.solution, name) for plan in tried))
        return best

    def _squeezed(self, guess: Trajectory, N: int) -> Trajectory:
        """Return the same path on N intervals of the sample time."""
        return guess.resample(np.full(N, 1 / N))._replace(steps=np.full(N, self.dt))


def _may_be_too_short(plan: Plan) -> bool:
    return plan.solution.status not in ("invalid_number", "time_limit")
