"""The result of an open-loop solve, and its check against the true differential equation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_count
from ...plants import Plant
from ...solvers import Solution
from ..plotting import plot_trajectory
from .horizon import Horizon
from .trajectory import Trajectory


@dataclass(frozen=True)
class BrokenBound:
    """The worst violation of one bound of one state."""

    state: str
    side: str
    time: float
    amount: float

    def __str__(self) -> str:
        bound = f"the {self.side} bound of {self.state}"
        return f"{bound} is broken by {self.amount:.3g} at t = {self.time:.6g}"


@dataclass(frozen=True, eq=False)
class PlanCheck:
    """What the true differential equation does under a plan's inputs.

    Attributes
    ----------
    miss : float
        The Euclidean distance from the target at the end, over the components that are not free.
    misses : ndarray
        The final state less the target, with 0 for free components.
    broken_bounds : tuple of BrokenBound
        State bounds that are broken, at or between grid points.
    time, states : ndarray
        The true response.
    """

    miss: float
    misses: Array
    broken_bounds: tuple[BrokenBound, ...]
    time: Array
    states: Array

    def __repr__(self) -> str:
        bounds = "; ".join(map(str, self.broken_bounds)) or "no bound is broken"
        return f"PlanCheck(the target is missed by {self.miss:.3g}; {bounds})"


class Plan:
    """Inputs that bring a plant to its target, and the states that the model predicts.

    Time runs along the last axis. Angles are unwrapped, so they run on without jumps.

    Attributes
    ----------
    N : int
        The number of intervals.
    tf, dt : float
        The final time, and the length of the first interval; on a uniform grid, that of all.
    solution : Solution
        The solver's result, with status, residuals and times.
    plant : Plant
        The model.
    """

    def __init__(self, horizon: Horizon, solution: Solution, target: Array) -> None:
        self.N, self.solution = horizon.N, solution
        self.plant: Plant = horizon.model.plant
        self._layout, self._x_bounds, self._target = horizon.layout, horizon.model.x_bounds, target
        self._scales, track = horizon.scales, horizon.layout.dt
        self.dt: float = solution.values.item(track.stop - (1 if track.surplus is None else self.N))
        self.tf: float = self.N * self.dt if track.surplus is None else self._sum_of_steps()

    def _sum_of_steps(self) -> float:
        stop = self._layout.dt.stop
        return max(float(self.solution.values[stop - self.N : stop].sum()), 0.0)

    def __repr__(self) -> str:
        return f"Plan(tf={self.tf:.8g}, N={self.N}, {self.solution.status})"

    def _first_input(self) -> Array:
        _, stop, width, _, _ = self._layout.u
        return self.solution.values[stop - self.N * width : stop - (self.N - 1) * width]

    def _trajectory(self, series: bool = True) -> Trajectory:
        return self._layout.read(self.solution, self.N, series)

    @property
    def converged(self) -> bool:
        """Whether the solution passed the check of feasibility and local optimality."""
        return self.solution.converged

    @cached_property
    def time(self) -> Array:
        """The N + 1 grid points."""
        return self._trajectory(False).time

    @cached_property
    def states(self) -> Array:
        """The states at the grid points, of shape (states, N + 1)."""
        return self._trajectory(False).states.T.copy()

    @cached_property
    def inputs(self) -> Array:
        """The input on each interval, of shape (inputs, N)."""
        return self._trajectory(False).inputs.T.copy()

    def check(self, samples: int = 10) -> PlanCheck:
        """Integrate the plant accurately under the plan's inputs.

        Parameters
        ----------
        samples : int
            At how many points of each interval to look at the state bounds.
        """
        samples = as_count(samples, "samples", 1, 1000)
        grid = np.maximum.accumulate(self.time)
        time = np.interp(np.arange(self.N * samples + 1) / samples, np.arange(self.N + 1), grid)
        states = self.plant.simulate(self.states[:, 0], grid, self.inputs, at=time)
        misses = np.nan_to_num(self.plant.difference(states[:, -1], self._target))
        broken = []
        for name, values, low, high in zip(
            self.plant.state_names, states, *self._x_bounds, strict=True
        ):
            for side, excess in (("lower", low - values), ("upper", values - high)):
                worst = int(excess.argmax())
                # Less than this is the solver's and the integrator's tolerance.
                if excess[worst] > 1e-6 * np.ptp(values):
                    broken.append(BrokenBound(name, side, float(time[worst]), float(excess[worst])))
        return PlanCheck(float(np.linalg.norm(misses)), misses, tuple(broken), time, states)

    def plot(self, ax: Any = None) -> Any:
        """Draw states and inputs over time, into a pair of axes or one, and return them."""
        names = self.plant.state_names, self.plant.input_names
        return plot_trajectory(self.time, self.states, self.inputs, *names, ax=ax)
