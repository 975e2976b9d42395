"""The hypergraph of an optimal control problem, reshaped in place when N changes.

Stages are stored so that the last one never moves. A shorter horizon switches the first stages
off, so the rest of the old solution, with its multipliers, already lies where the next solve
looks for its start.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import EdgeArray, Graph, Numbering, VertexArray
from ...hypergraph.arguments import Array
from ...solvers import Solution, Start
from ..planning.scales import Scales
from . import grids
from .model import Bounds, Model
from .terms import Parameter, Term, stage
from .trajectory import Series, Trajectory

_VALUES, _MULTIPLIERS, _BOUND_MULTIPLIERS = range(3)


class Track(NamedTuple):
    """Where an array's rows lie in one of a solution's three flat arrays.

    It has `N + surplus` rows that end at `stop`, or one if `surplus` is None.
    """

    flat: int
    stop: int
    width: int
    surplus: int | None
    power: int | None

    def rows(self, flats: Any, N: int) -> Array:
        """Return a view of the rows."""
        count = 1 if self.surplus is None else N + self.surplus
        return flats[self.flat][self.stop - count * self.width : self.stop].reshape(
            count, self.width
        )


class Layout(NamedTuple):
    """How to read a solution of a horizon, without the horizon itself."""

    x: Track
    u: Track
    dt: Track
    others: dict[Any, Track]

    def read(self, solution: Solution, N: int, series: bool = True) -> Trajectory:
        """Return the trajectory in a solution, as views of it."""
        flats = (solution.values, solution.multipliers, solution.bound_multipliers)
        steps = self.dt.rows(flats, N)[:, 0]
        found = None
        if series and solution.status in ("converged", "time_limit"):
            found = {key: Series(t.rows(flats, N), t.power) for key, t in self.others.items()}
        steps = steps if len(steps) == N else steps.repeat(N)
        return Trajectory(steps, self.x.rows(flats, N), self.u.rows(flats, N), found)


class Horizon:
    """A model's graph, for any N up to `capacity`.

    The functions are first tried at the start of `sample`, which also gives the first N.
    """

    def __init__(self, model: Model, sample: Trajectory, capacity: int | None = None) -> None:
        self.model, self.graph = model, Graph()
        self.N = self.capacity = capacity or len(sample.steps)
        self._global, self._free = model.grid == "global", grids.is_free(model.grid, self.capacity)
        self._windows: list[tuple[VertexArray | EdgeArray, int]] = []
        self._tracks: dict[Any, Track] = {}
        self._add_vertices(sample)
        self._add_edges()
        x, u, dt = (self._track(item, _VALUES, None) for item in (self.x, self.u, self.dt))
        self.layout = Layout(x, u, dt, self._tracks)
        self._values, self._scales = self.graph.values, self.graph.live("scale")
        self._fixed_x = self._rows("fixed", self.x)
        self._x, self._u, self._dt = (
            self._rows("value", item) for item in (self.x, self.u, self.dt)
        )
        self._limits = [
            [self._rows(side, item) for side in ("lower", "upper")] for item in (self.u, self.dt)
        ]
        self.scales = Scales(np.zeros(model.plant.n_states), np.zeros(model.plant.n_inputs), 0.0)
        self.least_inputs: Array | None = None  # a floor for the scales of unbounded inputs
        self._scale_rows = [self._rows("scale", item) for item in (self.x, self.u, self.dt)]
        self._fixed_end: list[bool] = []
        self._posed = b""
        self._first_input: Bounds | None = None
        self._switch_head(True)
        self.resize(len(sample.steps))

    def _rows(self, attribute: str, item: Any) -> Any:
        count = len(item) if isinstance(item, VertexArray) else 1
        return self.graph.live(attribute)[item.span].reshape(count, -1)

    def _track(self, item: Any, flat: int, power: int | None) -> Track:
        span = item.span
        if not isinstance(item, VertexArray | EdgeArray):
            return Track(flat, span.stop, span.stop - span.start, None, None)
        width = (span.stop - span.start) // len(item)
        return Track(flat, span.stop, width, len(item) - self.capacity, power)

    def _follow(self, key: Any, item: Any, power: int | None) -> Any:
        """Make an array follow N, and its multipliers part of the warm start."""
        if isinstance(item, VertexArray | EdgeArray):
            self._windows.append((item, len(item)))
        if item.span.stop > item.span.start and key is not None:
            flat = _BOUND_MULTIPLIERS if hasattr(item, "value") else _MULTIPLIERS
            self._tracks[key] = self._track(item, flat, power)
        slack = getattr(item, "slack", None)
        if slack is not None:
            self._tracks[key, "slack"] = self._track(slack, _VALUES, 0)
            self._tracks[key, "price"] = self._track(slack, _BOUND_MULTIPLIERS, 0)
        return item

    def _add_vertices(self, sample: Trajectory) -> None:
        model, graph, count, plant = self.model, self.graph, self.capacity, self.model.plant

        def array(name: str, row: Any, rows: int, bounds: Any, labels: Any, rank: int) -> Any:
            values = np.broadcast_to(row, (rows, *np.shape(row)))
            numbering = Numbering("stage", 0, rank)
            made = graph.add_vertices(name, values, *bounds, labels=labels, numbering=numbering)
            return self._follow(name, made, 1)

        self.x = array("x", sample.states[0], count + 1, model.x_bounds, plant.state_names, 0)
        self.u = array("u", sample.inputs[0], count, model.u_bounds, plant.input_names, 1)
        if self._global:
            self.dt = self._follow(
                "dt", graph.add_vertex("dt", sample.steps[0], *model.dt_bounds), None
            )
        else:
            bounds = model.dt_bounds if self._free else (None, None)
            self.dt = array("dt", sample.steps[0], count, bounds, None, 2)
        self._plant_params = [graph.add_vertex("params", p, fixed=True) for p in model.params]
        self._parameters = {
            p: graph.add_vertex(p.name, p.value, fixed=True) for p in model.parameters
        }

    def _add_edges(self) -> None:
        model, graph = self.model, self.graph
        edges = graph.add_edges(
            model.dynamics_edge,
            self.x[:-1],
            self.u,
            self.dt,
            self.x[1:],
            *self._plant_params,
            labels=model.plant.state_names,
            numbering=Numbering("stage", 0, 0),
        )
        self._follow("dynamics", edges, 0)
        self._count: int | None = None
        self._ratios: VertexArray | None = None
        squared = model.time_cost == "squared"
        if model.time_cost and self._global:
            count = graph.add_vertex("N", self.capacity, fixed=True)
            self._count = count.span.start
            graph.add_edge(
                grids.total_time_squared if squared else grids.total_time, self.dt, count
            )
        elif model.time_cost:
            kind = grids.interval_time_squared if squared else grids.interval_time
            self._follow(
                None, graph.add_edges(kind, self.dt, numbering=Numbering("stage", 0, 2)), 0
            )
        if not self._global and not self._free and self.capacity > 1:
            self._link_intervals()
        if model.rate_limit:
            self._add_term("rate", *model.rate_limit, power=0)
        for index, term in enumerate(model.terms):
            self._add_term((index, term.name), term, None, power=1)

    def _link_intervals(self) -> None:
        numbering, ends = Numbering("stage", 0, 1), [self.dt[:-1], self.dt[1:]]
        if self.model.grid != "local":
            ones = np.ones(self.capacity - 1)
            self._ratios = self.graph.add_vertices(
                "ratio", ones, fixed=True, numbering=Numbering("stage", 0, 3)
            )
            ends.append(self._follow(None, self._ratios, 0))
        kind = grids.equal_intervals if self._ratios is None else grids.interval_ratio
        self._follow("links", self.graph.add_edges(kind, *ends, numbering=numbering), -1)

    def _add_term(self, key: Any, term: Term, labels: list[str] | None, power: int) -> None:
        count = self.capacity - term.missing

        def vertex(item: stage | Parameter) -> Any:
            if isinstance(item, Parameter):
                return self._parameters[item]
            array = getattr(self, item.name.removesuffix("_next"))
            first = term.first + item.name.endswith("_next")
            if not isinstance(array, VertexArray):
                return array
            return array[-1] if term.terminal else array[first : first + count]

        vertices = [vertex(item) for item in term.arguments]
        if term.terminal:
            edge = self.graph.add_edge(term.edge_type, *vertices, name=term.name, soft=term.soft)
            self._follow(key, edge, None)
        elif count:
            numbering = Numbering("stage", term.first, 3)
            edges = self.graph.add_edges(
                term.edge_type,
                *vertices,
                name=term.name,
                soft=term.soft,
                labels=labels,
                numbering=numbering,
            )
            self._follow(key, edges, power)

    def _switch_head(self, on: bool) -> None:
        """Give the first stage what sets it apart from the others, or take that away."""
        first = self.capacity - self.N
        self._fixed_x[first] = on
        if not self._global and not self._free:
            lower, upper = self._limits[1]
            lower[first], upper[first] = self.model.dt_bounds if on else (-np.inf, np.inf)
        if self._first_input is not None:
            lower, upper = self._limits[0]
            lower[first], upper[first] = self._first_input if on else self.model.u_bounds

    def resize(self, N: int) -> None:
        """Reshape the graph to N intervals. The stages that stay keep their data."""
        if N != self.N:
            self._switch_head(False)
            self.N, first = N, self.capacity - N
            for array, stop in self._windows:
                array.window = (first, stop)
            self._switch_head(True)
        if self._count is not None:
            self._values[self._count] = N
        if self._ratios is not None:
            parts = grids.shares(self.model.grid, N)
            self._values[self._ratios.span][self.capacity - N :] = parts[1:] / parts[:-1]

    def limit_first_input(self, bounds: Bounds) -> None:
        """Give the first input bounds of its own, whichever stage is first."""
        self._first_input = bounds
        self._switch_head(True)
        self.graph.switched()

    def pose(self, start: Array, target: Array) -> None:
        """Set the two ends, where NaN leaves a component free, and the parameters."""
        self._x[self.capacity - self.N] = start
        if target.tobytes() != self._posed:
            self._posed, fixed = target.tobytes(), [value == value for value in target.tolist()]
            self._x[-1] = target if all(fixed) else np.where(fixed, target, self._x[-1])
            if fixed != self._fixed_end:
                self._fixed_end = self._fixed_x[-1] = fixed
                self.graph.switched()
        for vertex in self._plant_params:
            self._values[vertex.span] = self.model.plant.params
        for parameter, vertex in self._parameters.items():
            self._values[vertex.span] = parameter.value

    def set_scales(self, scales: Scales) -> None:
        """Set the size of a typical change of each state, each input and dt."""
        x, u, step = self._scale_rows
        x[:], u[:], step[:] = self.scales = scales

    def set_shortest(self, dt: float) -> None:
        """Set the lower bound of the first interval, below the upper one, until N changes."""
        if not self._free:
            self._limits[1][0][0 if self._global else self.capacity - self.N] = dt

    def set_longest(self, dt: float) -> None:
        """Set the upper bound of the first interval, above the lower one, until N changes."""
        if not self._free:
            self._limits[1][1][0 if self._global else self.capacity - self.N] = dt

    def set_slack_scale(self, scale: float) -> None:
        """Set the size of a typical violation, for all soft terms."""
        for track in self._tracks.values():
            if track.flat == _VALUES:
                track.rows((self._scales,), self.capacity)[:] = scale

    def load(self, guess: Trajectory, start: Array, target: Array) -> Start:
        """Take N and the values from a guess, pose the problem, and return the solver's start."""
        N = len(guess.steps)
        self.resize(N)
        first = self.capacity - N
        self._x[first:], self._u[first:], self._posed = guess.states, guess.inputs, b""
        if self._global:
            self._dt[0] = guess.steps[0]
        else:
            self._dt[first:, 0] = guess.steps
        self.pose(start, target)
        if guess.series is None:
            return Start(self._values)
        components, rows = self.graph.births
        flats = Start(self._values.copy(), np.zeros(len(rows)), np.zeros(len(components)))
        for key, track in self._tracks.items():
            into = track.rows(flats, N)
            if key in guess.series and guess.series[key].rows.shape == into.shape:
                into[:] = guess.series[key].rows
        return flats
