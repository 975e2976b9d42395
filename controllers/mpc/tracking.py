"""MPC with a quadratic cost: ordinary tracking, and TOMPC's search for the shortest horizon."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_array, as_count, by_label
from ...plants import Plant
from ...solvers import Solver
from ...solvers.solution import raise_if_failed
from ..planning.explanation import explained
from ..planning.guess import Guess
from ..planning.optimal_control import check_size
from ..planning.planner import Planner
from ..planning.race import Race
from ..planning.steps import walk
from ..problem.bounds import as_measurement
from ..problem.integrators import Integrator
from ..problem.plan import Plan, result_of
from ..problem.problem import Problem
from ..step.binding import Written
from ..step.state import Settings
from .quadratic import QuadraticProblem, as_reference
from .receding import Preset
from .running import Running


def _weight(name: str) -> Any:
    return property(
        lambda self: self._definition.weights.get(name),
        lambda self, given: self._definition.weigh(name, given),
        doc=f"The matrix {name}. It can be assigned, like the argument.",
    )


class _Quadratic(Preset):
    _definition: QuadraticProblem

    Q, R = _weight("Q"), _weight("R")

    def _derived(self, problem: Problem) -> tuple[Problem, Written]:
        return problem, self._definition.written


class TrackingMPC(_Quadratic):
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
    R_delta : array_like, optional
        A weight on each move of the input, the first from the input last applied. All four
        weights can be assigned between steps.
    soft_x_bounds : float or (float, float), optional
        Lets `x_bounds` be broken, at this price per unit and node, or at a linear and a quadratic
        price.
    u_bounds, x_bounds, du_bounds, integrator, solver
        As in `OptimalControl`. So are the methods that add edges, parameters and signals.
    deadline, iterations
        As in `MPC`.
    """

    _ends_at_target = False

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        Q: Any,
        R: Any,
        *,
        P: Any = None,
        R_delta: Any = None,
        soft_x_bounds: Any = None,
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
        weights = {"Q": Q, "P": P, "R": R, "R_delta": R_delta}
        problem = QuadraticProblem(plant, N, dt, weights, reference=True, **options)
        problem.soft_x_bounds = soft_x_bounds
        super().__init__(problem, deadline, iterations)

    P, R_delta = _weight("P"), _weight("R_delta")

    @property
    def soft_x_bounds(self) -> Any:
        """The prices of breaking `x_bounds`, or None. They can be assigned."""
        return self._definition.soft_x_bounds

    @soft_x_bounds.setter
    def soft_x_bounds(self, prices: Any) -> None:
        self._definition.soft_x_bounds = prices

    @property
    def preview(self) -> Array:
        """The times of a reference's columns, counted from the present step."""
        return np.linspace(0.0, self.N * self.dt, self.N + 1)

    def _take_preview(self, running: Running | None, x_target: Any) -> Array | None:
        r = running and running.control.reference
        is_table = type(x_target) is np.ndarray and x_target.dtype == np.float64
        if not (r and is_table and x_target.shape == r.preview.shape):
            x_target = as_reference(x_target, self.plant.state_names, self.N)
        if r and x_target is not None:
            r.preview[:], r.has_preview = x_target, True
        return x_target

    def _take_inputs(self, running: Running, inputs: Any) -> None:
        r, names = running.control.reference, self.plant.input_names
        if inputs is not None:
            listed = (
                by_label(inputs, "u_reference", names, 0.0) if isinstance(inputs, dict) else inputs
            )
            table = as_array(listed, "u_reference")
            table = (
                table.reshape(len(names), -1)
                if table.size == len(names) or len(names) == 1
                else table
            )
            if (
                table.ndim != 2
                or len(table) != len(names)
                or table.shape[1] not in (1, self.N, self.N + 1)
            ):
                raise ModelError(
                    f"u_reference must have {len(names)} entries, or as many rows with a column "
                    f"for each of the {self.N} intervals, not the shape {table.shape}"
                )
            if not np.isfinite(table).all():
                raise ModelError("u_reference must be finite")
            r.inputs[:, :-1] = table[:, : self.N]
        r.has_inputs = inputs is not None

    def solve(self, x_start: Any, x_target: Any, check: bool = True) -> Plan:
        """Plan once, from straight states and zero input. The closed loop is not affected.

        Parameters
        ----------
        x_start, x_target : array_like or dict
            As `x` and `x_target` of `step`.
        check : bool
            Whether a failure raises `SolveError`. If not, the plan has `converged` false.
        """
        problem, plant = self._definition._problem(), self.plant
        start = as_measurement(x_start, "x_start", plant.state_names)
        reference = as_reference(x_target, plant.state_names, self.N)
        aim = self._sample_ends(problem, start, x_target)[1].starting_at(plant.normalize(start))
        if reference is not None:
            reference = plant.normalize(reference)
            for k in range(self.N + 1):
                reference[:, k] = plant.nearest(
                    reference[:, k], reference[:, k - 1] if k else start
                )
        self._definition.aim(aim.start, aim.target if reference is None else reference)
        line = Guess(np.array(aim.points).T, problem.phases[0].resting_input, self.N * self.dt)
        plan = self._definition.solve(start, guess=line, check=check)
        return Plan.of(result_of(plan)._replace(ends=aim), attempts=plan.attempts)


class Tompc(_Quadratic):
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

    _open_loop: Planner | None = None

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
        problem = QuadraticProblem(plant, N, dt, {"Q": Q, "R": R}, reference=False, **options)
        self._N_min = min(3, problem.N) if N_min is None else as_count(N_min, "N_min")
        N_max = max(100, 2 * problem.N) if N_max is None else N_max
        self._N_max = check_size(problem.plant, N_max, "N_max")
        if not self.N_min <= problem.N <= self.N_max:
            raise ModelError(f"N = {N} must lie from N_min = {self.N_min} to N_max = {N_max}")
        super().__init__(problem, deadline, iterations)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_open_loop": None}

    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._N_max, doc="The longest horizon.")

    def _configure(self, settings: Settings, problem: Problem) -> None:
        settings.arrives, settings.N_min = True, self._N_min

    def _capacity(self, problem: Problem) -> int:
        return self._N_max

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
        self._definition.aim(ends.start, ends.target)
        if self._open_loop is None or self._open_loop.problem is not problem:
            self._open_loop = Planner(problem, solver, self._N_max)
        race = Race(self._open_loop, ends, partial(walk, least=self._N_min, most=self._N_max))
        result = race.finish()
        result = result if result.converged else explained(race, result)
        if check:
            raise_if_failed(result.solution)
        return Plan.of(result, attempts=tuple(race.reports))
