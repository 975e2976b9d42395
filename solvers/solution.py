"""What a solve starts from, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..hypergraph import Edge, EdgeArray, Graph, ModelError, Vertex, VertexArray
from ..hypergraph.arguments import Array
from ..hypergraph.handles import VertexRun
from ..hypergraph.notebook import html_table
from . import sensitivity
from .optimum import Point
from .sensitivity import positions_of

ADVICE = {
    "converged": "the point is feasible and satisfies the conditions for a local optimum",
    "infeasible": "no feasible point was found",
    "unbounded": "the cost falls without limit; a bound or a constraint may be missing",
    "iteration_limit": "the iteration limit was reached; raise max_iterations or start closer",
    "time_limit": "the time limit was reached",
    "invalid_number": "a function failed",
    "stalled": "no further progress was possible; a function may be non-smooth, noisy or badly "
    "scaled, or an edge's own Jacobian may be wrong",
    "inaccurate": "the solver stopped at a point that failed the check of feasibility and "
    "optimality; a function may be non-smooth or noisy, or an edge's own Jacobian may be wrong",
    "unfinished": "the given number of iterations was made; the point is within its bounds but "
    "need not be feasible or optimal",
}


class Start(NamedTuple):
    """A start point as flat arrays, which the `span` of each vertex and edge indexes.

    Attributes
    ----------
    values : ndarray
        Like `Graph.values`. Entries of fixed components are ignored.
    multipliers, bound_multipliers : ndarray, optional
        As in `Solution`. With `multipliers`, the solver makes a warm start.
    """

    values: Array
    multipliers: Array | None = None
    bound_multipliers: Array | None = None


@dataclass(frozen=True)
class Conflict:
    """A bound or a constraint that takes part in an infeasibility.

    Attributes
    ----------
    kind : {"lower", "upper", "constraint"}
        What it is.
    name : str
        The name of its vertex or edge, or of their array.
    numbers : tuple of int
        The members concerned, such as stages; empty for a single vertex or edge.
    weight : float
        How much relaxing it would help, relative to the most helpful one of its kind.
    description : str
        All of this in words, such as "upper bound of dt (0.03)".
    """

    kind: str
    name: str
    numbers: tuple[int, ...]
    weight: float
    description: str

    def __str__(self) -> str:
        return self.description


@dataclass(eq=False, repr=False, slots=True)
class Solution:
    """The result of a solve. ``solution[vertex]`` is that vertex's value.

    Attributes
    ----------
    status : str
        "converged", "infeasible", "unbounded", "iteration_limit", "time_limit",
        "invalid_number", "stalled" or "inaccurate".
    solver : str
        Which solver gave this answer.
    cost : float
        The cost at the returned point.
    iterations : int
        The number of iterations of that solver.
    violation : float
        The largest violation of a constraint, in the user's units. Bounds always hold.
    infeasibility, stationarity, complementarity : float
        The residuals of the scaled problem, measured apart from the solver.
    values, multipliers, bound_multipliers : ndarray
        Flat arrays, indexed by the `span` of a vertex or an edge. The Lagrangian is
        ``cost + multipliers @ constraints + bound_multipliers @ values``. Fixed components have
        zeros in `bound_multipliers`; `multiplier` works theirs out.
    total_time, derivative_time : float
        Seconds in all, and on the edges' values and derivatives. Compilation is left out.
    log : numpy.recarray or None
        A record per iteration, if the solver was asked for it.
    diagnosis : tuple of Conflict
        For an infeasible problem, the bounds and constraints in conflict.
    detail : str
        What is known about a failure beyond its status.
    """

    status: str
    solver: str
    cost: float
    iterations: int
    violation: float
    infeasibility: float
    stationarity: float
    complementarity: float
    values: Array
    multipliers: Array
    bound_multipliers: Array
    total_time: float
    derivative_time: float
    _graph: tuple[int, int]
    log: Any = None
    diagnosis: tuple[Conflict, ...] = ()
    detail: str = ""

    def __repr__(self) -> str:
        return (
            f"Solution({self.status}, solver={self.solver!r}, cost={self.cost:.8g}, "
            f"iterations={self.iterations}, violation={self.violation:.1e})"
        )

    def _repr_html_(self) -> str:
        names = ("solver", "cost", "iterations", "violation", "stationarity", "total_time")
        rows = [("status", self.message), *((name, getattr(self, name)) for name in names)]
        return html_table("Solution", rows)

    @property
    def converged(self) -> bool:
        """Whether the point passed the check of feasibility and local optimality."""
        return self.status == "converged"

    @property
    def solver_time(self) -> float:
        """Seconds spent on everything but values and derivatives."""
        return self.total_time - self.derivative_time

    @property
    def message(self) -> str:
        """The status and its cause, in words."""
        return f"{self.status}: {ADVICE[self.status]}." + (f" {self.detail}" if self.detail else "")

    def __getitem__(self, vertex: Vertex | VertexArray) -> Any:
        self._check(vertex, (Vertex, VertexArray), "vertex")
        return vertex.pick(self.values)

    def multiplier(self, item: Vertex | VertexArray | Edge | EdgeArray) -> Any:
        """Return the multipliers of an edge, or those of a vertex's bounds.

        They are positive at an active inequality or upper bound, and negative at a lower bound.
        That of a fixed component, or of one with equal bounds, is minus the cost's slope by it.
        """
        self._check(item, (Vertex, VertexArray, Edge, EdgeArray), "vertex or edge")
        if isinstance(item, Vertex | VertexArray):
            graph: Any = item.graph
            is_current = graph.revision == self._graph[1]
            positions = positions_of(item)
            return _plain(sensitivity.bound_multipliers(graph, self._point, positions, is_current))
        found = self.multipliers[item.span].copy()
        return found.reshape(len(item), -1) if isinstance(item, EdgeArray) else found

    def sensitivity(
        self,
        vertex: Vertex | VertexArray | VertexRun,
        fixed_vertex: Vertex | VertexArray | VertexRun,
    ) -> Any:
        """Return the derivative of a vertex's optimal value by the value of a fixed one.

        Either may be an array, or a selection such as ``points[2:5]``.

        Returns
        -------
        ndarray of shape ``vertex.shape + fixed_vertex.shape``
            Zero by the components of `fixed_vertex` that are free.

        Warns
        -----
        SensitivityWarning
            If a bound or an inequality is only weakly active, or if a derivative does not exist.
            Then it is NaN.

        Raises
        ------
        ModelError
            If the solve has failed, or more than the values of the graph has changed since.
        """
        graph, of, by = self._locate(vertex, fixed_vertex)
        return _plain(sensitivity.sensitivity(graph, self._point, of, by))

    def covariance(
        self,
        vertex: Vertex | VertexArray | VertexRun,
        other: Vertex | VertexArray | VertexRun | None = None,
    ) -> Any:
        """Return the covariance of a vertex, or that between two, for residuals of unit variance.

        It is that of Gauss-Newton, within the active bounds and constraints. If the noise is
        unknown, multiply by ``cost / (residuals - unknowns)``. The first call factorises a sparse
        matrix, and each component of `other` then takes one substitution.

        Returns
        -------
        ndarray of shape ``vertex.shape + other.shape``
            A component that the edges do not determine has an infinite variance, NaN for its
            covariances, and causes a `SensitivityWarning`.
        """
        graph, first, second = self._locate(vertex, vertex if other is None else other)
        return _plain(sensitivity.covariance(graph, self._point, first, second))

    @property
    def _point(self) -> Point:
        return Point(self.values, self.multipliers, self.bound_multipliers)

    def _locate(self, first: Any, second: Any) -> tuple[Any, Any, Any]:
        """Return the graph of two vertices and their flat positions, if this is its optimum."""
        for item in (first, second):
            handle = item.array if isinstance(item, VertexRun) else item
            self._check(handle, (Vertex, VertexArray), "vertex")
        if not self.converged:
            raise ModelError(f"only an optimum has derivatives, but the solve ended {self.status}")
        if handle.graph.revision != self._graph[1]:
            raise ModelError("vertices or edges were added or removed after this solve")
        return handle.graph, positions_of(first), positions_of(second)

    def _check(self, item: Any, kinds: tuple[type, ...], what: str) -> None:
        if not isinstance(item, kinds):
            raise ModelError(f"a solution is read with a {what}, not with {item!r}")
        handle: Any = item
        if handle.graph.identity != self._graph[0]:
            raise ModelError(f"the {what} {handle.name} belongs to another graph")
        births = handle.graph.births[isinstance(item, Edge | EdgeArray)][handle.span]
        if (births > self._graph[1]).any():
            raise ModelError(f"{handle.name} was added to the graph after this solve")

    def start_for(self, graph: Graph) -> Start:
        """Return this solution as a start for its graph, which may have changed since.

        What was added in the meantime starts at its own value. A failed solve passes on no
        multipliers.
        """
        identity, revision = self._graph
        if graph.identity != identity:
            raise ModelError("start is a solution of another graph")
        arrays = [self.values, self.multipliers, self.bound_multipliers]
        if graph.revision != revision:
            components, rows = graph.births
            fresh = (graph.values.copy(), np.zeros(len(rows)), np.zeros(len(components)))
            for k, births in enumerate((components, rows, components)):
                kept = np.flatnonzero(births[: len(arrays[k])] <= revision)
                fresh[k][kept] = arrays[k][kept]
            arrays = list(fresh)
        return Start(*arrays) if self.converged else Start(arrays[0])


def _plain(array: Array) -> Any:
    return array if array.ndim else float(array)


class SolveError(RuntimeError):
    """A solve did not converge.

    Attributes
    ----------
    solution : Solution
        Where the solver stopped, and why.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return self.solution.message


class _FunctionError(SolveError, ModelError):
    """A user's function failed, which is both a failed solve and a mistake in the model."""


def raise_if_failed(solution: Solution) -> None:
    """Raise the error that suits a solution, unless it has converged."""
    if not solution.converged:
        raise (_FunctionError if solution.status == "invalid_number" else SolveError)(solution)
