"""How one interval of the dynamics becomes an equality."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import as_choice

Dynamics = Callable[[Any, Any], Any]


@runtime_checkable
class Integrator(Protocol):
    """Any object with this method is an integrator. Its attributes are frozen at first use."""

    def defect(self, f: Dynamics, x: Any, u: Any, dt: Any, x_next: Any) -> Any:
        """Return an array that is zero if `x_next` follows `x` after `dt` under the input `u`.

        ``f(x, u)`` returns an array. Write the result as ``x_next - x - ...``: the solver then
        knows which state each equation determines.
        """


@dataclass(frozen=True)
class RungeKutta:
    """An explicit Runge-Kutta method, given by the rows and the weights of its tableau."""

    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def change(self, f: Dynamics, x: Any, u: Any, dt: Any) -> Any:
        """Return the change of the state over one interval."""
        slopes = [f(x, u)]
        for row in self.rows:
            slopes.append(f(x + dt * _combine(row, slopes), u))
        return dt * _combine(self.weights, slopes)

    def defect(self, f: Dynamics, x: Any, u: Any, dt: Any, x_next: Any) -> Any:
        """Return the miss of one step."""
        return x_next - x - self.change(f, x, u, dt)


def _combine(weights: tuple[float, ...], slopes: list[Any]) -> Any:
    terms = [k if w == 1 else w * k for w, k in zip(weights, slopes, strict=True) if w]
    return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class Theta:
    """The implicit rule that gives the slope at the interval's end the weight `theta`."""

    theta: float

    def defect(self, f: Dynamics, x: Any, u: Any, dt: Any, x_next: Any) -> Any:
        """Return the miss of one step."""
        slope = f(x_next, u)
        if self.theta != 1:
            slope = self.theta * slope + (1 - self.theta) * f(x, u)
        return x_next - x - dt * slope


@dataclass(frozen=True)
class Collocation:
    """An implicit Runge-Kutta method whose last stage is the end of the interval.

    The other stages are vertices, at the shares `inner_nodes` of the interval.
    """

    inner_nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]

    def defect(self, f: Dynamics, x: Any, u: Any, dt: Any, x_next: Any, *inner: Any) -> Any:
        """Return the misses of the inner stages, and then that of the end."""
        stages = (*inner, x_next)
        slopes = [f(stage, u) for stage in stages]
        pairs = zip(stages, self.rows, strict=True)
        return np.concatenate([stage - x - dt * _combine(row, slopes) for stage, row in pairs])


def collocation(nodes: tuple[float, ...]) -> Collocation:
    """Return the method that integrates polynomials of the highest degree up to each node."""
    powers = np.arange(1, len(nodes) + 1)
    integrals = np.power.outer(nodes, powers) / powers
    rows = integrals @ np.linalg.inv(np.vander(nodes, increasing=True))
    return Collocation(nodes[:-1], tuple(map(tuple, rows.tolist())))


RK4 = RungeKutta(((0.5,), (0, 0.5), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
EULER = RungeKutta((), (1,))
RADAU = collocation(((4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0))
_BY_NAME: dict[str, Integrator] = {
    "rk4": RK4,
    "euler": EULER,
    "backward_euler": Theta(1),
    "trapezoidal": Theta(0.5),
    "radau": RADAU,
}


def inner_nodes(integrator: Integrator) -> tuple[float, ...]:
    """Return the shares of an interval at which an integrator has states of its own."""
    return integrator.inner_nodes if isinstance(integrator, Collocation) else ()


def as_integrator(integrator: Any) -> Integrator:
    """Return the integrator for a name, or the user's own."""
    if isinstance(integrator, type):
        raise ModelError(f"integrator must be an object, not a class: {integrator.__name__}()")
    if isinstance(integrator, Integrator):
        return integrator
    return _BY_NAME[as_choice(integrator, "integrator", _BY_NAME)]
