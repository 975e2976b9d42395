"""The vertices and edges of one phase in a horizon's graph.

Stages are stored so that the last one never moves. A shorter leg switches its first stages off,
so the rest of the old solution, with its multipliers, already lies where the next solve looks
for its start.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import EdgeArray, Graph, Numbering, Vertex, VertexArray, equality
from ...hypergraph.arguments import Array
from . import grids
from .layout import BOUND_MULTIPLIERS, MULTIPLIERS, VALUES, Layout, Span
from .parameters import Parameter, Signal
from .phase import Phase
from .terms import PREVIOUS_INPUT, Argument, Count, Field, Term, stage
from .trajectory import Trajectory


@equality(linear=True, name="clock")
def _clock(t: float, dt: float, t_next: float) -> float:
    return t_next - t - dt


@equality(linear=True, name="previous input")
def carried(u: Any, u_previous: Any) -> Any:
    """Ties `stage.u_previous` to the input of the interval before."""
    return u_previous - u


class Leg:
    """A phase's part of a graph, for any N up to `capacity`.

    The functions are first tried at the start of `sample`. `shared` holds the vertices that all
    legs read, and `suffix` tells the names of one leg from those of another.

    Attributes
    ----------
    arrays : dict
        The vertices of x, u, dt and t, by `stage`, and those of each field and signal.
    windows : list
        Each array that follows N, with its length.
    edges : dict
        The edges of each term, and those that tie the grid and the phases together, by key.
    """

    def __init__(
        self,
        graph: Graph,
        phase: Phase,
        terms: dict[str, Term],
        sample: Trajectory,
        capacity: int,
        shared: dict[Any, Vertex],
        suffix: str = "",
    ) -> None:
        self.graph, self.phase, self.terms, self.capacity = graph, phase, terms, capacity
        self._shared, self._suffix = shared, suffix
        self.is_one_of_several = bool(suffix)
        self.is_global = phase.grid == "global"
        self.is_free = grids.is_free(phase.grid, capacity)
        self.arrays: dict[Any, Any] = {}
        self.windows: list[tuple[VertexArray | EdgeArray, int]] = []
        self.edges: dict[str, Any] = {}
        self.series: dict[str, Span] = {}
        self.count: Vertex | None = None
        self.ratios: VertexArray | None = None
        self._add_vertices(sample)

    def _add_array(
        self, key: Any, name: str, row: Any, rows: int, rank: int, *bounds: Any, **options: Any
    ) -> VertexArray:
        values = np.broadcast_to(row, (rows, *np.shape(row)))
        numbering = Numbering("stage", 0, None if self._suffix else rank)
        array = self.graph.add_vertices(
            name + self._suffix, values, *bounds, numbering=numbering, **options
        )
        self.arrays[key] = array
        self.windows.append((array, rows))
        if not options.get("fixed"):
            self.series[name] = self.span(array, BOUND_MULTIPLIERS, 1)
        return array

    def _add_vertices(self, sample: Trajectory) -> None:
        phase, count, plant = self.phase, self.capacity, self.phase.plant
        x, u, dt = sample.states[0], sample.inputs[0], sample.steps[0]
        self._add_array(stage.x, "x", x, count + 1, 0, labels=plant.state_names)
        self._add_array(stage.u, "u", u, count, 1, labels=plant.input_names)
        if self.is_global:
            self.arrays[stage.dt] = self.graph.add_vertex("dt" + self._suffix, dt)
            self.series["dt"] = self.span(self.arrays[stage.dt], BOUND_MULTIPLIERS, None)
        else:
            self._add_array(stage.dt, "dt", dt, count, 2)
        self.arrays[stage.dt].fixed = phase.has_fixed_dt
        read = dict.fromkeys(item for term in self.terms.values() for item in term.arguments)
        for item in read:
            if isinstance(item, Field):
                row, bounds = item.guess(sample)[0], item.bounds(phase)
                self._add_array(item, item.name, row, count, 2, *bounds, labels=item.labels)
            elif isinstance(item, Signal):
                self._add_array(item, item.name, item._example, count + 1, 3, fixed=True)

    def add_time(self, t_start: float, free: bool) -> None:
        """Give each node its time, as a variable if it is `free`."""
        t = self._add_array(stage.t, "t", t_start, self.capacity + 1, 2, fixed=not free)
        if free:
            vertices = t[:-1], self.arrays[stage.dt], t[1:]
            self._follow("clock", self._add_edges(_clock, vertices, 0, 1), 0)

    def add_terms(self) -> None:
        """Add the edges of all terms, and those that shape the grid."""
        for key, term in self.terms.items():
            self._add_term(key, term)
        if PREVIOUS_INPUT in self.arrays and self.capacity > 1:
            vertices = self.arrays[stage.u][:-1], self.arrays[PREVIOUS_INPUT][1:]
            self._follow("previous input", self._add_edges(carried, vertices, 0, 1), 0)
        if not (self.is_global or self.is_free or self.phase.has_fixed_dt) and self.capacity > 1:
            self._link_intervals()

    def _link_intervals(self) -> None:
        dt = self.arrays[stage.dt]
        kind, vertices = grids.equal_intervals, [dt[:-1], dt[1:]]
        if self.phase.grid != "local":
            self.ratios = self._add_array("ratio", "ratio", 1.0, self.capacity - 1, 3, fixed=True)
            kind, vertices = grids.interval_ratio, [*vertices, self.ratios]
        self._follow("links", self._add_edges(kind, vertices, 0, 1), -1)

    def _add_term(self, key: str, term: Term) -> None:
        if term.terminal:
            self.add_single(key, term, [self.vertex(item, -1) for item in term.arguments])
        elif count := self.capacity - term.missing:
            where = slice(term.first, term.first + count)
            vertices = [self.vertex(item, where) for item in term.arguments]
            options = {"name": term.name + self._suffix, "soft": term.soft, "labels": term.labels}
            edges = self._add_edges(term.edge_type, vertices, term.first, term.rank, **options)
            self._follow(key, edges, term.power)

    def _add_edges(self, kind: Any, vertices: Any, first: int, rank: int, **options: Any) -> Any:
        numbering = Numbering("stage", first, None if self._suffix else rank)
        edges = self.graph.add_edges(kind, *vertices, numbering=numbering, **options)
        self.windows.append((edges, len(edges)))
        return edges

    def add_single(self, key: str, term: Term, vertices: list[Any]) -> None:
        """Add one edge, which does not follow N."""
        options: dict[str, Any] = {"name": term.name + self._suffix, "soft": term.soft}
        if self._suffix:
            edge: Any = self.graph.add_edges(term.edge_type, *vertices, **options)
        else:
            edge = self.graph.add_edge(term.edge_type, *vertices, **options)
        self._follow(key, edge, None)

    def vertex(self, item: Argument, where: int | slice) -> Any:
        """Return what a term's argument stands for at one node, or at a run of them."""
        if isinstance(item, Count):
            self.count = self.graph.add_vertex("N" + self._suffix, self.capacity, fixed=True)
            return self.count
        if item is stage.params or item is stage.x_start or isinstance(item, Parameter):
            return self._shared[self.phase.plant if item is stage.params else item]
        if item is stage.x_next or item is stage.u_next:
            assert isinstance(where, slice)
            item, where = stage(item.name[0]), slice(where.start + 1, where.stop + 1)
        array = self.arrays[item]
        if isinstance(item, Field) and isinstance(where, slice):
            # A field belongs to the interval that ends at a node, if the term skips the start.
            where = slice(where.stop - where.start)
        return array[where] if isinstance(array, VertexArray) else array

    def _follow(self, key: str, edges: Any, power: int | None) -> None:
        """Make the multipliers and slacks of edges part of the warm start."""
        self.edges[key] = edges
        if edges.span.stop > edges.span.start:
            self.series[key] = self.span(edges, MULTIPLIERS, power)
        if edges.slack is not None:
            power = None if power is None else 0
            self.series[f"{key} slack"] = self.span(edges.slack, VALUES, power)
            self.series[f"{key} price"] = self.span(edges.slack, BOUND_MULTIPLIERS, power)

    def span(self, item: Any, flat: int, power: int | None = 0) -> Span:
        """Return where an array lies. With no `power`, it is one row whatever N is."""
        start, stop = item.span.start, item.span.stop
        if power is None or not isinstance(item, VertexArray | EdgeArray):
            return Span(flat, stop, stop - start, None, None)
        return Span(flat, stop, (stop - start) // len(item), len(item) - self.capacity, power)

    def rows(self, attribute: str, key: Any) -> Array:
        """Return a live view of an attribute, with a row per vertex."""
        item = self.arrays[key]
        count = len(item) if isinstance(item, VertexArray) else 1
        return self.graph.live(attribute)[item.span].reshape(count, -1)

    def layout(self) -> Layout:
        """Return the table of spans."""
        x, u, dt = (self.span(self.arrays[key], VALUES) for key in (stage.x, stage.u, stage.dt))
        fields = {
            key.name: self.span(array, VALUES)
            for key, array in self.arrays.items()
            if isinstance(key, Field)
        }
        vertices = self._shared | self.arrays
        data = {
            f"{key} {position}": self.span(vertices[item], VALUES)
            for key, term in self.terms.items()
            for position, item in enumerate(term.arguments)
            if isinstance(item, Parameter | Signal)
        }
        if self.phase.plant in vertices:
            data["params"] = self.span(vertices[self.phase.plant], VALUES)
        return Layout(x, u, dt, self.series, fields, data)
