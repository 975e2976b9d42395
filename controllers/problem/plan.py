"""The result of an open-loop solve."""

from __future__ import annotations

import copy
import math
import os
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Indices, as_array, as_count, as_positive
from ...hypergraph.notebook import html_table
from ...solvers import Solution
from .. import storage
from ..plotting import plot_trajectory
from .check import PlanCheck, PlannedPhase, check_plan
from .derived import derived, without_derived
from .horizon import Horizon
from .interpolation import locate, polynomial, states_within
from .plan_arrays import layout_arrays, solution_arrays
from .problem import Ends, Problem
from .result import AttemptReport, Result
from .trajectory import Path

# A plan without its problem keeps the states at these shares of each interval.
KEPT_SHARES = (1 / 3, 2 / 3)


class SearchReport(NamedTuple):
    """How many starts a search tried, how many converged, and how many agreed on the best."""

    starts: int
    converged: int
    agreed: int

    def __str__(self) -> str:
        return f"{self.agreed} of {self.starts} starts agreed"


class Plan:
    """Inputs that solve a problem, and the states that the model predicts.

    Time runs along the last axis. Angles are unwrapped, so they run on without jumps. A plan
    does not change: its arrays are read-only.

    Attributes
    ----------
    solution : Solution
        The solver's result, with status, residuals and times.
    plant : Plant or None
        The model of the first phase. A plan from a file has none.
    search : SearchReport or None
        If a search found the plan: its `starts`, and how many `converged` and `agreed`.
    attempts : tuple of AttemptReport
        What was tried, in order, and how each attempt ended.
    """

    search: SearchReport | None = None
    attempts: tuple[AttemptReport, ...] = ()
    _is_part = False
    # Where `_problem` is None: the names of states and inputs, states at `KEPT_SHARES`, the cost.
    _names: tuple[tuple[str, ...], tuple[str, ...]]
    _inner: Array
    _cost: float

    def __init__(self, horizon: Horizon, solution: Solution, ends: Ends) -> None:
        self._hold(Result.of(horizon, solution, ends))

    @classmethod
    def of(
        cls,
        result: Result,
        search: SearchReport | None = None,
        attempts: tuple[AttemptReport, ...] = (),
    ) -> Plan:
        """Return the plan that shows one of the library's results to a user."""
        plan = cls.__new__(cls)
        plan._hold(result)
        plan.search = search
        plan.attempts = tuple(attempts)
        return plan

    def _hold(self, result: Result) -> None:
        self.solution = result.solution
        self._problem: Problem | None = result.problem
        self._first = result.first
        self._layouts = result.layouts
        self._counts = result.counts
        self._scales = result.scales
        self._ends = result.ends
        self.plant: Any = result.problem.phases[result.first].plant

    def __getstate__(self) -> dict[str, Any]:
        return without_derived(type(self), vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(without_derived(type(self), state))

    def _measure(self) -> None:
        """Forget all that was worked out."""
        self.__dict__ = self.__getstate__()

    @derived
    def N(self) -> int:
        """The number of intervals, in all phases together."""
        return sum(self._counts)

    @derived
    def dt(self) -> float:
        """The length of the first interval; on a uniform grid, that of all."""
        return self._layouts[0].first_step(self.solution.values, self._counts[0])

    @derived
    def tf(self) -> float:
        """The duration."""
        return sum(self._durations())

    def _durations(self) -> list[float]:
        pairs = zip(self._layouts, self._counts, strict=True)
        return [layout.duration(self.solution.values, N) for layout, N in pairs]

    def __repr__(self) -> str:
        agreed = f", {self.search}" if self.search else ""
        return f"Plan(tf={self.tf:.8g}, N={self.N}, {self.solution.status}{agreed})"

    def _first_input(self) -> Array:
        return self._layouts[0].first_input(self.solution.values, self._counts[0])

    def _path(self, warm: bool = True) -> Path:
        pairs = zip(self._layouts, self._counts, strict=True)
        return tuple([layout.read(self.solution, N, warm) for layout, N in pairs])

    @property
    def converged(self) -> bool:
        """Whether the solution passed the check of feasibility and local optimality."""
        return self.solution.converged

    @property
    def cost(self) -> float:
        """The value of the cost. One phase of a longer plan has none of its own, and gives NaN."""
        if self._is_part:
            return math.nan
        if self._problem is None:
            return self._cost
        return self.tf if self._problem.phases[0].squared_time else self.solution.cost

    @derived
    def params(self) -> Array | None:
        """The plant's params in this plan, the optimised ones among them."""
        params = self._path(False)[0].params
        return None if params is None else params.copy()

    @derived
    def phases(self) -> tuple[Plan, ...]:
        """A plan for each phase, or for each leg between points on the way."""
        if len(self._counts) == 1:
            return (self,)
        return tuple(self._part(k) for k in range(len(self._counts)))

    def _part(self, k: int) -> Plan:
        part, node = copy.copy(self), sum(self._counts[:k])
        part._first, part._is_part = self._first + k, True
        part._layouts, part._counts = self._layouts[k : k + 1], self._counts[k : k + 1]
        part._scales = self._scales[k : k + 1]
        part._ends = Ends((self.states[:, node], self._ends.points[k + 1]), float(self.time[node]))
        if self._problem is None:
            part._inner = self._inner[..., node : node + self._counts[k]]
        elif k:
            part.plant = self._problem.phases[part._first].plant
        return part

    @derived
    def time(self) -> Array:
        """The N + 1 grid points, from `t_start` on."""
        steps = np.concatenate([[0.0], *(leg.steps for leg in self._path(False))])
        return self._ends.t_start + np.cumsum(steps)

    @derived
    def states(self) -> Array:
        """The states at the grid points, of shape (states, N + 1)."""
        first, *later = self._path(False)
        return np.vstack([first.states, *(leg.states[1:] for leg in later)]).T.copy()

    @derived
    def inputs(self) -> Array:
        """The input on each interval, of shape (inputs, N); NaN where a phase has fewer."""
        blocks = [leg.inputs.T for leg in self._path(False)]
        size = max(map(len, blocks))
        fill = [np.full((size - len(block), block.shape[1]), np.nan) for block in blocks]
        return np.hstack([np.vstack(pair) for pair in zip(blocks, fill, strict=True)])

    def at(self, times: Any) -> tuple[Array, Array]:
        """Return the states and the inputs at any times within the plan, by its own integrator.

        Parameters
        ----------
        times : float or array_like
            From ``plan.time[0]`` to ``plan.time[-1]``.

        Returns
        -------
        states, inputs : ndarray
            With a column per time, or vectors for a single time.
        """
        given, first, last = as_array(times, "times"), self.time[0], self.time[-1]
        # The solver leaves the end uncertain by more than rounding does.
        margin = 1e-6 * self.tf + 1e-12 * abs(last)
        if given.ndim > 1 or (given < first - margin).any() or (given > last + margin).any():
            raise ModelError(f"times must be a number or a vector from {first:g} to {last:g}")
        k, share = locate(self.time, given.ravel())
        states, inputs = self._within(k, share), self.inputs[:, k]
        return (states, inputs) if given.ndim else (states[:, 0], inputs[:, 0])

    def _within(self, k: Indices, share: Array) -> Array:
        if self._problem is None:
            values = [self.states[:, k], *self._inner[..., k], self.states[:, k + 1]]
            return polynomial((0.0, *KEPT_SHARES, 1.0), values, share)
        states, node = np.empty((len(self.states), len(k))), 0
        for phase, leg in zip(self._problem.phases[self._first :], self._path(), strict=False):
            if (inside := (node <= k) & (k < node + len(leg.steps))).any():
                where = self.time[node:], k[inside] - node, share[inside]
                states[:, inside] = states_within(phase, leg, *where)
            node += len(leg.steps)
        return states

    def check(self, samples: float = 10, tolerance: float | None = None) -> PlanCheck:
        """Integrate the plant accurately under the plan's inputs, with the plan's own params.

        Parameters
        ----------
        samples : int
            At how many points of each interval to look at bounds and constraints. A fraction, as
            in ``check(1e-6)``, is the tolerance.
        tolerance : float, optional
            By how much, in your units, the target, the states and the cost may be off, and a
            constraint be broken. By default that is 0.1 % and 0.01 % of each quantity's range.
        """
        if tolerance is None and isinstance(samples, float) and not samples.is_integer():
            samples, tolerance = 10, samples
        count = as_count(samples, "samples", 1, 1000)
        tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
        if self._problem is None:
            raise ModelError("a plan from a file has no plant; solve with guess=plan, then check")
        parts, node = [], 0
        for k, (leg, layout) in enumerate(zip(self._path(False), self._layouts, strict=True)):
            N, number = len(leg.steps), self._first + k
            spans = layout.data | layout.fields
            data = {key: span.rows((self.solution.values,), N) for key, span in spans.items()}
            phase, terms = self._problem.phases[number], self._problem.terms[number]
            time, node = self.time[node : node + N + 1], node + N
            parts.append(PlannedPhase(phase, terms, leg, time, data, self._ends.points[k + 1]))
        return check_plan(parts, count, tolerance)

    def _labels(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if self._problem is None:
            return self._names
        phases = self._problem.phases[self._first : self._first + len(self._counts)]
        return self.plant.state_names, max((phase.plant.input_names for phase in phases), key=len)

    def _columns(self) -> list[tuple[str, Any]]:
        states, inputs = self._labels()
        columns = [*zip(states, self.states, strict=True), *zip(inputs, self.inputs, strict=True)]
        return [("time", self.time), *columns]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row per node: time, states, and inputs, whose last cells are empty."""
        storage.write_csv(path, self._columns())

    def to_pandas(self) -> Any:
        """Return a DataFrame with the rows and columns of `to_csv`. The inputs end in NaN."""
        return storage.data_frame(self._columns())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to an .npz file, which `load` and `numpy.load` read."""
        # A copy works its arrays out anew, so they fit the solution even if that was edited.
        storage.write(path, "plan", copy.copy(self)._arrays())

    def _arrays(self) -> dict[str, Any]:
        k = np.arange(self.N)
        states, inputs = self._labels()
        arrays = {name: getattr(self, name) for name in ("time", "states", "inputs", "params")}
        arrays |= {"tf": self.tf, "cost": self.cost, "state_names": states, "input_names": inputs}
        arrays["inner_states"] = [self._within(k, np.full(self.N, share)) for share in KEPT_SHARES]
        arrays |= {"counts": self._counts, "ends": self._ends.points, "search": self.search}
        return arrays | solution_arrays(self.solution) | layout_arrays(self._layouts)

    def _repr_html_(self) -> str:
        rows: list[tuple[Any, ...]] = [("status", self.solution.message), ("cost", self.cost)]
        rows += [("tf", self.tf), ("N", " + ".join(map(str, self._counts)))]
        rows += [("search", self.search)] if self.search else []
        for name, values in zip(self._labels()[0], self.states, strict=True):
            rows.append((name, f"from {values[0]:.6g} to {values[-1]:.6g}"))
        return html_table("Plan", rows)

    def plot(self, ax: Any = None) -> Any:
        """Draw states and inputs over time, into a pair of axes or one, and return them."""
        return plot_trajectory(self.time, self.states, self.inputs, *self._labels(), ax=ax)


def result_of(plan: Plan) -> Result:
    """Return the result that a plan shows. Its `problem` is None if the plan is from a file."""
    problem: Any = plan._problem
    shape = plan._first, plan._layouts, plan._counts
    return Result(problem, *shape, plan._scales, plan._ends, plan.solution)
