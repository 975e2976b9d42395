"""The nonlinear program of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, Graph, ModelError, cost, equality, inequality
from ...hypergraph.arguments import Array
from ...solvers import Solution
from ..problem.algebraic import around
from ..problem.horizon import free_params, jump_term
from ..problem.parameters import Parameter
from ..problem.phase import Phase
from ..problem.result import Result
from ..problem.terms import Term, stage
from ..problem.trajectory import Scales
from ..problem.transcription import terms_of
from .mesh import Interval, Mesh, arcs_of, basis, radau, state_nodes

_READABLE = (stage.x, stage.u, stage.t, stage.params, stage.x_start)
_SAME = equality(lambda before, after: after - before, linear=True, name="continuity")
_LASTS = equality(lambda begin, end, time: end - begin - time, linear=True, name="duration")
_AT_LEAST = inequality(lambda begin, end, time: time - end + begin, linear=True, name="duration")
_AT_MOST = inequality(lambda begin, end, time: end - begin - time, linear=True, name="duration")
_TIME = cost(lambda begin, end, weight: weight * (end - begin), name="time")


def own_terms(phase: Phase) -> list[Term]:
    """Return the user's terms, or refuse what has no meaning in continuous time."""
    if phase.plant.dt is not None:
        raise ModelError(f'method="hp" needs continuous time, but {phase.plant.name!r} is discrete')
    built_in = ("dynamics", "time", "running cost")
    terms = [term for key, term in terms_of(phase, True).items() if key not in built_in]
    for term in terms:
        is_readable = all(item in _READABLE or type(item) is Parameter for item in term.arguments)
        if not is_readable or not (term.terminal or term.is_hard):
            raise ModelError(
                f'method="hp" cannot take {term.name}, which is tied to the grid. It takes '
                "terminal edges, running_cost, and hard constraints on x, z, u and t."
            )
    return terms


def _interval_types(phase: Phase, kind: tuple[int, int]) -> list[EdgeType]:
    """Return an interval's defects and running cost. They read its nodes, times and params."""
    (points, count), f, timed = kind, phase.dynamics, phase.plant.time_varying
    rule, shares = np.array(radau(points).rows), state_nodes(points)[1:]
    weights = basis(count, shares)
    running, reads_time, reads_params = phase.running_cost or (None, False, False)

    def stages(given: Any) -> Any:
        begin, end, place, *params = given[points + 1 + count :]
        inputs = weights @ np.array(given[points + 1 : points + 1 + count])
        times = begin + (end - begin) * (place[0] + place[1] * shares)
        return (end - begin) * place[1], list(zip(times, given[1:], inputs, strict=False)), params

    def defects(*given: Any) -> Any:
        h, nodes, params = stages(given)
        rates = np.array([h * f(*node[1 - timed :], *params) for node in nodes])
        return np.array(given[1 : points + 1]) - given[0] - rule @ rates

    def integral(*given: Any) -> Any:
        h, nodes, params = stages(given)
        rates = [running(*node[1 - reads_time :], *params[:reads_params]) for node in nodes]  # type: ignore[misc]
        return h * (rule[-1] @ np.array(rates))

    types = [equality(Function(defects, freeze=True), name="dynamics")]
    return types + ([cost(Function(integral, freeze=True), name="running cost")] if running else [])


def _point_type(term: Term, count: int) -> EdgeType:
    """Return a term on (x, begin, end, share and weights, the input's nodes, what is shared)."""
    function, own = term.edge_type.function, (stage.x, stage.t, stage.u)
    places = tuple(own.index(item) if item in own else None for item in term.arguments)

    def at_a_point(x: Any, begin: Any, end: Any, where: Any, *rest: Any) -> Any:
        u = where[1:] @ np.array(rest[:count]) if count else None
        values, shared = (x, begin + (end - begin) * where[0], u), list(rest[count:])
        return function(*[shared.pop(0) if k is None else values[k] for k in places])

    return around(term.edge_type, at_a_point)


class MeshProgram:
    """The graph of a problem on a mesh, whose values are its start."""

    def __init__(self, result: Result, mesh: Mesh, params: list[Array | None]) -> None:
        self.graph, self._result = Graph(), result
        self._shared: dict[Any, Any] = {}
        self._readers: list[Callable[[Solution], list[Interval]]] = []
        self.edges: list[tuple[Term, Any]] = []
        self._time = self.graph.add_vertex("t_start", result.ends.t_start, fixed=True)
        self._state: Any = None
        for number, row in enumerate(zip(result.phases, mesh, params, result.scales, strict=True)):
            self._add_phase(number, *row)

    def read(self, solution: Solution) -> tuple[Mesh, list[Array | None]]:
        """Return the mesh that a solution holds, and the params of each phase."""
        vertices = [self._shared.get(phase.plant) for phase in self._result.phases]
        params = [None if vertex is None else solution[vertex] for vertex in vertices]
        return [read(solution) for read in self._readers], params

    def _data(self, values: Any) -> Any:
        return self.graph.add_vertices("data", np.array(values, dtype=float), fixed=True)

    def _add_times(self, number: int, phase: Phase, arcs: list[list[Interval]]) -> Any:
        """Add the times at which the arcs meet, in their order and within the phase's limits."""
        graph, times = self.graph, [arcs[0][0].begin, *(arc[-1].end for arc in arcs)]
        shortest, longest = phase.durations(self._result.counts[number])
        fixed = np.arange(len(times)) == 0 if self._time.fixed else np.zeros(len(times), bool)
        fixed[-1] = fixed[0] and shortest == longest
        t = graph.add_vertices("t", times, fixed=fixed, scale=times[-1] - times[0])
        if not fixed[0]:
            graph.add_edge(_SAME, self._time, t[0])
        if not fixed.all():
            graph.add_edges(_AT_LEAST, t[:-1], t[1:], self._data([0.0])[0])
        limits = [(_AT_LEAST, shortest), (_AT_MOST, longest)]
        for kind, limit in [(_LASTS, longest)] if shortest == longest else limits:
            if 0 < limit < np.inf and not fixed[-1]:
                graph.add_edge(kind, t[0], t[-1], self._data([limit])[0])
        if phase.time_weight:
            graph.add_edge(_TIME, t[0], t[-1], self._data([phase.time_weight])[0])
        self._time = t[-1]
        return t

    def _add_states(self, number: int, phase: Phase, mesh: list[Interval], scales: Scales) -> Any:
        states = np.vstack([mesh[0].states[:1], *(item.states[1:] for item in mesh)])
        given, ends = np.full(states.shape, np.nan), self._result.ends
        lower, upper = (np.tile(side, (len(states), 1)) for side in phase.x_bounds)
        lower[-1], upper[-1] = phase.end_bounds or phase.x_bounds
        given[0], given[-1] = np.nan if number else ends.start, ends.points[number + 1]
        if ends.slack and (slack := ends.slack[number + 1]) is not None:
            given[-1, slack > 0] = np.nan
        fixed = ~np.isnan(given)
        is_loose = fixed[0] | (number > 0 and phase.reset is None)
        lower[0, is_loose], upper[0, is_loose] = -np.inf, np.inf
        states = np.where(fixed, given, np.clip(states, lower, upper))
        x = self.graph.add_vertices("x", states, lower, upper, fixed, scale=scales.states)
        if number:
            link = _SAME if phase.reset is None else jump_term(phase.reset).edge_type
            self.graph.add_edge(link, self._state, x[0])
        self._shared.setdefault(stage.x_start, x[0])
        self._state = x[-1]
        return x

    def _add_phase(
        self, number: int, phase: Phase, mesh: list[Interval], params: Array | None, scales: Scales
    ) -> None:
        graph, arcs = self.graph, arcs_of(mesh)
        t, x = self._add_times(number, phase, arcs), self._add_states(number, phase, mesh, scales)
        pins = np.vstack([item.pins + 0 * item.inputs for item in mesh])
        inputs = np.clip(np.vstack([item.inputs for item in mesh]), *phase.u_bounds)
        inputs, fixed = np.where(np.isnan(pins), inputs, pins), ~np.isnan(pins)
        u = graph.add_vertices("u", inputs, *phase.u_bounds, fixed, scale=scales.inputs)
        if params is not None and phase.plant not in self._shared:
            self._shared[phase.plant] = graph.add_vertex("params", params, fixed=True)
        if phase.param_bounds is not None:
            free_params(self._shared[phase.plant], phase.param_bounds)
        shared = [] if params is None else [self._shared[phase.plant]]

        arc = np.repeat(np.arange(len(arcs)), list(map(len, arcs)))
        begins, lengths = np.transpose([(item.begin, item.length) for item in mesh])
        places = np.transpose([begins - t.value[arc], lengths] / np.diff(t.value)[arc])
        kinds = np.array([item.kind for item in mesh])
        first_x, first_u = (np.cumsum(kinds, axis=0) - kinds).T
        rows: dict[int, tuple[Any, int]] = {}
        terms = own_terms(phase)
        for kind in dict.fromkeys(item.kind for item in mesh):
            k = np.flatnonzero((kinds == kind).all(axis=1))
            nodes = [x[first_x[k] + j] for j in range(kind[0] + 1)]
            nodes += [u[first_u[k] + j] for j in range(kind[1])]
            nodes += [t[arc[k]], t[arc[k] + 1], self._data(places[k]), *shared]
            types = phase.shared(("hp", kind), partial(_interval_types, phase, kind))
            edges = [graph.add_edges(edge_type, *nodes) for edge_type in types]
            rows |= {int(index): (edges[0], row) for row, index in enumerate(k)}
            for term in terms:
                # The input may jump at an interval's start, but the state is that of the last end.
                j = np.tile(np.arange(stage.u not in term.arguments, kind[0] + 1), len(k))
                at = np.repeat(k, len(j) // len(k))
                if term.terminal:
                    j, at = j[-1:], at[-1:]
                if at[-1] == len(mesh) - 1 or not term.terminal:
                    shares, count = state_nodes(kind[0])[j], kind[1] * (stage.u in term.arguments)
                    where = np.c_[places[at, 0] + places[at, 1] * shares, basis(kind[1], shares)]
                    nodes = [x[first_x[at] + j], t[arc[at]], t[arc[at] + 1], self._data(where)]
                    self._add_term(
                        phase, term, count, nodes + [u[first_u[at] + i] for i in range(count)]
                    )

        def read(solution: Solution) -> list[Interval]:
            times, states, inputs, found = solution[t], solution[x], solution[u], []
            for k, item in enumerate(mesh):
                (points, count), span = item.kind, times[arc[k] + 1] - times[arc[k]]
                begin, rule = times[arc[k]] + span * places[k, 0], np.array(radau(points).rows)
                own = solution.multiplier(rows[k][0])[rows[k][1]].reshape(points, -1)
                costates = -np.vstack([own.sum(axis=0), rule.T @ own / rule[-1][:, None]])
                nodes = states[first_x[k] :][: points + 1], inputs[first_u[k] :][:count]
                found.append(
                    Interval(begin, begin + span * places[k, 1], *nodes, item.pins, costates)
                )
            return found

        self._readers.append(read)

    def _add_term(self, phase: Phase, term: Term, count: int, vertices: list[Any]) -> None:
        for item in term.arguments:
            if isinstance(item, Parameter) and item not in self._shared:
                self._shared[item] = self.graph.add_vertex(item.name, item.value, fixed=True)
            if item not in (stage.x, stage.t, stage.u):
                vertices.append(self._shared[phase.plant if item is stage.params else item])
        key = "hp", term.edge_type, term.arguments, count
        edge_type = phase.shared(key, partial(_point_type, term, count))
        self.edges.append((term, self.graph.add_edges(edge_type, *vertices, soft=term.soft)))
