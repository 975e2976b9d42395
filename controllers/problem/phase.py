"""One phase of an optimal control problem: everything but its N and its two ends."""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np

from ...hypergraph import Function, cost
from ...hypergraph.arguments import Array
from ...plants import Plant
from .grids import Grid, shares
from .integrators import Integrator
from .terms import Term, stage

Bounds = tuple[Array, Array]
# Bounds further than this from their middle may say nothing about an input's size.
WIDE = 100.0
# In shares of dt. It exceeds the rounding of a sum of 50,000 steps, and cancels to first order.
_TIME_MARGIN = 1e-7
_T = TypeVar("_T")


class Integrand(NamedTuple):
    """A running cost ``function(t, x, u, p)``, which may leave out t and p."""

    function: Function
    reads_time: bool
    reads_params: bool

    @property
    def term(self) -> Term:
        """The function as a term, to be evaluated at single points."""
        arguments = [stage.t] * self.reads_time + [stage.x, stage.u]
        arguments += [stage.params] * self.reads_params
        return Term(cost(self.function), tuple(arguments), "running_cost")


@dataclass(frozen=True, eq=False)
class Phase:
    """A plant with its frozen dynamics, the transcription, the bounds, and the terms.

    Attributes
    ----------
    dynamics : Function
        The rates, with the arguments of the plant's function. Those of a discrete plant are its
        change per unit of time, which Euler's rule turns back into its own steps.
    dt_bounds : (float, float)
        Limits on the first interval. If they are equal, the duration is fixed.
    time_weight : float
        The cost of a unit of time. With `squared_time`, the squares of dt stand in for it.
    named_integrator : bool
        Whether the user has chosen the integrator, so that it may not be exchanged.
    param_bounds : (lower, upper), optional
        Limits on the params that are optimised, and NaN for the others.
    end_bounds : (lower, upper), optional
        Limits on the last state, in place of `x_bounds`.
    transition : Term, optional
        Replaces the equality of the dynamics, as the process noise of an estimator does.
    reset : Function, optional
        Gives the first state from the last one of the phase before.
    stated_plant : Plant, optional
        The user's, if `plant` has further states in order to match the other phases.
    """

    plant: Plant
    dynamics: Function
    integrator: Integrator
    grid: str | Grid
    u_bounds: Bounds
    x_bounds: Bounds
    du_bounds: Bounds
    dt_bounds: tuple[float, float]
    terms: tuple[Term, ...] = ()
    time_weight: float = 1.0
    squared_time: bool = False
    running_cost: Integrand | None = None
    named_integrator: bool = True
    param_bounds: Bounds | None = None
    end_bounds: Bounds | None = None
    transition: Term | None = None
    reset: Function | None = None
    stated_plant: Plant | None = None
    # Copies made with `replace` share these, so that they compile nothing again.
    _built: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        state = {item.name: getattr(self, item.name) for item in fields(self) if item.repr}
        # A user's integrator or grid may be defined in a notebook.
        return state | {"integrator": cloudpickle.dumps((self.integrator, self.grid)), "grid": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        integrator, grid = cloudpickle.loads(state["integrator"])
        vars(self).update(state, integrator=integrator, grid=grid)
        vars(self).update(_built={}, _local=threading.local())

    def shared(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Return what `make` gave the first time, for this phase or for any copy of it."""
        return self._built[key] if key in self._built else self._built.setdefault(key, make())

    def scratch(self, kind: Callable[[Phase], _T]) -> _T:
        """Return this thread's own ``kind(phase)``, which compiled code may write to."""
        kept: dict[Any, Any] = self._local.__dict__
        if kind.__qualname__ not in kept:
            kept[kind.__qualname__] = kind(self)
        return kept[kind.__qualname__]

    def arguments(self, x: Any, u: Any, t: Any = 0.0, params: Any = None) -> tuple[Any, ...]:
        """Return the arguments of `dynamics`; by default with the plant's present params."""
        params = self.plant.params if params is None else params
        before = (t,) if self.plant.time_varying else ()
        return (*before, x, u) if params is None else (*before, x, u, params)

    def rates(self, x: Array, u: Array, t: Any = 0.0, params: Array | None = None) -> Array:
        """Evaluate the dynamics at points that are columns; NaN where they fail."""
        arguments = self.arguments(x, u, t, params)
        if not self.plant.time_varying:
            return self.dynamics.map(*arguments)
        x, u = (np.reshape(item, (len(item), -1)) for item in (x, u))
        routine = self.dynamics.routine(self.arguments(x[:, 0], u[:, 0], np.ravel(t)[0], params))
        blocks = [np.reshape(t, (1, -1)), x, u, *(p[:, None] for p in arguments[3:])]
        return routine.run(*blocks, count=max(block.shape[1] for block in blocks))

    def admits(self, x: Array) -> bool:
        """Tell whether a state is within `x_bounds`."""
        lower, values, upper = self.x_bounds[0].tolist(), x.tolist(), self.x_bounds[1].tolist()
        return all(map(operator.le, lower + values, values + upper))

    def regridded(self, N: int, steps: int) -> Phase:
        """Return this phase for another number of intervals, with the durations that N allows."""
        ratio = shares(self.grid, steps)[0] / shares(self.grid, N)[0]
        return replace(self, dt_bounds=(ratio * self.dt_bounds[0], ratio * self.dt_bounds[1]))

    def durations(self, N: int) -> tuple[float, float]:
        """Return the shortest and the longest time that N intervals can take."""
        share = float(shares(self.grid, N)[0])
        return self.dt_bounds[0] / share, self.dt_bounds[1] / share

    @property
    def own_plant(self) -> Plant:
        """The plant as the user has stated it."""
        return self.stated_plant or self.plant

    def entered(self, x: Array) -> Array:
        """Return the first state, given the last one of the phase before."""
        return x if self.reset is None else self.reset.map(x)[:, 0]

    @property
    def time_margin(self) -> float:
        """The share of an interval by which its functions are read short of either end.

        A price or a load that jumps at a node is thus read on the interval's own side of the jump.
        """
        return _TIME_MARGIN if self.plant.dt is None else 0.0

    @cached_property
    def has_fixed_dt(self) -> bool:
        """Whether the intervals have a given length."""
        return self.dt_bounds[0] == self.dt_bounds[1]

    @cached_property
    def has_other_costs(self) -> bool:
        """Whether anything but time has a cost."""
        return self.running_cost is not None or not all(term.is_hard for term in self.terms)

    @cached_property
    def resting_input(self) -> Array:
        """The admissible input nearest to zero."""
        return np.clip(0.0, *self.u_bounds)

    @cached_property
    def has_wide_inputs(self) -> bool:
        """Whether an input has no bounds, or wide ones."""
        return bool((self.u_bounds[1] - self.u_bounds[0] > 2 * WIDE).any())

    @cached_property
    def bounds_states(self) -> bool:
        """Whether any state has a bound."""
        return bool(np.isfinite(self.x_bounds).any())

    @cached_property
    def limits_rates(self) -> bool:
        """Whether any input has a rate limit."""
        return bool(np.isfinite(self.du_bounds).any())

    @cached_property
    def terminal_constraints(self) -> tuple[Term, ...]:
        """The equalities and inequalities at the end."""
        return tuple(term for term in self.terms if term.terminal and term.is_constraint)

    @cached_property
    def state_constraints(self) -> tuple[Term, ...]:
        """The hard constraints that read the state alone."""
        return tuple(term for term in self.terms if term.is_state_constraint and term.is_hard)


def finite_limits(bounds: Bounds) -> tuple[tuple[int, float, float], ...]:
    """Return each finite bound as its component, -1 for lower or 1 for upper, and its value."""
    return tuple(
        (i, sign, float(limit))
        for sign, side in zip((-1.0, 1.0), bounds, strict=True)
        for i, limit in enumerate(side)
        if math.isfinite(limit)
    )
