"""The hypergraph: adding, removing and finding vertices and edges."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from . import admission
from .arguments import Array, as_array, as_attribute, as_bounds, as_vector
from .edge_types import EdgeType, penalty, quadratic_penalty, softened
from .errors import ModelError
from .guard import guarded, lock_of
from .handles import Edge, EdgeArray, Numbering, Vertex, VertexArray, VertexRun
from .kernels.interrupts import uninterrupted
from .sparsity.view import View
from .storage import Batch, Store

Result = TypeVar("Result")


class Graph(Store):
    """A nonlinear program. Vertices hold its variables and parameters, edges its terms.

    It holds at most 20,000,000 numbers, and one edge reads at most 2,000 free ones. An edge type
    is frozen, with the globals that it reads, when the first edge of that type joins the graph.

    Attributes
    ----------
    identity : int
        Tells this graph, and its copies, from all others.
    workspaces : dict
        Where solvers keep memory for reuse. It holds no results and is not pickled.
    """

    def __init__(self) -> None:
        super().__init__()
        self._frozen: dict[EdgeType, EdgeType] = {}
        # Kept here and not in the handles, or pickle would recurse along every chain of edges.
        self._readers: dict[VertexArray, dict[EdgeArray, None]] = {}
        self.identity = uuid.uuid4().int
        self.workspaces: dict[Any, Any] = {}

    def __repr__(self) -> str:
        return "Graph({} vertices, {} edges)".format(*self._counts())

    def _counts(self) -> list[int]:
        return [
            sum(group.window[1] - group.window[0] for group in self._groups if type(group) is kind)
            for kind in (VertexArray, EdgeArray)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key != "workspaces"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, workspaces={})

    @property
    def lock(self) -> threading.RLock:
        """Held by a solver while it uses the workspaces."""
        return lock_of(self)

    @guarded
    def run_locked(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call a solver's function under the lock, and drop the workspaces if it is cut short."""
        return work(*arguments)

    def _recover(self) -> None:
        self.workspaces.clear()

    def add_vertex(
        self,
        name: str,
        value: Any,
        lower: Any = None,
        upper: Any = None,
        fixed: Any = False,
        *,
        scale: Any = None,
        labels: Sequence[str] | None = None,
    ) -> Vertex:
        """Add a variable or a parameter.

        Parameters
        ----------
        name : str
            What messages and pictures call it.
        value : float or array_like
            The start value. Edges receive a float if this is one, or else a 1-D array.
        lower, upper : float or array_like, optional
            Bounds; None and inf mean none. They do not apply to fixed components.
        fixed : bool or array_like of bool
            Which components keep their value.
        scale : float or array_like, optional
            The size of a typical change. By default it is estimated.
        labels : sequence of str, optional
            Names of the components, for messages.
        """
        admission.check_room(self._components.size, value, name)
        array = as_array(value, f"value of {name}")
        array = as_vector(array, f"value of {name}") if array.ndim else array
        return self._add_vertices(name, array[None], lower, upper, fixed, scale, labels, None)[0]

    def add_vertices(
        self,
        name: str,
        values: Any,
        lower: Any = None,
        upper: Any = None,
        fixed: Any = False,
        *,
        scale: Any = None,
        labels: Sequence[str] | None = None,
        numbering: Numbering | None = None,
    ) -> VertexArray:
        """Add a vertex for each row of `values`, or for each entry if it is 1-D.

        The other arguments are those of `add_vertex` and broadcast against `values`.
        """
        admission.check_room(self._components.size, values, name)
        array = as_array(values, f"values of {name}")
        if array.ndim not in (1, 2):
            raise ModelError(f"values of {name} must have 1 or 2 dimensions, not {array.ndim}")
        numbering = admission.as_numbering(numbering)
        return self._add_vertices(name, array, lower, upper, fixed, scale, labels, numbering)

    def _add_vertices(
        self,
        name: str,
        values: Array,
        lower: Any,
        upper: Any,
        fixed: Any,
        scale: Any,
        labels: Sequence[str] | None,
        numbering: Numbering | None,
    ) -> VertexArray:
        if not isinstance(name, str):
            raise ModelError(f"name must be a string, not {name!r}")
        if not values.size:
            raise ModelError(f"value of {name} is empty")
        shape = values.shape if numbering else values.shape[1:]
        given = {"value": values.reshape(shape), "lower": lower, "upper": upper, "fixed": fixed}
        columns = {
            key: as_attribute(key, item, name, shape)
            for key, item in (given | {"scale": scale}).items()
        }
        as_bounds((columns["lower"], columns["upper"]), name, values.size)
        labels = admission.as_labels(labels, values[0].size, name)
        with uninterrupted():
            self._revision += 1
            group = VertexArray(self, name, values.shape, labels, numbering)
            for key, item in columns.items():
                getattr(self._components, key)[group.span] = item
            self._groups[group], self._readers[group] = None, {}
        return group

    def add_edge(
        self, edge_type: EdgeType, *vertices: Vertex, name: str | None = None, soft: Any = None
    ) -> Edge:
        """Add a term that reads the given vertices.

        Parameters
        ----------
        edge_type : EdgeType
            A function decorated with `cost`, `least_squares`, `equality` or `inequality`.
        *vertices : Vertex
            One for each argument of the function.
        name : str, optional
            Defaults to the name of the type.
        soft : float or (float, float), optional
            Lets an inequality be broken, at this cost per unit of violation. A pair gives the
            prices of the violation and of its square.
        """
        for vertex in vertices:
            if isinstance(vertex, VertexArray | VertexRun):
                raise ModelError("add_edge takes single vertices; use add_edges for arrays of them")
        return self._add_edges(edge_type, vertices, name, soft, None, None)[0]

    def add_edges(
        self,
        edge_type: EdgeType,
        *vertices: Vertex | VertexArray | VertexRun,
        name: str | None = None,
        soft: Any = None,
        labels: Sequence[str] | None = None,
        numbering: Numbering | None = None,
    ) -> EdgeArray:
        """Add many edges of one type, as in ``add_edges(spring, p[:-1], p[1:], stiffness)``.

        Edge k reads member k of each array, slice or selection such as ``p[indices]``; all edges
        share a single vertex. `labels` names the outputs. The other arguments are those of
        `add_edge`.
        """
        return self._add_edges(
            edge_type, vertices, name, soft, labels, admission.as_numbering(numbering)
        )

    def _add_edges(
        self,
        edge_type: EdgeType,
        vertices: Sequence[Any],
        name: str | None,
        soft: Any,
        labels: Sequence[str] | None,
        numbering: Numbering | None,
    ) -> EdgeArray:
        name = admission.edge_name(edge_type, name)
        runs = [admission.as_run(vertex, name) for vertex in vertices]
        for run in runs:
            self._own(run.array)
        count = admission.count_edges(runs, vertices, name)
        components = admission.input_positions(runs, count)
        free = int((~self._components.fixed[components]).sum(axis=1).max())
        self.check_edge_size(free, name)
        where = f"{name} at {numbering.word} {numbering.first}" if numbering else f"edge {name}"
        batch = self._batch(edge_type, runs, where)
        labels = admission.as_labels(labels, batch.routine.outputs, name)
        if soft is not None:
            self.check_edge_size(free + batch.routine.outputs, name)
            with uninterrupted():
                return self._add_soft(batch, vertices, name, soft, count, labels, numbering)
        with uninterrupted():
            self._revision += 1
            group = EdgeArray(self, name, batch, runs, count, labels, numbering)
            members = slice(group._start, group._start + count)
            batch.components[members] = components
            batch.first_row[members] = group._first_row + batch.routine.outputs * np.arange(count)
            batch.users += 1
            for run in runs:
                self._readers[run.array][group] = None
            self._groups[group] = None
        return group

    check_edge_size = staticmethod(admission.check_edge_size)

    def _add_soft(
        self,
        hard: Batch,
        vertices: Sequence[Any],
        name: str,
        soft: Any,
        count: int,
        labels: Sequence[str] | None,
        numbering: Numbering | None,
    ) -> EdgeArray:
        weight = admission.as_weight(soft, hard.edge_type, name)
        weights = np.full((count, *np.shape(weight)), weight)
        zeros = np.zeros((count, hard.routine.outputs))
        slack = self._add_vertices(f"{name} slack", zeros, 0, None, False, None, None, numbering)
        price = self._add_vertices(
            f"{name} weight", weights, None, None, True, None, None, numbering
        )
        hard.soft_type = hard.soft_type or softened(hard.edge_type)
        group = self._add_edges(hard.soft_type, (*vertices, slack), name, None, labels, numbering)
        rule = quadratic_penalty if isinstance(weight, tuple) else penalty
        charge = self._add_edges(rule, (slack, price), f"{name} penalty", None, None, numbering)
        group._companions = [slack, price, charge]
        return group

    def _own(self, group: VertexArray | EdgeArray) -> None:
        if group.graph is not self:
            kind = "vertex" if isinstance(group, VertexArray) else "edge"
            raise ModelError(f"{kind} {group.name} belongs to another graph")
        group._check()

    def _batch(self, edge_type: EdgeType, runs: list[VertexRun], where: str) -> Batch:
        key = (edge_type, *[run.array.shape[1:] for run in runs])
        if key not in self._batches:
            frozen = self._frozen.get(edge_type) or edge_type.frozen()
            samples = admission.sample_points([run.array[run.members[0]] for run in runs])
            routine = admission.specialise(frozen.function, samples, where)
            jacobian = frozen.jacobian and admission.specialise(frozen.jacobian, samples, where)
            self._batches[key] = Batch(frozen, routine, jacobian)
            self._frozen[edge_type] = frozen
        return self._batches[key]

    def remove_edge(self, edge: Edge | EdgeArray) -> None:
        """Remove an edge that `add_edge` returned, or an array that `add_edges` returned."""
        with uninterrupted():
            self._remove_edges(self._whole(edge, Edge, EdgeArray))

    def _remove_edges(self, group: EdgeArray) -> None:
        self._forget(group)
        batch = group._batch
        batch.release(group._start, len(group))
        if group._rows:
            self._rows.release(group._first_row, group._rows)
        for run in group._arguments:
            self._readers[run.array].pop(group, None)
        batch.users -= 1
        if not batch.users:
            self._batches = {key: kept for key, kept in self._batches.items() if kept is not batch}
            used = {key[0] for key in self._batches}
            self._frozen = {key: kept for key, kept in self._frozen.items() if key in used}
        for companion in group._companions[:2]:
            if not companion._removed:
                self._remove_vertices(companion)

    def remove_vertex(self, vertex: Vertex | VertexArray) -> None:
        """Remove a vertex, or an array of them, together with the edges that read it."""
        with uninterrupted():
            self._remove_vertices(self._whole(vertex, Vertex, VertexArray))

    def _remove_vertices(self, group: VertexArray) -> None:
        self._forget(group)
        while self._readers[group]:
            self._remove_edges(next(iter(self._readers[group])))
        del self._readers[group]
        self._components.release(group._start, len(group) * group._width)

    def _whole(self, handle: Any, single: type, several: type) -> Any:
        if not isinstance(handle, single | several):
            raise ModelError(f"expected a {single.__name__} to remove, not {handle!r}")
        group: Any = getattr(handle, "_group", handle)
        self._own(group)
        if group is not handle and group.numbering:
            raise ModelError(f"{group.name} is an array: remove all of it, or narrow its window")
        return group

    def _forget(self, group: VertexArray | EdgeArray) -> None:
        self._revision += 1
        group._removed = True
        del self._groups[group]

    def _members(self, kind: type) -> list[Any]:
        groups: list[Any] = [group for group in self._groups if type(group) is kind]
        members = [group[k] for group in groups for k in range(*group.window)]

        def place(member: Any) -> tuple[float, float]:
            rank = member._group.numbering and member._group.numbering.rank
            return (np.inf, 0.0) if rank is None else (member.number, rank)

        return sorted(members, key=place)

    @property
    def vertices(self) -> list[Vertex]:
        """The vertices of the problem, in the order of the patterns' columns."""
        return self._members(VertexArray)

    @property
    def edges(self) -> list[Edge]:
        """The edges of the problem, in the order of the Jacobian's rows."""
        return self._members(EdgeArray)

    def vertex_at(self, position: int) -> tuple[Vertex, int]:
        """Return the vertex and the component at a position in `values`."""
        group = self._components.owner[position]
        member, component = divmod(int(position) - group._start, group._width)
        return group[member], component

    def edge_at(self, position: int) -> tuple[Edge, int]:
        """Return the edge and the output at a position in a flat array of multipliers."""
        group = self._rows.owner[position]
        member, output = divmod(int(position) - group._first_row, group.shape[1])
        return group[member], output

    def jacobian_pattern(self, exact: bool = False) -> Any:
        """Return the constraints' Jacobian pattern, as a scipy sparse array of ones.

        Columns are the free components in the order of `vertices`, and rows the constraints in
        that of `edges`. Each edge has a dense block, unless `exact` asks for just the entries
        that can be non-zero. Where that cannot be told, a `DenseBlockWarning` says why.
        """
        return View(self, exact).warn(constraints_only=True).jacobian()

    def hessian_pattern(self, exact: bool = False) -> Any:
        """Return the whole, symmetric pattern of the Lagrangian's Hessian.

        Costs and constraints that are declared linear add nothing. See `jacobian_pattern`.
        """
        return View(self, exact).warn().hessian()
