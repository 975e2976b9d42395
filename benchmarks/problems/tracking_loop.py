"""A closed loop that steers a disturbed plant to a set point, as plain data."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from .case import StageFunction, rk4_step

# The true plant differs from the model, so that no step starts at its own solution.
_INPUT_GAIN = 0.98
_NOISE = 1e-3


class LoopResult(NamedTuple):
    """The seconds of each step but the first, which starts cold, and the closed loop's cost."""

    seconds: list[float]
    cost: float


class SoftBox(NamedTuple):
    """Some states should stay within ``+-limit``. Each unit beyond costs `price` at each node."""

    states: tuple[int, ...]
    limit: float
    price: float

    def rows(self, x: Any) -> list[Any]:
        """Return numbers that are positive where a limit is broken."""
        return [sign * x[i] - self.limit for i in self.states for sign in (1, -1)]


@dataclass(frozen=True, kw_only=True)
class TrackingLoop:
    """A tracking problem with one step of RK4 or Radau per interval, and the run that judges it.

    Attributes
    ----------
    name : str
        What the loop is called.
    dynamics : callable
        ``f(x, u)``, returning a tuple.
    N, dt : int, float
        The number of intervals of the horizon, and their length, which is the sampling time.
    Q, R : tuple of float
        The weights of the squared errors of states and inputs. Q weighs the last node too.
    start, target, u_target : tuple of float
        The first state, the set point, and the input that holds it.
    u_bounds : (lower, upper)
        Each is one number for all inputs, or a tuple.
    steps : int
        The length of the run.
    soft_box : SoftBox, optional
        Limits that may be broken at a price.
    keep_out : callable, optional
        ``g(x)``, which must not be positive.
    path : callable, optional
        A moving reference. It maps times to states, with a column per time.
    is_stiff : bool
        Whether the dynamics need Radau.
    noise : float or tuple of float
        A factor for the noise of each state.
    """

    name: str
    dynamics: StageFunction = field(repr=False)
    N: int
    dt: float
    Q: tuple[float, ...] = field(repr=False)
    R: tuple[float, ...] = field(repr=False)
    start: tuple[float, ...] = field(repr=False)
    target: tuple[float, ...] = field(repr=False)
    u_target: tuple[float, ...] = field(repr=False)
    u_bounds: tuple[Any, Any] = field(repr=False)
    steps: int
    soft_box: SoftBox | None = field(default=None, repr=False)
    keep_out: Callable[[Any], Any] | None = field(default=None, repr=False)
    path: Callable[[Array], Array] | None = field(default=None, repr=False)
    is_stiff: bool = field(default=False, repr=False)
    noise: float | tuple[float, ...] = field(default=1.0, repr=False)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.Q)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)

    def reference(self, step: int) -> Array:
        """Return the set point, or the part of the path that a step sees: a column per node."""
        if self.path is None:
            return np.array(self.target, dtype=float)
        return self.path(self.dt * np.arange(step, step + self.N + 1, dtype=np.float64))

    def run(
        self,
        control: Callable[[Array, Array], Array],
        clock: Callable[[], float] = time.perf_counter,
        seed: int = 0,
    ) -> LoopResult:
        """Close the loop with `control`, which maps a state and a reference to an input."""
        noise = np.random.default_rng(seed)
        x = np.array(self.start, dtype=float)
        seconds, cost = [], 0.0
        for step in range(self.steps):
            reference = self.reference(step)
            before = clock()
            u = control(x, reference)
            seconds.append(clock() - before)
            effort = np.subtract(u, self.u_target)
            x = self._advance(x, _INPUT_GAIN * effort + self.u_target)
            x += _NOISE * np.multiply(self.noise, noise.standard_normal(self.states))
            error = x - (reference if self.path is None else reference[:, 1])
            cost += np.dot(self.Q, error**2) + np.dot(self.R, effort**2)
            if self.soft_box:
                cost += self.soft_box.price * np.maximum(self.soft_box.rows(x), 0.0).sum()
        return LoopResult(seconds[1:], float(cost))

    def _advance(self, x: Array, u: Array) -> Array:
        def rate(x: Array, t: float = 0.0) -> Array:
            return np.array(self.dynamics(x, u), dtype=float)

        if not self.is_stiff:
            return rk4_step(rate, x, self.dt)
        from scipy.integrate import odeint

        return odeint(rate, x, (0.0, self.dt), rtol=1e-7, atol=1e-9, mxstep=5000)[-1]
