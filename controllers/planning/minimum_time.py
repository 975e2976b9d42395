"""The minimum-time problem, as users state and solve it."""

from __future__ import annotations

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, Graph, ModelError
from ...hypergraph.admission import MAX_COMPONENTS, check_edge_size
from ...hypergraph.arguments import Array, as_bounds, as_choice, as_count, as_positive
from ...plants import Plant, as_plant
from ...solvers import Solver
from ...solvers.diagnosis import diagnose
from ...solvers.dispatch import as_solver, conclude
from ...solvers.solution import raise_if_failed
from ..problem.grids import Grid, as_grid, is_free, shares
from ..problem.horizon import Horizon
from ..problem.integrators import Integrator, as_integrator
from ..problem.model import Bounds, Model
from ..problem.plan import Plan
from ..problem.terms import Parameter, Term, make_term, stage, try_out
from ..problem.trajectory import Trajectory
from .line import Line, straight_line
from .planner import solve_from
from .scales import estimate_scales
from .search import MAX_EFFORT, Search

MAX_N = 1_000_000


class MinimumTime:
    """Bring a plant from a start to a target in the least time.

    Inputs are constant on each of N intervals, and constraints hold at the grid points. The
    plant's function is frozen, with the globals that it reads, when the problem is made.

    Parameters
    ----------
    plant : Plant
        The model. Its `params` are read at each solve.
    N : int
        The number of intervals, up to 1,000,000.
    u_bounds, x_bounds, du_bounds : (lower, upper), optional
        Limits on the inputs, the states and the inputs' rates of change. Each side is a scalar
        or has an entry per component; None and inf mean no bound.
    dt_bounds : (lower, upper), optional
        Limits on the length of an interval.
    grid : {"global", "local"} or Grid
        One dt for all intervals, one for each with equalities between them, or your own.
    integrator : {"rk4", "euler", "backward_euler", "trapezoidal"} or Integrator
        The rule for one interval.
    solver : {"auto", "interior", "ipopt", "sqp"} or Solver
        What solves the program.
    """

    def __init__(
        self,
        plant: Plant,
        N: int = 50,
        *,
        u_bounds: Any = None,
        x_bounds: Any = None,
        dt_bounds: Any = None,
        du_bounds: Any = None,
        grid: str | Grid = "global",
        integrator: str | Integrator = "rk4",
        solver: str | Solver = "auto",
    ) -> None:
        plant = as_plant(plant)
        self._N = check_size(plant, N, "N")
        self._solver = as_solver(solver)
        self._model = Model(
            plant,
            Function(plant.function, outputs=plant.n_states),
            as_integrator(integrator),
            as_grid(grid),
            _read_only(as_bounds(u_bounds, "u_bounds", plant.n_inputs)),
            _read_only(as_bounds(x_bounds, "x_bounds", plant.n_states)),
            _read_only(_rate_bounds(du_bounds, plant.n_inputs)),
            _dt_bounds(dt_bounds),
        )
        shares(self._model.grid, self._N)
        self._parameters: list[Parameter] = []
        self._lock = threading.RLock()
        self._set_terms(())

    def __repr__(self) -> str:
        return f"MinimumTime({self.plant.name!r}, N={self.N}, grid={self._model.grid!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_N", "_solver", "_model", "_parameters")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self._set_terms(self._model.terms)

    plant = property(lambda self: self._model.plant, doc="The model.")
    N = property(lambda self: self._N, doc="The number of intervals.")
    solver = property(lambda self: self._solver, doc="The solver object.")
    u_bounds = property(lambda self: self._model.u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self._model.x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self._model.du_bounds, doc="Lower and upper input rates.")
    dt_bounds = property(lambda self: self._model.dt_bounds, doc="Shortest and longest interval.")

    def _set_terms(self, terms: tuple[Term, ...]) -> None:
        # Squares of dt have the same optimum only if time is the whole cost, in fixed shares.
        squared = (
            getattr(self._solver, "hessian", None) == "objective"
            and all(term.is_constraint and term.soft is None for term in terms)
            and not is_free(self._model.grid, self._N)
        )
        self._model = replace(
            self._model, terms=terms, time_cost="squared" if squared else "linear"
        )
        self._search = Search(self._model)
        self._horizons: dict[tuple[bool, ...], Horizon] = {}
        self._line: Line | None = None

    def add_parameter(self, name: str, value: Any) -> Parameter:
        """Return a parameter that edges can read; set its `value` at any time."""
        self._parameters.append(Parameter(name, value))
        return self._parameters[-1]

    def add_stage_edge(
        self,
        edge_type: EdgeType,
        *arguments: stage | Parameter,
        soft: float | None = None,
        name: str | None = None,
    ) -> Term:
        """Add an edge to every interval, whatever N becomes.

        It applies to the stages 0 to N - 1, or to N - 2 if it reads `stage.u_next`. A constraint
        that reads only `stage.x` applies to the stages 1 to N instead, since the start is given.

        Parameters
        ----------
        edge_type : EdgeType
            A function decorated with `cost`, `least_squares`, `equality` or `inequality`.
        *arguments : stage or Parameter
            What the function reads: `stage.x`, `.u`, `.dt`, `.x_next`, `.u_next` or parameters.
        soft : float, optional
            Lets an inequality be broken, at this cost per unit of violation and stage.
        name : str, optional
            What messages call it.

        Returns
        -------
        Term
            A handle for `remove_edge`.
        """
        return self._add(edge_type, arguments, False, soft, name)

    def add_terminal_edge(
        self,
        edge_type: EdgeType,
        *arguments: stage | Parameter,
        soft: float | None = None,
        name: str | None = None,
    ) -> Term:
        """Add an edge on the final state `stage.x`, and the last `stage.u` and `stage.dt`.

        With None in the target, this gives a target set. See `add_stage_edge` for the rest.
        """
        return self._add(edge_type, arguments, True, soft, name)

    def remove_edge(self, term: Term) -> None:
        """Remove what `add_stage_edge` or `add_terminal_edge` has added."""
        if term not in self._model.terms:
            raise ModelError(f"{term!r} is no edge of this problem")
        self._set_terms(tuple(kept for kept in self._model.terms if kept is not term))

    def _add(
        self,
        edge_type: Any,
        arguments: tuple[Any, ...],
        terminal: bool,
        soft: Any,
        name: str | None,
    ) -> Term:
        term = make_term(edge_type, arguments, terminal, soft, name, self._parameters)
        try_out(term, self.plant.n_states, self.plant.n_inputs)
        self._set_terms((*self._model.terms, term))
        return term

    def build(self, x_start: Any, x_target: Any, *, tf_guess: float | None = None) -> Graph:
        """Return a new graph of the problem, with the straight line as its values."""
        ends = self._model.ends(x_start, x_target)
        line = straight_line(self._model, *ends, self._N, _duration(tf_guess))
        horizon = Horizon(self._model, line)
        horizon.load(line, *ends)
        horizon.set_scales(estimate_scales(self._model, line))
        return horizon.graph

    def solve(
        self,
        x_start: Any,
        x_target: Any,
        *,
        guess: str | Plan = "search",
        tf_guess: float | None = None,
        effort: float = 1.0,
        seed: int = 0,
        check: bool = True,
    ) -> Plan:
        """Find the fastest plan. The same call always gives the same plan.

        Parameters
        ----------
        x_start, x_target : array_like
            The two ends. None in the target leaves that component free.
        guess : {"search", "line"} or Plan
            A multi-start that needs no guess; straight states with zero input; or an earlier
            plan, of any N, as a warm start.
        tf_guess : float, optional
            The duration of the straight line. The search tries it as one of its starts.
        effort : float
            Multiplies the number of starts that the search tries, up to 1000.
        seed : int
            Selects the search's random starts.
        check : bool
            Whether a failure raises. If not, the plan is returned with `converged` false.

        Raises
        ------
        SolveError
            If no plan was found. It carries the solution and says why.
        """
        ends = self._model.ends(x_start, x_target)
        if not isinstance(guess, Plan):
            as_choice(guess, "guess", ("search", "line"))
        tf = _duration(tf_guess)
        with self._lock:
            self._line = self._line or Line(self._model, self._N)
            line = self._line.between(*ends, tf)
            # Each choice of free ends has its graph, so that earlier calls cannot affect this one.
            key = tuple(map(math.isnan, ends[1].tolist()))
            if key not in self._horizons:
                self._horizons[key] = Horizon(self._model, line)
            horizon = self._horizons[key]
            if isinstance(guess, Plan):
                plan = solve_from(horizon, self._solver, self._adopt(guess, ends), ends)
            elif guess == "search":
                options = _effort(effort), as_count(seed, "seed", 0), tf_guess and tf
                plan = self._search.run(horizon, self._solver, ends, *options)
            else:
                plan = solve_from(horizon, self._solver, line, ends)
                if not plan.converged and tf_guess is None and plan.solution.status != "time_limit":
                    line = self._line.between(*ends, self._search.time_scale(ends, self._N))
                    plan = solve_from(horizon, self._solver, line, ends)
            if not plan.converged:
                self._explain(horizon, plan, ends)
        if check:
            raise_if_failed(plan.solution)
        return plan

    def _explain(self, horizon: Horizon, plan: Plan, ends: tuple[Array, Array]) -> None:
        """Diagnose a failure, and add what a minimum-time problem suggests about it."""
        solution, detail = plan.solution, plan.solution.detail
        conclude(horizon.graph, solution, False, self._solver.time_limit)
        collapsed = any(c.kind == "lower" and c.name == "dt" for c in solution.diagnosis)
        if collapsed and not self.dt_bounds[0]:
            # With no time at all, no input matters, and so none would be named.
            floor = self._search.time_scale(ends, self._N) / self._N
            horizon.set_shortest(min(floor, self.dt_bounds[1] / 2))
            try:
                solution.detail = detail
                diagnose(horizon.graph, solution, math.inf, ignore=("lower", "dt"))
            finally:
                horizon.set_shortest(0.0)
        loose = np.array(self.plant.input_names)[np.isinf(self.u_bounds).any(axis=0)]
        if loose.size and solution.status in (
            "iteration_limit",
            "stalled",
            "inaccurate",
            "unbounded",
        ):
            hint = f"No shortest time may exist while u_bounds leaves {', '.join(loose)} unbounded."
            solution.detail = f"{solution.detail} {hint}".strip()

    def _adopt(self, plan: Plan, ends: tuple[Array, Array]) -> Trajectory:
        sizes = (plan.plant.n_states, plan.plant.n_inputs)
        if sizes != (self.plant.n_states, self.plant.n_inputs):
            raise ModelError(f"guess is a plan for {sizes[0]} states and {sizes[1]} inputs")
        guess = plan._trajectory()
        if plan.N != self._N:
            guess = guess.resample(shares(self._model.grid, self._N))
        return guess.bent(*ends, self.plant.angles)


def check_size(plant: Plant, N: Any, name: str) -> int:
    """Return a number of intervals, unless its graph would pass a size limit."""
    N = as_count(N, name, 1, MAX_N)
    width = plant.n_states + plant.n_inputs + 1
    check_edge_size(width + plant.n_states, f"the dynamics of {plant.name}")
    if (N + 1) * width > MAX_COMPONENTS:
        raise ModelError(
            f"{name} = {N:,} needs more variables than the limit of {MAX_COMPONENTS:,}"
        )
    return N


def _duration(tf_guess: Any) -> float:
    return 1.0 if tf_guess is None else as_positive(tf_guess, "tf_guess")


def _effort(effort: Any) -> float:
    if as_positive(effort, "effort") > MAX_EFFORT:
        raise ModelError(f"effort = {effort} is past the limit of {MAX_EFFORT}")
    return float(effort)


def _read_only(bounds: Bounds) -> Bounds:
    for side in bounds:
        side.flags.writeable = False
    return bounds


def _rate_bounds(du_bounds: Any, size: int) -> Bounds:
    lower, upper = as_bounds(du_bounds, "du_bounds", size)
    if (lower > 0).any() or (upper < 0).any():
        raise ModelError(f"du_bounds must admit a constant input, but are {lower} and {upper}")
    return lower, upper


def _dt_bounds(dt_bounds: Any) -> tuple[float, float]:
    lower, upper = (float(side[0]) for side in as_bounds(dt_bounds, "dt_bounds", 1))
    if upper <= 0 or -np.inf < lower < 0:
        raise ModelError(f"dt_bounds must not be negative, and the upper one not 0: {dt_bounds!r}")
    return max(lower, 0.0), upper
