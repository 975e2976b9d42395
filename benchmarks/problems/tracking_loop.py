"""A closed loop that steers a disturbed plant to a set point, as plain data."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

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


@dataclass(frozen=True, kw_only=True)
class TrackingLoop:
    """A tracking problem with one RK4 step per interval, and the run that it is judged by.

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
        The same two numbers for every input.
    steps : int
        The length of the run.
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
    u_bounds: tuple[float, float] = field(repr=False)
    steps: int

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.Q)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)

    def run(
        self, control: Callable[[Array], Array], clock: Callable[[], float] = time.perf_counter
    ) -> LoopResult:
        """Close the loop with `control`, which maps a state to an input. The noise is seeded."""
        noise = np.random.default_rng(0)
        x = np.array(self.start, dtype=float)
        seconds, cost = [], 0.0
        for _ in range(self.steps):
            before = clock()
            u = control(x)
            seconds.append(clock() - before)
            effort = np.subtract(u, self.u_target)
            x = rk4_step(partial(self._true_rate, effort), x, self.dt)
            x += _NOISE * noise.standard_normal(self.states)
            cost += np.dot(self.Q, (x - self.target) ** 2) + np.dot(self.R, effort**2)
        return LoopResult(seconds[1:], float(cost))

    def _true_rate(self, effort: Array, x: Array) -> Array:
        return np.array(self.dynamics(x, _INPUT_GAIN * effort + self.u_target), dtype=float)
