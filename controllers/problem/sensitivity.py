"""Derivatives of a plan, on a graph of its own that is posed as the plan's was."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Indices
from ...hypergraph.freed import pinned
from ...solvers import SensitivityWarning
from ...solvers.optimum import Optimum, Point
from ...solvers.sensitivity import check_size, doubts
from .horizon import Horizon
from .parameters import Parameter, Signal
from .problem import Problem
from .result import Result


class PlanSensitivity(NamedTuple):
    """The derivatives of a plan. Each has the shape of the plan's own, and one more axis."""

    states: Array
    inputs: Array
    tf: Array
    cost: Array


class Derivatives:
    """The factorised conditions of optimality at a result, for changes of some of its data."""

    def __init__(self, result: Result, by: list[Any]) -> None:
        if not result.converged:
            raise ModelError(f"only an optimum has derivatives, but the plan is {result.status}")
        self._result, path = result, result.path()
        key = result.first, result.counts, result.ends.key()
        graphs = result.problem.graphs
        if key not in graphs:
            if len(graphs) > 8:
                graphs.clear()
            graphs[key] = Horizon(Problem(result.phases, result.counts), path, result.ends)
        horizon = self._horizon = graphs[key]
        with horizon.graph.lock:
            horizon.set_scales(result.scales)
            start: Any = horizon.load(path, result.ends)
            # The parameters may have moved on since.
            for old, new, N in zip(result.layouts, horizon.layouts, result.counts, strict=True):
                for name in old.data.keys() & new.data.keys():
                    rows = old.data[name].rows((result.solution.values,), N)
                    new.data[name].rows(start, N)[:] = rows
            self._index = (np.arange(len(start.values)),)
            self.groups = [self._positions(item) for item in by]
            self._asked = np.concatenate(self.groups)
            self._is_fixed = pinned(horizon.graph)[self._asked]
            self._fixed = self._asked[self._is_fixed]
            check_size(len(start.values), len(self._asked), "the sensitivity")
            self._optimum = Optimum(horizon.graph, Point(*start[:3]), self._fixed)

    def _rows(self, name: str) -> list[Indices]:
        pairs = zip(self._horizon.layouts, self._result.counts, strict=True)
        return [getattr(layout, name).rows(self._index, N) for layout, N in pairs]

    def _positions(self, by: Any) -> Indices:
        phases, shared = self._result.phases, self._horizon.shared
        if isinstance(by, str) and by in ("x_start", "x_target"):
            end = 0 if by == "x_start" else -1
            return self._rows("x")[end][end][: phases[end].own_plant.n_states]
        key = phases[0].plant if isinstance(by, str) and by == "params" else by
        if isinstance(by, Signal) or not isinstance(by, str | Parameter) or key not in shared:
            raise ModelError(
                'by must be "x_start", "x_target", "params" of a plant that has some, or a '
                f"Parameter that an edge reads, not {by!r}"
            )
        return self._index[0][shared[key].span]

    def _nodes(self) -> Indices:
        first, *later = self._rows("x")
        return np.vstack([first, *(rows[1:] for rows in later)]).T

    def _inputs(self) -> Indices:
        """Return the positions of the inputs, with -1 where a phase has fewer."""
        blocks = self._rows("u")
        size = max(block.shape[1] for block in blocks)
        widths = [((0, 0), (0, size - block.shape[1])) for block in blocks]
        return np.vstack(
            [np.pad(*p, constant_values=-1) for p in zip(blocks, widths, strict=True)]
        ).T

    def _spread(self, slopes: Array) -> Array:
        """Give a column to each component. A free one has no effect; one that is implied, NaN."""
        found = np.zeros((*slopes.shape[:-1], len(self._asked)))
        found[..., self._is_fixed] = slopes
        slack = self._result.ends.slack
        if slack and slack[-1] is not None:
            found[..., np.isin(self._asked, self._rows("x")[-1][-1][slack[-1] > 0])] = np.nan
        return found

    def forward(self) -> PlanSensitivity:
        """Return all derivatives, and warn of those that are doubtful."""
        slopes, nodes, inputs = self._optimum.slopes(), self._nodes(), self._inputs()
        if message := doubts(self._horizon.graph, slopes, self._fixed, np.append(nodes, inputs)):
            warnings.warn(message, SensitivityWarning, stacklevel=3)
        values = self._spread(slopes.values)
        values = np.vstack([values, np.full(values.shape[1], np.nan)])
        steps = zip(self._rows("dt"), self._result.counts, strict=True)
        tf = np.sum([N * values[rows[:, 0]].mean(axis=0) for rows, N in steps], axis=0)
        cost = tf if self._result.phases[0].squared_time else self._spread(slopes.cost)
        return PlanSensitivity(values[nodes], values[inputs], tf, cost)

    def backward(self, states: Array, inputs: Array) -> Array:
        """Return the slopes of a weighted sum of the states and inputs, from one adjoint solve."""
        weights = np.zeros(len(self._index[0]) + 1)
        weights[self._nodes()], weights[self._inputs()] = states, inputs
        return self._spread(self._optimum.pull_back(weights[:-1]))
