"""A minimum-time problem as plain data, with a feasibility check that needs no solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...hypergraph.arguments import Array, as_array, as_bounds, as_positive
from ...hypergraph.errors import ModelError

if TYPE_CHECKING:
    from ...controllers import MinimumTime

# A function of (x, u) that runs on floats and on CasADi's symbols alike.
StageFunction = Callable[[Any, Any], tuple[Any, ...]]
Limit = float | tuple[float | None, ...] | None

GRAVITY = 9.81
OWN_PROBLEM = "our own problem"
OWN_PARAMETERS = "a standard model with our own parameters"


def euler_step(rate: Callable[[Any], Any], x: Any, dt: Any) -> Any:
    """Return the state one forward Euler step after `x`."""
    return x + dt * rate(x)


def rk4_step(rate: Callable[[Any], Any], x: Any, dt: Any) -> Any:
    """Return the state one classical Runge-Kutta step after `x`."""
    first = rate(x)
    second = rate(x + dt / 2 * first)
    third = rate(x + dt / 2 * second)
    fourth = rate(x + dt * third)
    return x + dt / 6 * (first + 2 * (second + third) + fourth)


@dataclass(frozen=True, kw_only=True)
class Case:
    """A minimum-time problem whose answer is known.

    Attributes
    ----------
    name, source : str
        What the problem is called, and where its data come from.
    dynamics : callable
        ``f(x, u)``, returning a tuple.
    states, inputs : int
        How many of each there are.
    start, target : tuple
        The two ends. None in the target leaves that component free.
    u_bounds, x_bounds, du_bounds : (lower, upper) or None
        As for `MinimumTime`.
    angles : tuple of int
        The periodic states.
    path : callable or None
        ``g(x, u) <= 0``, returning a tuple of order one. It holds where each interval starts.
    N : int
        The number of intervals for which `best` holds.
    tf_guess : float
        The duration of the straight-line guess.
    best : float
        The least final time known for RK4 on N equal intervals, with constraints at grid points.
    published : float or None
        The final time in the source, or the closed form, for continuous time.
    """

    name: str
    source: str = field(repr=False)
    dynamics: StageFunction = field(repr=False)
    states: int
    inputs: int
    start: tuple[float, ...] = field(repr=False)
    target: tuple[float | None, ...] = field(repr=False)
    u_bounds: tuple[Limit, Limit] | None = field(default=None, repr=False)
    x_bounds: tuple[Limit, Limit] | None = field(default=None, repr=False)
    du_bounds: tuple[Limit, Limit] | None = field(default=None, repr=False)
    angles: tuple[int, ...] = field(default=(), repr=False)
    path: StageFunction | None = field(default=None, repr=False)
    N: int = field(default=50, repr=False)
    tf_guess: float = field(repr=False)
    best: float
    published: float | None = None

    def build(
        self,
        N: int | None = None,
        integrator: str = "rk4",
        grid: str = "global",
        solver: Any = "auto",
    ) -> MinimumTime:
        """Return the problem, ready for ``solve(case.start, case.target)``."""
        from ...controllers import MinimumTime, stage
        from ...hypergraph import inequality
        from ...plants import Plant

        problem = MinimumTime(
            Plant(self.dynamics, self.states, self.inputs, angles=self.angles),
            N=self.N if N is None else N,
            u_bounds=self.u_bounds,
            x_bounds=self.x_bounds,
            du_bounds=self.du_bounds,
            integrator=integrator,
            grid=grid,
            solver=solver,
        )
        if self.path is not None:
            problem.add_stage_edge(inequality(self.path), stage.x, stage.u)
        return problem

    def violation(self, tf: float, states: ArrayLike, inputs: ArrayLike) -> float:
        """Return how far a plan is from feasible for RK4 on a uniform grid.

        Parameters
        ----------
        tf : float
            The plan's duration.
        states, inputs : array_like
            Of shape (states, N + 1) and (inputs, N).

        Returns
        -------
        float
            The worst miss among the two ends, the N steps, the bounds and the path constraint.
            Each state and input is measured against its own range along the plan, and the path
            constraint as it stands. Infinite where the model is undefined on the plan.
        """
        x, u = as_array(states, "states"), as_array(inputs, "inputs")
        N = u.shape[-1] if u.ndim == 2 else 0
        if N == 0 or x.shape != (self.states, N + 1) or u.shape != (self.inputs, N):
            raise ModelError(
                f"states and inputs must have the shapes ({self.states}, N + 1) and "
                f"({self.inputs}, N), not {x.shape} and {u.shape}"
            )
        dt = as_positive(tf, "tf", zero=True) / N
        with np.errstate(all="ignore"):
            x_range, u_range = _ranges(x), _ranges(u)
            rate_range = u_range / dt if dt else u_range
            misses = [
                self._gaps(x, u, dt) / x_range,
                _excess(x, self.x_bounds) / x_range,
                _excess(u, self.u_bounds) / u_range,
                _excess(np.diff(u) / (dt or 1.0), self.du_bounds) / rate_range,
            ]
            if self.path is not None:
                misses.append(np.array([self.path(x[:, k], u[:, k]) for k in range(N)]))
        worst = np.max([miss.max(initial=0.0) for miss in misses])
        return np.inf if np.isnan(worst) else float(worst)

    def wrap(self, difference: Array) -> Array:
        """Return a difference of states with its angles taken the short way round."""
        angles, wrapped = list(self.angles), difference.copy()
        wrapped[angles] -= 2 * np.pi * np.round(difference[angles] / (2 * np.pi))
        return wrapped

    def _gaps(self, x: Array, u: Array, dt: float) -> Array:
        """Return the size of the miss at the start, after each step and at the target."""

        def step(state: Array, held: Array) -> Array:
            return rk4_step(lambda at: np.array(self.dynamics(at, held)), state, dt)

        reached = [step(state, held) for state, held in zip(x.T[:-1], u.T, strict=True)]
        target = [
            end if wanted is None else wanted
            for end, wanted in zip(x[:, -1], self.target, strict=True)
        ]
        expected = np.column_stack([self.start, *reached, target])
        return np.abs(self.wrap(np.column_stack([x, x[:, -1]]) - expected))


def _ranges(values: Array) -> Array:
    """Return the range of each row, as a column."""
    spans = np.ptp(values, axis=1, keepdims=True)
    sizes = np.abs(values).max(axis=1, keepdims=True)
    # A row that stays put has only a solver's noise for a range, so its size stands in. One that
    # rests at zero has neither, and is measured against one unit, or the widest range if smaller.
    ranges = np.where(spans > 1e-7 * sizes, spans, sizes)
    unit = min(ranges.max(), 1.0) or 1.0
    return np.where(ranges > 1e-7 * unit, ranges, unit)


def _excess(values: Array, bounds: tuple[Limit, Limit] | None) -> Array:
    """Return how far each entry lies outside its row's bounds; negative inside."""
    lower, upper = as_bounds(bounds, "bounds", len(values))
    return np.maximum(lower[:, None] - values, values - upper[:, None])
