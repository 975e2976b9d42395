"""MPC with a quadratic cost: ordinary tracking, and TOMPC's search for the shortest horizon."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_count
from ...plants import Plant
from ...solvers import Solver
from ...solvers.dispatch import conclude
from ..planning.guess import Guess
from ..planning.line import straight_line
from ..planning.optimal_control import check_size
from ..planning.planner import solve_from
from ..problem.bounds import as_measurement
from ..problem.horizon import Horizon
from ..problem.integrators import Integrator
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path
from .quadratic import QuadraticProblem, as_reference
from .receding import Preset
from .task import Task
from .timing import FewestSteps, Timing, walk


class TrackingMPC(Preset):
    """Ordinary MPC: a quadratic cost over a horizon of fixed length, with a free end.

    Each interval costs e' Q e + v' R v, where e is the distance of its final state from the
    target, and v that of its input from the one that comes nearest to holding the target.

    `step` also takes a reference, of shape (states, N + 1) with a column per node, and NaN where
    it is free. v is then measured from the inputs that come nearest to following it.

    Parameters
    ----------
    plant : Plant
        The model.
    N : int
        The number of intervals.
    dt : float
        The sample time.
    Q, R : array_like
        The weights of states and inputs: matrices, diagonals, scalars or dicts by name.
    P : array_like, optional
        A further weight on the last state.
    u_bounds, x_bounds, du_bounds, integrator, solver
        As in `OptimalControl`. So are the methods that add edges, parameters and signals.
    deadline, iterations
        As in `MPC`.
    """

    _definition: QuadraticProblem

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
        du_bounds: Any = None,
        integrator: str | Integrator | None = None,
        solver: str | Solver = "auto",
        deadline: float | None = None,
        iterations: int | None = None,
    ) -> None:
        options = {"u_bounds": u_bounds, "x_bounds": x_bounds, "du_bounds": du_bounds}
        options |= {"integrator": integrator, "solver": solver}
        problem = QuadraticProblem(plant, N, dt, (Q, R, P), reference=True, **options)
        self._free = np.full(problem.plant.n_states, np.nan)
        super().__init__(problem, deadline, iterations)

    @property
    def preview(self) -> Array:
        """The times of a reference's columns, counted from the present step."""
        return np.linspace(0.0, self.N * self.dt, self.N + 1)

    def _posed(self, problem: Problem, start: Array, x_target: Any, t: float) -> tuple[Ends, Ends]:
        plant = problem.phases[0].plant
        given = as_reference(x_target, plant.state_names, problem.counts[0])
        if given is None:
            self._reference, aim = None, problem.ends(start, x_target, None, t)
        else:
            if plant.angles or plant.quaternions:
                given = plant.normalize(given)
                for k in range(given.shape[1]):
                    given[:, k] = plant.nearest(given[:, k], given[:, k - 1] if k else start)
            self._reference, aim = given, Ends((plant.normalize(start), given[:, -1].copy()), t)
        return Ends((aim.start, self._free), t), aim

    def _before_solving(self, task: Task) -> None:
        steady, aim = self._steady_targets(), task.aim
        if self._reference is None:
            self._definition.aim_at(steady, aim.start, aim.target, aim.t_start)
        else:
            self._definition.aim_along(steady, aim.start, self._reference, aim.t_start)

    def _allows_usual_step(self, plan: Plan, held: float | None) -> bool:
        return self._reference is None

    def solve(self, x_start: Any, x_target: Any, check: bool = True) -> Plan:
        """Plan once, from straight states and zero input. The closed loop is not affected.

        Parameters
        ----------
        x_start, x_target : array_like or dict
            As `x` and `x_target` of `step`.
        check : bool
            Whether a failure raises `SolveError`. If not, the plan has `converged` false.
        """
        problem, self._usual = self._definition._problem(), None
        start = as_measurement(x_start, "x_start", self.plant.state_names)
        ends, aim = self._posed(problem, start, x_target, 0.0)
        self._before_solving(Task(ends, aim, self.N))
        line = Guess(np.array(aim.points).T, problem.phases[0].resting_input, self.N * self.dt)
        plan = self._definition.solve(start, guess=line, check=check)
        plan._ends = aim
        return plan


class Tompc(Preset):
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
    u_bounds, x_bounds, du_bounds, integrator, solver
        As in `OptimalControl`. So are the methods that add edges, parameters and signals.
    deadline, iterations
        As in `MPC`.
    """

    _definition: QuadraticProblem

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
        du_bounds: Any = None,
        integrator: str | Integrator | None = None,
        solver: str | Solver = "auto",
        deadline: float | None = None,
        iterations: int | None = None,
    ) -> None:
        options = {"u_bounds": u_bounds, "x_bounds": x_bounds, "du_bounds": du_bounds}
        options |= {"integrator": integrator, "solver": solver}
        problem = QuadraticProblem(plant, N, dt, (Q, R, None), reference=False, **options)
        self._N_min = min(3, problem.N) if N_min is None else as_count(N_min, "N_min")
        N_max = max(100, 2 * problem.N) if N_max is None else N_max
        self._N_max = check_size(problem.plant, N_max, "N_max")
        if not self.N_min <= problem.N <= self.N_max:
            raise ModelError(f"N = {N} must lie from N_min = {self.N_min} to N_max = {N_max}")
        self._horizon: Horizon | None = None
        super().__init__(problem, deadline, iterations)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_horizon": None}

    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._N_max, doc="The longest horizon.")

    def _new_timing(self) -> Timing:
        return FewestSteps(self.N_min, self.N_max, searches=False)

    def _before_solving(self, task: Task) -> None:
        aim = task.aim
        self._definition.aim_at(self._steady_targets(), aim.start, aim.target, aim.t_start)

    def solve(self, x_start: Any, x_target: Any, check: bool = True) -> Plan:
        """Plan once, from straight states and zero input. The closed loop is not affected.

        Parameters
        ----------
        x_start, x_target : array_like or dict
            As `x` and `x_target` of `step`.
        check : bool
            Whether a failure raises `SolveError`. If not, the plan has `converged` false.
        """
        problem, solver = self._definition._problem(), self._definition.solver
        ends = problem.ends(as_measurement(x_start, "x_start", self.plant.state_names), x_target)
        self._before_solving(Task(ends, ends, self.N))
        line = straight_line(problem, ends, problem.counts, 1.0)
        if self._horizon is None or self._horizon.problem is not problem:
            self._horizon = Horizon(problem, line, ends, self.N_max)
        horizon = self._horizon

        def solve(guess: Path, N: int) -> Plan:
            leg = guess[0].resample(np.full(N, 1 / N))._replace(steps=np.full(N, self.dt))
            return solve_from(horizon, solver, (leg,), ends)

        plan = walk(solve_from(horizon, solver, line, ends), solve, line, self.N_min, self.N_max)
        conclude(horizon.graph, plan.solution, check, solver.time_limit)
        return plan
