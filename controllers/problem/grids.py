"""How the horizon is divided into intervals."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...hypergraph import ModelError, cost, equality, least_squares
from ...hypergraph.arguments import Array, as_choice, as_vector


@runtime_checkable
class Grid(Protocol):
    """Any object with this method is a grid. Each of its intervals has a dt of its own."""

    def lengths(self, N: int) -> Any:
        """Return the relative lengths of N intervals; `dt_bounds` then applies to the first.

        Return None to let the solver choose each length, within `dt_bounds`.
        """


@dataclass(frozen=True)
class _ForAnyN:
    """A user's grid, which need only serve the problem's own N, as given sample times do."""

    given: Grid
    N: int

    def lengths(self, N: int) -> Any:
        """Return the user's lengths, or else divide the horizon as they do at their own N."""
        with contextlib.suppress(Exception):
            if (lengths := self.given.lengths(N)) is None or len(lengths) == N:
                return lengths
        nodes = np.concatenate([[0.0], np.cumsum(shares(self.given, self.N))])
        return np.diff(np.interp(np.linspace(0, self.N, N + 1), np.arange(self.N + 1), nodes))


def as_grid(grid: Any, N: int | None = None) -> str | Grid:
    """Return "global", "local" or the user's own grid, which is checked for `N` intervals."""
    if isinstance(grid, type):
        raise ModelError(f"grid must be an object, not a class: {grid.__name__}()")
    if not isinstance(grid, Grid):
        return as_choice(grid, "grid", ("global", "local"))
    if N is None:
        return grid
    shares(grid, N)
    return _ForAnyN(grid, N)


def is_free(grid: str | Grid, N: int) -> bool:
    """Tell whether the solver chooses each interval's length."""
    return not isinstance(grid, str) and grid.lengths(N) is None


def shares(grid: str | Grid, N: int) -> Array:
    """Return each interval's share of the horizon; equal ones if the lengths are free."""
    lengths = None if isinstance(grid, str) else grid.lengths(N)
    if lengths is None:
        return np.full(N, 1 / N)
    name = f"{type(grid).__name__}.lengths({N})"
    lengths = as_vector(lengths, name, N)
    if lengths.min() <= 0:
        raise ModelError(f"{name} must be positive, but is {lengths}")
    return lengths / lengths.sum()


@cost(linear=True, name="time")
def total_time(dt: float, N: float) -> float:
    """The cost on the global grid."""
    return N * dt


@cost(linear=True, name="time")
def interval_time(dt: float) -> float:
    """One term of the cost on the local grid."""
    return dt


@cost(name="time")
def total_time_squared(dt: float, N: float) -> float:
    """The same optimum as `total_time`, with a Hessian that the paper's SQP can use."""
    return N * dt * dt


@least_squares(name="time")
def interval_time_squared(dt: float) -> float:
    """The same for `interval_time`."""
    return dt


@equality(linear=True, name="equal intervals")
def equal_intervals(dt: float, dt_next: float) -> float:
    """Keeps the local grid uniform."""
    return dt - dt_next


@equality(linear=True, name="interval ratio")
def interval_ratio(dt: float, dt_next: float, ratio: float) -> float:
    """Gives a user's grid its shape."""
    return ratio * dt - dt_next
