"""The result of an open-loop solve."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Indices, as_array, as_count, as_positive
from ...hypergraph.notebook import html_table
from ...solvers import Solution
from .. import storage
from ..plotting import add_legend, plain, plot_trajectory, stacked_axes
from .check import PlanCheck, PlannedPhase, check_plan
from .costates import costates_of, hamiltonian_of
from .derived import derived, without_derived
from .horizon import Horizon
from .interpolation import locate, polynomial, states_within
from .parameters import Parameter
from .phase import Phase
from .plan_arrays import layout_arrays, solution_arrays
from .problem import Ends, Problem
from .result import AttemptReport, Result
from .sensitivity import Derivatives, PlanSensitivity
from .terms import Term
from .trajectory import Path

# A plan without its problem keeps the states at these shares of each interval.
KEPT_SHARES = (1 / 3, 2 / 3)
SAVED_ROWS = ("algebraic", "costates", "hamiltonian")
# A larger plan is saved without its costates, which would take far more memory than it does.
_MOST_SLOPES = 1_000_000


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
    does not change: its arrays are read-only. `algebraic`, `costates` and `hamiltonian` are NaN if
    it has not converged.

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
    _saved_sizes: tuple[int, ...] = ()
    _saved_rows: Mapping[str, Array] = MappingProxyType({})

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
        self.plant: Any = result.problem.phases[result.first].own_plant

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
        part._ends = Ends(
            (self._path(False)[k].states[0], self._ends.points[k + 1]), float(self.time[node])
        )
        if self._problem is None:
            part._inner = self._inner[..., node : node + self._counts[k]]
            nodes = slice(node, node + self._counts[k] + 1)
            part._saved_rows = {name: rows[:, nodes] for name, rows in self._saved_rows.items()}
        elif k:
            part.plant = self._problem.phases[part._first].own_plant
        return part

    @derived
    def time(self) -> Array:
        """The N + 1 grid points, from `t_start` on."""
        steps = np.concatenate([[0.0], *(leg.steps for leg in self._path(False))])
        return self._ends.t_start + np.cumsum(steps)

    @derived
    def states(self) -> Array:
        """The states at the grid points, of shape (states, N + 1); NaN where a phase has fewer.

        Where two phases meet, it is the state before any jump. `phases` has both.
        """
        pairs = zip(self._path(False), self._sizes(), strict=True)
        return joined([leg.states[:, :size].T for leg, size in pairs])

    def _sizes(self) -> list[int]:
        """Return the number of states in each phase."""
        if self._problem is not None:
            return [phase.own_plant.n_states for phase in self._phases()]
        return list(self._saved_sizes[self._first :] or len(self._counts) * [len(self._names[0])])[
            : len(self._counts)
        ]

    def _phases(self) -> tuple[Phase, ...]:
        if self._problem is None:
            raise ModelError(
                "a plan from a file has no plant; solve with guess=plan, then ask that"
            )
        return self._problem.phases[self._first : self._first + len(self._counts)]

    def _parts(self) -> list[PlannedPhase]:
        parts, node = [], 0
        rows = zip(self._phases(), self._path(), self._layouts, strict=True)
        for k, (phase, leg, layout) in enumerate(rows):
            N, spans = len(leg.steps), layout.data | layout.fields
            data = {key: span.rows((self.solution.values,), N) for key, span in spans.items()}
            terms = self._problem.terms[self._first + k]  # type: ignore[union-attr]
            time, node = self.time[node : node + N + 1], node + N
            parts.append(PlannedPhase(phase, terms, leg, time, data, self._ends.points[k + 1]))
        return parts

    def _nodes(self) -> list[tuple[Phase, Array, Array, Array, Array | None]]:
        """Return each phase with its times, states, inputs and params, with a column per node."""
        return [
            (phase, time, leg.states.T, np.vstack([leg.inputs, leg.inputs[-1]]).T, leg.params)
            for phase, _, leg, time, _, _ in self._parts()
        ]

    @derived
    def algebraic(self) -> Array:
        """The algebraic states at the grid points, under the input that begins or ends there."""
        if self._problem is None or not self.converged:
            return self._kept("algebraic", len(getattr(self.plant, "algebraic_names", ())))
        if not any(phase.own_plant.algebraic_names for phase in self._phases()):
            return self._kept("algebraic", 0)
        blocks = []
        for phase, time, x, u, params in self._nodes():
            plant = phase.own_plant.with_params(params)
            points = zip(x[: plant.n_states].T, u.T, time.tolist(), strict=True)
            blocks.append(np.column_stack([plant.algebraic(*point) for point in points]))
        return joined(blocks)

    def _kept(self, name: str, rows: int) -> Array:
        """Return what a file has held for the grid points, or else NaN."""
        return self._saved_rows.get(name, np.full((rows, self.N + 1), np.nan))

    def _rows_to_save(self) -> dict[str, Array]:
        is_cheap = self.states.size * len(self.states) <= _MOST_SLOPES
        names = SAVED_ROWS if is_cheap else SAVED_ROWS[:1]
        rows = {name: np.atleast_2d(getattr(self, name)) for name in names}
        return {name: values for name, values in rows.items() if np.isfinite(values).any()}

    def _costates(self) -> list[Array]:
        parts = self._parts()
        # The solver's cost may have been the sum of dt squared, whose slope by tf is 2 dt.
        factor = 0.5 / self.dt if parts[0].phase.squared_time and self.dt else 1.0
        pairs = zip(parts, self._scales, strict=True)
        return [factor * costates_of(part, parts[0].path.states[0], s) for part, s in pairs]

    @derived
    def costates(self) -> Array:
        """The slope of the cost to go by the state, with a column per grid point."""
        if self._problem is None or not self.converged:
            return self._kept("costates", len(self.states))
        return joined([rows[:n] for rows, n in zip(self._costates(), self._sizes(), strict=True)])

    @derived
    def hamiltonian(self) -> Array:
        """The cost per time, `time_weight` included, plus the costates times the rates."""
        if self._problem is None or not self.converged:
            return self._kept("hamiltonian", 1)[0]
        pairs = zip(self._nodes(), self._costates(), strict=True)
        return joined([hamiltonian_of(*nodes, costates)[None] for nodes, costates in pairs])[0]

    def multiplier(self, term: Term) -> Array:
        """Return the multipliers of what `add_stage_edge` or `add_terminal_edge` has added.

        They have a row per output and, unless the edge is terminal, a column per stage.
        """
        found = [
            (part.path.series or {})[key].rows.T
            for part in self._parts()
            for key, own in part.terms.items()
            if is_copy(own, term) and key in (part.path.series or {}) and own.is_constraint
        ]
        if not found:
            raise ModelError(f"term must be a constraint of this converged plan, not {term!r}")
        return found[-1][:, 0].copy() if term.terminal else np.hstack(found)

    def sensitivity(self, by: str | Parameter) -> PlanSensitivity:
        """Return the derivatives of the states, the inputs, the duration and the cost.

        Parameters
        ----------
        by : {"x_start", "x_target", "params"} or Parameter
            What changes. The derivatives by its free components are zero.

        Warns
        -----
        SensitivityWarning
            If a bound is only weakly active, or if a derivative does not exist. Then it is NaN.
        """
        self._phases()
        if self._is_part:
            raise ModelError("one phase has no derivatives of its own; ask the whole plan")
        return Derivatives(result_of(self), [by]).forward()

    @derived
    def inputs(self) -> Array:
        """The input on each interval, of shape (inputs, N); NaN where a phase has fewer."""
        return stacked([leg.inputs.T for leg in self._path(False)])

    @derived
    def switches(self) -> Array:
        """The nodes' times at which an input changes by more than a quarter of its range."""
        ranges = np.nanmax(self.inputs, axis=1) - np.nanmin(self.inputs, axis=1)
        least = ranges / 4 + 1e-6 * np.nanmax(abs(self.inputs), axis=1)
        return self.time[1:-1][(abs(np.diff(self.inputs)) > least[:, None]).any(axis=0)]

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
        states, inputs = self._sample(k, share)
        return (states, inputs) if given.ndim else (states[:, 0], inputs[:, 0])

    def _sample(self, k: Indices, share: Array) -> tuple[Array, Array]:
        return self._within(k, share), self.inputs[:, k]

    def _within(self, k: Indices, share: Array) -> Array:
        if self._problem is None:
            starts = stacked([part.states[:, :-1] for part in self.phases])
            values = [starts[:, k], *self._inner[:, : len(starts), k], self.states[:, k + 1]]
            return polynomial((0.0, *KEPT_SHARES, 1.0), values, share)
        states, node = np.full((len(self.states), len(k)), np.nan), 0
        for phase, leg in zip(self._problem.phases[self._first :], self._path(), strict=False):
            if (inside := (node <= k) & (k < node + len(leg.steps))).any():
                where = self.time[node:], k[inside] - node, share[inside]
                size = phase.own_plant.n_states
                states[:size, inside] = states_within(phase, leg, *where)[:size]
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
        return self._checked(count, tolerance)

    def _checked(self, samples: int, tolerance: float | None) -> PlanCheck:
        return check_plan(self._parts(), samples, tolerance)

    def _labels(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if self._problem is None:
            return self._names[0][: len(self.states)], self._names[1][: len(self.inputs)]
        plants = [phase.own_plant for phase in self._phases()]
        states, inputs = zip(*((p.state_names, p.input_names) for p in plants), strict=True)
        return max(states, key=len), max(inputs, key=len)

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
        arrays = copy.copy(self)._arrays()
        is_first_format = arrays.get("sizes") is None and "kinds" not in arrays
        storage.write(path, "plan", arrays, 1 if is_first_format else 2)

    def _arrays(self) -> dict[str, Any]:
        k = np.arange(self.N)
        states, inputs = self._labels()
        arrays = {name: getattr(self, name) for name in ("time", "states", "inputs", "params")}
        arrays |= {"tf": self.tf, "cost": self.cost, "state_names": states, "input_names": inputs}
        arrays["inner_states"] = [self._within(k, np.full(self.N, share)) for share in KEPT_SHARES]
        arrays |= {"counts": self._counts, "ends": self._ends.points, "search": self.search}
        arrays["sizes"] = self._sizes() if len(set(self._sizes())) > 1 else None
        arrays |= self._rows_to_save()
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

    def plot_costates(self, ax: Any = None) -> Any:
        """Draw the costates over time, and return the axes."""
        ax = stacked_axes([4]) if ax is None else ax
        for name, row in zip(self._labels()[0], self.costates, strict=True):
            ax.plot(self.time, row, label=plain(name))
        ax.set(xlabel="time", ylabel="costates")
        add_legend(ax)
        return ax

    def _on_a_grid(self) -> Plan:
        """Return itself, or the plan with constant inputs that it was refined from."""
        return self


def stacked(blocks: list[Array]) -> Array:
    """Put blocks side by side, with NaN below those that have fewer rows."""
    size = max(map(len, blocks))
    fill = [np.full((size - len(block), block.shape[1]), np.nan) for block in blocks]
    return np.hstack([np.vstack(pair) for pair in zip(blocks, fill, strict=True)])


def joined(blocks: list[Array]) -> Array:
    """Join the phases' values at their nodes. Where two meet, the earlier one's stand."""
    return stacked([blocks[0], *(block[:, 1:] for block in blocks[1:])])


def is_copy(own: Term, term: Any) -> bool:
    """Tell whether one of a plan's terms stands for the handle that a user holds."""
    return isinstance(term, Term) and (own.identity, own.terminal) == (term.identity, term.terminal)


def result_of(plan: Plan) -> Result:
    """Return the result that a plan shows. Its `problem` is None if the plan is from a file."""
    plan = plan._on_a_grid()
    problem: Any = plan._problem
    shape = plan._first, plan._layouts, plan._counts
    return Result(problem, *shape, plan._scales, plan._ends, plan.solution)
