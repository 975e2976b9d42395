"""A problem of one phase, as users state it, and the preset for minimum time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, ModelError, cost
from ...hypergraph.admission import MAX_COMPONENTS, check_edge_size
from ...hypergraph.arguments import as_count, as_positive
from ...plants import Plant, as_plant
from ...plants.plant import root_of
from ...solvers import Solver
from ...solvers.dispatch import as_solver
from ..problem.algebraic import limit_terms, without_z
from ..problem.bounds import as_named_bounds, as_param_bounds, as_rate_bounds, as_time_bounds
from ..problem.grids import Grid, as_grid, is_free, shares
from ..problem.integrators import EULER, RK4, Integrator, as_integrator, inner_nodes
from ..problem.parameters import Parameter, Signal
from ..problem.phase import Bounds, Integrand, Phase
from ..problem.problem import MAX_N, Problem
from ..problem.terms import Term, make_term, stage, takes, try_out
from ..problem.transcription import freeze_dynamics
from .solvable import Solvable
from .steps import Counts

_Range = tuple[float, float]


def _fixed(name: str, read: Callable[[Phase], Any]) -> Any:
    """Return the property for an argument that cannot change, so that assigning to it raises."""

    def refuse(problem: OptimalControl, value: Any) -> None:
        raise AttributeError(f"{name} is fixed when a problem is made; make a new one")

    return property(lambda self: read(self._phase), refuse, doc=f"The `{name}`, which is fixed.")


class OptimalControl(Solvable):
    """Minimise ``time_weight * tf + integral of running_cost + final_cost`` for a plant.

    Inputs are constant on each of N intervals, and constraints hold at the grid points. The
    functions are frozen, with the globals that they read, when the problem is made.

    Parameters
    ----------
    plant : Plant
        The model. Its `params` are read at each solve.
    N : int
        The number of intervals, up to 1,000,000. A discrete plant takes N steps, or the best
        number up to N if time has a weight or `tf` is a pair.
    tf : float or (lower, upper), optional
        A number fixes the duration. A pair or None leaves it free. It can be assigned.
    running_cost : callable, optional
        ``l(x, u)``, ``l(t, x, u)``, or with the arguments of the plant's function. The dynamics'
        own rule integrates it; for a discrete plant that is the sum of ``dt * l``.
    final_cost : callable, optional
        ``m(x)`` or ``m(t, x)``, of the last state.
    time_weight : float
        The cost of a unit of time.
    u_bounds, x_bounds, du_bounds : (lower, upper), dict or scipy.optimize.Bounds, optional
        Limits on the inputs, the states and the inputs' rates of change. Each side is a scalar
        or has an entry per component; None and inf mean no bound. A dict holds a pair for each
        name. These can be assigned at any time, and so can `dt_bounds`.
    z_bounds : (lower, upper) or dict, optional
        Limits on the plant's algebraic states.
    dt_bounds : (lower, upper), optional
        Limits on the length of an interval.
    free_params : dict, optional
        The params that are optimised, by index, each with its pair of bounds.
    grid : {"global", "local"} or Grid
        One dt for all intervals, one for each with equalities between them, or your own.
    integrator : {"rk4", "euler", "backward_euler", "trapezoidal", "radau"} or Integrator, optional
        The rule for one interval. By default RK4, or Radau where that is unstable or far off.
    solver : {"auto", "interior", "ipopt", "sqp"} or Solver
        What solves the program.
    """

    _tf: _Range | None = None
    _dt_bounds: _Range = (0.0, math.inf)

    running_cost = _fixed(
        "running_cost", lambda phase: phase.running_cost and phase.running_cost[0]
    )
    final_cost = _fixed("final_cost", lambda phase: _final_cost_of(phase))
    free_params = _fixed("free_params", lambda phase: _free_params_of(phase))
    grid = _fixed("grid", lambda phase: getattr(phase.grid, "given", phase.grid))
    integrator = _fixed("integrator", lambda phase: phase.integrator)

    def __init__(
        self,
        plant: Plant,
        N: int = 50,
        *,
        tf: Any = None,
        running_cost: Callable[..., Any] | None = None,
        final_cost: Callable[..., Any] | None = None,
        time_weight: float = 0.0,
        u_bounds: Any = None,
        x_bounds: Any = None,
        z_bounds: Any = None,
        dt_bounds: Any = None,
        du_bounds: Any = None,
        free_params: Any = None,
        grid: str | Grid = "global",
        integrator: str | Integrator | None = None,
        solver: str | Solver = "auto",
    ) -> None:
        plant = as_plant(plant)
        rule = _as_rule(plant, integrator, grid)
        self._N = check_size(plant, N, "N", rule)
        super().__init__(as_solver(solver))
        self._parameters: list[Parameter | Signal] = []
        self._tf = None if tf is None else _as_duration(tf)
        self._dt_bounds = as_time_bounds(dt_bounds, "dt_bounds")
        phase = Phase(
            plant,
            freeze_dynamics(plant),
            rule,
            as_grid(grid, self._N),
            as_named_bounds(u_bounds, "u_bounds", plant.input_names),
            as_named_bounds(x_bounds, "x_bounds", plant.state_names),
            as_rate_bounds(du_bounds, plant.input_names),
            self._dt_bounds,
            terms=(
                *([] if final_cost is None else [_final_term(final_cost, plant)]),
                *limit_terms(z_bounds, plant),
            ),
            time_weight=as_positive(time_weight, "time_weight", zero=True),
            running_cost=None if running_cost is None else _integrand(running_cost, plant),
            named_integrator=integrator is not None or plant.dt is not None,
            param_bounds=as_param_bounds(free_params, plant),
        )
        self._become(replace(phase, dt_bounds=self._step_limits(phase, self._dt_bounds, self._tf)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.plant.name!r}, N={self.N}, grid={self.grid!r})"

    def _forget(self) -> None:
        super()._forget()
        self._problems: dict[int, tuple[list[Any], Problem]] = {}

    def _become(self, phase: Phase) -> None:
        # Squares of dt have the same optimum only if time is the whole cost, in fixed shares.
        squared = (
            getattr(self._solver, "hessian", None) == "objective"
            and phase.time_weight == 1
            and not (phase.has_other_costs or phase.has_fixed_dt or is_free(phase.grid, self._N))
        )
        self._phase, self._problems = replace(phase, squared_time=squared), {}

    def _problem(self, points_on_the_way: int | None = None) -> Problem:
        legs = 1 + (points_on_the_way or 0)
        # Where the times are variables, a signal's function is part of the edges that read it.
        sources: list[Any] = []
        if self._parameters and not self._phase.has_fixed_dt:
            signals = [item.value for item in self._parameters if isinstance(item, Signal)]
            sources = [value for value in signals if callable(value)]
        known = self._problems.get(legs)
        if known is None or known[0] != sources:
            problem = Problem((self._phase,), (self._N,))
            if legs > 1:
                check_size(self._phase.plant, legs * self._N, "N times the legs of via")
                problem = problem.with_legs(legs)
            known = self._problems[legs] = sources, problem
        return known[1]

    def _fewest_steps(self, problem: Problem) -> Counts | None:
        dt, tf = self._phase.plant.dt, self._tf
        if dt is None or (tf[0] == tf[1] if tf else not self._phase.time_weight):
            return None
        return len(problem.phases) * (max(math.ceil(tf[0] / dt - 1e-9), 1) if tf else 1,)

    def _step_limits(self, phase: Phase, given: _Range, tf: _Range | None) -> _Range:
        """Return the limits on the first interval that `dt_bounds` and `tf` set together."""
        share, dt = float(shares(phase.grid, self._N)[0]), phase.plant.dt
        if tf is not None and is_free(phase.grid, self._N):
            raise ModelError("tf cannot be given for a grid whose lengths are free; use dt_bounds")
        low, high = (0.0, math.inf) if tf is None else (share * limit for limit in tf)
        if dt is not None:
            if not (given[0] <= dt <= given[1] and low <= dt * (1 + 1e-9) <= high * (1 + 2e-9)):
                steps = f"N = {self._N} steps of the plant's dt = {dt:g}"
                raise ModelError(f"tf and dt_bounds must admit {steps}")
            return dt, dt
        if max(low, given[0]) > min(high, given[1]):
            raise ModelError(f"tf = {tf} does not fit N = {self._N} and dt_bounds = {given}")
        return max(low, given[0]), min(high, given[1])

    @property
    def N(self) -> int:
        """The number of intervals."""
        return self._N

    @property
    def u_bounds(self) -> Bounds:
        """The lower and the upper inputs."""
        return self._phase.u_bounds

    @u_bounds.setter
    def u_bounds(self, given: Any) -> None:
        bounds = as_named_bounds(given, "u_bounds", self._phase.plant.input_names)
        self._become(replace(self._phase, u_bounds=bounds))

    @property
    def x_bounds(self) -> Bounds:
        """The lower and the upper states."""
        return self._phase.x_bounds

    @x_bounds.setter
    def x_bounds(self, given: Any) -> None:
        bounds = as_named_bounds(given, "x_bounds", self._phase.plant.state_names)
        self._become(replace(self._phase, x_bounds=bounds))

    @property
    def du_bounds(self) -> Bounds:
        """The lower and the upper rates of the inputs."""
        return self._phase.du_bounds

    @du_bounds.setter
    def du_bounds(self, given: Any) -> None:
        bounds = as_rate_bounds(given, self._phase.plant.input_names)
        self._become(replace(self._phase, du_bounds=bounds))

    @property
    def dt_bounds(self) -> tuple[float, float]:
        """The shortest and the longest interval, within what `tf` allows."""
        return self._phase.dt_bounds

    @dt_bounds.setter
    def dt_bounds(self, given: Any) -> None:
        bounds = as_time_bounds(given, "dt_bounds")
        limits = self._step_limits(self._phase, bounds, self._tf)
        self._dt_bounds = bounds
        self._become(replace(self._phase, dt_bounds=limits))

    @property
    def tf(self) -> float | _Range | None:
        """The duration, its limits, or None if it is free."""
        return self._tf[0] if self._tf and self._tf[0] == self._tf[1] else self._tf

    @tf.setter
    def tf(self, given: Any) -> None:
        tf = None if given is None else _as_duration(given)
        limits = self._step_limits(self._phase, self._dt_bounds, tf)
        self._tf = tf
        self._become(replace(self._phase, dt_bounds=limits))

    @property
    def time_weight(self) -> float:
        """The cost of a unit of time."""
        return self._phase.time_weight

    @time_weight.setter
    def time_weight(self, given: Any) -> None:
        self._become(replace(self._phase, time_weight=as_positive(given, "time_weight", zero=True)))

    def add_parameter(self, name: str, value: Any) -> Parameter:
        """Return a parameter that edges can read; set its `value` at any time."""
        self._parameters.append(parameter := Parameter(name, value))
        return parameter

    def add_signal(self, name: str, value: Any) -> Signal:
        """Return a parameter with a value per stage; set its `value` at any time.

        Parameters
        ----------
        name : str
            What messages call it.
        value : callable or array_like
            A function of time that returns a number or a vector, or an array with a column for
            each node or each interval. If the duration is free, the function is frozen and
            differentiated like an edge's.
        """
        self._parameters.append(signal := Signal(name, value, self._N))
        return signal

    def add_stage_edge(
        self,
        edge_type: EdgeType,
        *arguments: stage | Parameter | Signal,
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
        *arguments : stage, Parameter or Signal
            What the function reads: `stage.x`, `.u`, `.dt`, `.t`, `.x_next`, `.u_next`,
            `.x_start`, `.params`, `.z`, and this problem's parameters and signals.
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
        *arguments: stage | Parameter | Signal,
        soft: float | None = None,
        name: str | None = None,
    ) -> Term:
        """Add an edge on the final state `stage.x`, and the last `stage.u` and `stage.dt`.

        With None in the target, this gives a target set, and with `stage.x_start` periodic ends.
        See `add_stage_edge` for the rest.
        """
        return self._add(edge_type, arguments, True, soft, name)

    def remove_edge(self, term: Term) -> None:
        """Remove what `add_stage_edge` or `add_terminal_edge` has added."""
        terms = self._phase.terms
        if term not in terms:
            raise ModelError(f"{term!r} is no edge of this problem")
        self._become(replace(self._phase, terms=tuple(kept for kept in terms if kept is not term)))

    def _add(
        self,
        edge_type: Any,
        arguments: tuple[Any, ...],
        terminal: bool,
        soft: Any,
        name: str | None,
    ) -> Term:
        term = make_term(edge_type, arguments, terminal, soft, name, self._parameters)
        if stage.z in arguments:
            root_of(self._phase.plant, term.name)
        try_out(term, self._phase.plant)
        return self._add_term(without_z(term, self._phase.plant))

    def _add_term(self, term: Term) -> Term:
        self._become(replace(self._phase, terms=(*self._phase.terms, term)))
        return term


class MinimumTime(OptimalControl):
    """Bring a plant from a start to a target in the least time, or a discrete one in fewest steps.

    It is `OptimalControl` with ``time_weight=1``, and takes its other arguments but the costs.
    """

    def __init__(
        self,
        plant: Plant,
        N: int = 50,
        *,
        u_bounds: Any = None,
        x_bounds: Any = None,
        z_bounds: Any = None,
        dt_bounds: Any = None,
        du_bounds: Any = None,
        free_params: Any = None,
        grid: str | Grid = "global",
        integrator: str | Integrator | None = None,
        solver: str | Solver = "auto",
    ) -> None:
        bounds = {"u_bounds": u_bounds, "x_bounds": x_bounds, "dt_bounds": dt_bounds}
        bounds |= {"du_bounds": du_bounds, "free_params": free_params, "z_bounds": z_bounds}
        super().__init__(
            plant, N, time_weight=1.0, grid=grid, integrator=integrator, solver=solver, **bounds
        )


def check_size(plant: Plant, N: Any, name: str, integrator: Integrator = RK4) -> int:
    """Return a number of intervals, unless its graph would pass a size limit."""
    N = as_count(N, name, 1, MAX_N)
    width = (1 + len(inner_nodes(integrator))) * plant.n_states + plant.n_inputs + 1
    check_edge_size(width + plant.n_states, f"the dynamics of {plant.name}")
    if (N + 1) * width > MAX_COMPONENTS:
        raise ModelError(
            f"{name} = {N:,} needs more variables than the limit of {MAX_COMPONENTS:,}"
        )
    return N


def _as_rule(plant: Plant, integrator: Any, grid: Any) -> Integrator:
    if plant.dt is None:
        return RK4 if integrator is None else as_integrator(integrator)
    if integrator is not None or not isinstance(grid, str):
        name = "integrator" if integrator is not None else "grid"
        raise ModelError(f"{name} cannot be chosen for {plant.name!r}, which is discrete")
    return EULER


def _as_duration(tf: Any) -> tuple[float, float]:
    if isinstance(tf, list | tuple) or np.ndim(tf):
        return as_time_bounds(tf, "tf")
    return as_positive(tf, "tf"), as_positive(tf, "tf")


def _integrand(function: Any, plant: Plant) -> Integrand:
    if not callable(function):
        raise ModelError(f"running_cost must be a function of (x, u), not {function!r}")
    has_params = plant.params is not None
    # Without t and p; as the plant's function; with t; with both.
    for timed, params in ((0, 0), (plant.time_varying, has_params), (1, 0), (1, has_params)):
        if takes(function, 2 + timed + params):
            arguments = (*[stage.t] * timed, stage.x, stage.u, *[stage.params] * params)
            term = make_term(cost(function), arguments, False, None, "running_cost", ())
            try_out(term, plant)
            frozen = Function(function, outputs=1, name="running_cost")
            return Integrand(frozen, bool(timed), bool(params))
    raise ModelError("running_cost must take (x, u), (t, x, u) or what the plant's function takes")


def _final_cost_of(phase: Phase) -> Any:
    return next((term.edge_type for term in phase.terms if term.name == "final_cost"), None)


def _free_params_of(phase: Phase) -> Any:
    pairs = enumerate(zip(*phase.param_bounds or (), strict=True))
    free = {i: (float(low), float(high)) for i, (low, high) in pairs if not math.isnan(low)}
    return MappingProxyType(free) if free else None


def _final_term(function: Any, plant: Plant) -> Term:
    if not callable(function):
        raise ModelError(f"final_cost must be a function of x, not {function!r}")
    arguments = (stage.x,) if takes(function, 1) else (stage.t, stage.x)
    term = make_term(cost(function, name="final_cost"), arguments, True, None, None, ())
    try_out(term, plant)
    return term
