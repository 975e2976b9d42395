"""The graph of a fit: a state at each time, with steps of Radau's rule between them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import EdgeType, Function, Graph, equality
from ...hypergraph.arguments import Array
from ...plants import Plant
from ...plants.plant import function_of
from ..continuous.mesh import basis, radau, state_nodes
from .experiment import Record

_POINTS, _FINER = 4, 6


class Path(NamedTuple):
    """The steps of one experiment: their ends, and the states at the ends and the inner points."""

    time: Array
    states: Array


class Shooting:
    """A plant's steps, for any number of experiments. A discrete one has no inner points."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self.points = plant, _POINTS if plant.dt is None else 1
        f, timed, m, points = function_of(plant), plant.time_varying, plant.n_inputs, self.points
        rule, shares, count = (
            np.array(radau(_POINTS).rows),
            state_nodes(_POINTS),
            3 + (plant.params is not None),
        )

        # `data` holds the step's start, its length and the input.
        def rates(x: Any, data: Any, p: Any, share: Any) -> Any:
            return f(*(data[0] + share * data[1], x, data[2 : 2 + m], p)[1 - timed : count])

        def radau_step(data: Any, p: Any, *x: Any) -> Any:
            slopes = np.array([rates(x[j], data, p, shares[j]) for j in range(1, points + 1)])
            return np.array(x[1:]) - x[0] - data[1] * (rule @ slopes)

        def discrete_step(data: Any, p: Any, x: Any, x_next: Any) -> Any:
            return x_next - rates(x, data, p, 0.0)

        step = Function(radau_step if plant.dt is None else discrete_step, freeze=True, name=f.name)
        self._step = equality(step, name="dynamics")
        self._rates = Function(lambda x, data, p: rates(x, data, p, 0.0), freeze=True, name=f.name)

    def first_path(self, record: Record, states: Array) -> Path:
        """Return the fewest steps, through a guess of the state at each of the record's times."""
        time, dt = np.unique(record.time), self._plant.dt
        if dt is not None:
            time = np.linspace(time[0], time[-1], round((time[-1] - time[0]) / dt) + 1)
        nodes = self.node_times(time)
        return Path(time, np.transpose([np.interp(nodes, record.time, row) for row in states.T]))

    def node_times(self, time: Array) -> Array:
        """Return the time of each state of a path."""
        shares = state_nodes(_POINTS)[1:][-self.points :]
        return np.append(time[0], time[:-1, None] + np.diff(time)[:, None] * shares)

    def measured_nodes(self, record: Record, path: Path) -> Any:
        """Return the index of the state at each of the record's times."""
        return self.points * np.searchsorted(path.time, record.time - 1e-5 * (self._plant.dt or 0))

    def _data(self, record: Record, time: Array) -> Array:
        held = np.searchsorted(record.time, (time[:-1] + time[1:]) / 2) - 1
        return np.column_stack([time[:-1], np.diff(time), record.inputs[held]])

    def add(
        self,
        graph: Graph,
        record: Record,
        path: Path,
        params: Any,
        misfit: EdgeType,
        weights: Array,
    ) -> Any:
        """Add an experiment, and return its states."""
        fixed = np.zeros(path.states.shape, dtype=bool)
        fixed[0], states = ~np.isnan(record.start), path.states.copy()
        states[0] = np.where(fixed[0], record.start, states[0])
        x = graph.add_vertices(
            f"x of {record.name}", states, fixed=fixed, labels=self._plant.state_names
        )
        data = graph.add_vertices("steps", self._data(record, path.time), fixed=True)
        first = self.points * np.arange(len(data))
        graph.add_edges(self._step, data, params, *[x[first + j] for j in range(self.points + 1)])
        rows = np.nan_to_num(record.outputs), weights * ~np.isnan(record.outputs), record.inputs
        measured = graph.add_vertices("measured", np.hstack(rows), fixed=True)
        graph.add_edges(misfit, x[self.measured_nodes(record, path)], measured, params)
        return x

    def _within(self, path: Path, shares: Any) -> Array:
        """Return the states by step, share and component."""
        first = self.points * np.arange(len(path.time) - 1)
        return (
            basis(_POINTS + 1, shares, True) @ path.states[first[:, None] + np.arange(_POINTS + 1)]
        )

    def errors(self, record: Record, path: Path, params: Array) -> Array:
        """Return how far each step's states are from the integral of their rates, at most."""
        if self._plant.dt is not None:
            return np.zeros_like(path.states[1:])
        shares, data = state_nodes(_FINER)[1:], self._data(record, path.time)
        x, moved = self._within(path, shares), np.repeat(data, _FINER, axis=0)
        moved[:, 0] += moved[:, 1] * np.tile(shares, len(data))
        rates = self._rates.map(x.reshape(len(moved), -1).T, moved.T, params).T.reshape(x.shape)
        change = data[:, 1, None, None] * (np.array(radau(_FINER).rows) @ rates)
        return abs(path.states[: -1 : self.points, None] + change - x).max(axis=1)

    def halved(self, path: Path, which: Any) -> Path:
        """Split some steps in two."""
        shares = state_nodes(_POINTS)[1:]
        whole, halves = (self._within(path, s) for s in (shares, np.append(shares, 1 + shares) / 2))
        states = [b if split else a for a, b, split in zip(whole, halves, which, strict=True)]
        middles = (path.time[:-1] + path.time[1:])[which] / 2
        return Path(np.union1d(path.time, middles), np.vstack([path.states[:1], *states]))
