"""Handles on vertices and edges, single or in arrays. The numbers themselves are in the graph."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arguments import Array, as_attribute, as_bounds, as_indices
from .edge_types import EdgeType
from .errors import ModelError
from .kernels.interrupts import uninterrupted
from .storage import Batch, Store, Table


@dataclass(frozen=True)
class Numbering:
    """How the members of an array are counted and sorted.

    Attributes
    ----------
    word : str
        What messages call a member's number, as in "x at stage 3".
    first : int
        The number of the first member in the window.
    rank : float, optional
        In patterns, arrays with a rank are interleaved: by number, then by rank. All else
        follows them, in the order in which it was added.
    """

    word: str = "index"
    first: int = 0
    rank: float | None = None


class _Group:
    """Adjacent members in a table, of which those in a window are switched on."""

    def __init__(self, graph: Store, name: str, count: int, numbering: Numbering | None) -> None:
        self.graph, self.name, self.numbering = graph, name, numbering
        self._count, self._window = count, (0, count)
        self._start, self._width = 0, 1
        self._table: Table
        self._removed = False

    def __len__(self) -> int:
        return self._count

    @property
    def window(self) -> tuple[int, int]:
        """The members ``start <= k < stop`` that are part of the problem.

        Setting it reshapes the graph in place. The others keep their data.
        """
        return self._window

    @window.setter
    def window(self, window: tuple[int, int]) -> None:
        try:
            start, stop = window
            start, stop = operator.index(start), operator.index(stop)
        except (TypeError, ValueError):
            raise ModelError(f"window must be two whole numbers, not {window!r}") from None
        if self._removed or not 0 <= start <= stop <= self._count:
            self._check()
            raise ModelError(f"window of {self.name} must lie in (0, {self._count}), not {window}")
        active, base, width = self._table.active, self._start, self._width
        old_start, old_stop = self._window
        if stop == old_stop and start >= old_start:
            active[base + old_start * width : base + start * width] = False
        else:
            active[base + old_start * width : base + old_stop * width] = False
            active[base + start * width : base + stop * width] = True
        self._window = start, stop
        self.graph._switches += 1

    def _check(self) -> None:
        if self._removed:
            raise ModelError(f"{self.name} has been removed from its graph")

    def _member(self, index: int) -> int:
        if not -self._count <= operator.index(index) < self._count:
            raise IndexError(f"{self.name} has {self._count} members, so none at {index}")
        return int(index) % self._count


class _Member:
    """One vertex or edge. Two handles on the same one are equal."""

    __slots__ = ("_group", "_index")

    def __init__(self, group: Any, index: int) -> None:
        self._group, self._index = group, index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Member) and (self._group, self._index) == (
            other._group,
            other._index,
        )

    def __hash__(self) -> int:
        return hash((id(self._group), self._index))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @property
    def graph(self) -> Any:
        """The `Graph` that it belongs to."""
        return self._group.graph

    @property
    def array(self) -> Any:
        """The array that it is a member of, or None."""
        return self._group if self._group.numbering else None

    @property
    def number(self) -> int | None:
        """Its number in the window of its array, or None if it stands alone."""
        numbering = self._group.numbering
        return numbering and self._index - self._group.window[0] + numbering.first

    @property
    def name(self) -> str:
        """Its name; that of an array's member ends in its number."""
        return self._group.name if self.number is None else f"{self._group.name}_{self.number}"

    def _where(self) -> str:
        return "" if self.number is None else f" at {self._group.numbering.word} {self.number}"


def _field(column: str, doc: str) -> Any:
    def get(self: Any) -> Any:
        return self.pick(getattr(self.graph._components, column), writable=False)

    def put(self: Any, value: Any) -> None:
        self.update(**{column: np.array(None) if value is None else value})

    return property(get, put, doc=doc)


class _Values:
    """The numbers of one vertex or of several. Reads give read-only copies; assign to change."""

    __slots__ = ()
    _span: slice
    shape: tuple[int, ...]

    value = _field("value", "The start value, or the value itself where it is fixed.")
    lower = _field("lower", "The lower bounds.")
    upper = _field("upper", "The upper bounds.")
    fixed = _field("fixed", "Which components are parameters rather than variables.")
    scale = _field("scale", "The size of a typical change, or 0 where it is found automatically.")

    @property
    def span(self) -> slice:
        """Where its components lie in the graph's flat arrays, such as `Graph.values`."""
        self._owner()._check()
        return self._span

    def _owner(self) -> VertexArray:
        return getattr(self, "_group", self)  # type: ignore[arg-type]

    def pick(self, flat: Array, writable: bool = True) -> Any:
        """Return a copy of its part of a flat array, in its own shape."""
        part = flat[self.span]
        if not self.shape:
            return part[0].item()
        part = part.reshape(self.shape).copy()
        part.flags.writeable = writable
        return part

    def update(
        self,
        *,
        value: Any = None,
        lower: Any = None,
        upper: Any = None,
        fixed: Any = None,
        scale: Any = None,
    ) -> None:
        """Change several attributes at once; if one is refused, none changes."""
        span, graph = self.span, self._owner().graph
        table = graph._components
        given = {"value": value, "lower": lower, "upper": upper, "fixed": fixed, "scale": scale}
        name = getattr(self, "name", "")
        new = {
            key: as_attribute(key, item, name, self.shape)
            for key, item in given.items()
            if item is not None
        }
        if "lower" in new or "upper" in new:
            pair = new.get("lower", table.lower[span]), new.get("upper", table.upper[span])
            as_bounds(pair, name, span.stop - span.start)
        graph._switches += not new.keys().isdisjoint(("lower", "upper", "fixed"))
        with uninterrupted() if len(new) > 1 else contextlib.nullcontext():
            for key, item in new.items():
                getattr(table, key)[span] = item


class VertexArray(_Group, _Values):
    """Vertices of one length, made by `Graph.add_vertices`.

    Its attributes have a row per member. ``array[k]`` is a `Vertex`. A slice, an array of indices
    or a mask picks several for `Graph.add_edges`; indices may repeat and come in any order.
    """

    def __init__(
        self,
        graph: Store,
        name: str,
        shape: tuple[int, ...],
        labels: Sequence[str] | None,
        numbering: Numbering | None,
    ) -> None:
        super().__init__(graph, name, shape[0], numbering)
        self.shape, self.labels = shape, labels
        self._table = graph._components
        self._width = shape[1] if len(shape) == 2 else 1
        self._start = self._table.claim(self._count * self._width, self, graph._revision)
        self._span = slice(self._start, self._start + self._count * self._width)

    def __repr__(self) -> str:
        return f"VertexArray({self.name!r}, shape={self.shape}, window={self.window})"

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return VertexRun(self, range(self._count)[index])
        if isinstance(index, list | range) or (isinstance(index, np.ndarray) and index.ndim):
            return VertexRun(self, as_indices(index, self._count, self.name))
        return Vertex(self, self._member(index))


@dataclass(frozen=True, eq=False)
class VertexRun:
    """Some members of a `VertexArray`, one for each of several edges."""

    array: VertexArray
    members: range | NDArray[np.int64]


class Vertex(_Member, _Values):
    """A float or a vector of the problem, with its bounds. Made by `Graph.add_vertex`."""

    __slots__ = ("_span", "shape")

    def __init__(self, group: VertexArray, index: int) -> None:
        super().__init__(group, index)
        start = group._start + index * group._width
        self._span, self.shape = slice(start, start + group._width), group.shape[1:]

    @property
    def size(self) -> int:
        """The number of its components."""
        return self._group._width

    def describe(self, component: int | None = None) -> str:
        """Name it, or one component, in words such as "speed at stage 3"."""
        group = self._group
        if component is None or not (self.shape or group.labels):
            return group.name + self._where()
        return (
            group.labels[component] if group.labels else f"{group.name}[{component}]"
        ) + self._where()


class EdgeArray(_Group):
    """Edges of one type, made by `Graph.add_edges`. ``array[k]`` is an `Edge`."""

    def __init__(
        self,
        graph: Store,
        name: str,
        batch: Batch,
        arguments: list[VertexRun],
        count: int,
        labels: Sequence[str] | None,
        numbering: Numbering | None,
    ) -> None:
        super().__init__(graph, name, count, numbering)
        self.labels = labels
        self._table = self._batch = batch
        self._arguments = arguments
        self._start = batch.claim(count, self, graph._revision)
        self._rows = count * batch.routine.outputs if batch.is_constraint else 0
        self._first_row = graph._rows.claim(self._rows, self, graph._revision) if self._rows else 0
        self._companions: list[Any] = []

    def __repr__(self) -> str:
        return f"EdgeArray({self.name!r}, count={self._count}, window={self.window})"

    def __getitem__(self, index: int) -> Edge:
        return Edge(self, self._member(index))

    def __iter__(self) -> Iterator[Edge]:
        return (Edge(self, index) for index in range(self._count))

    @property
    def window(self) -> tuple[int, int]:
        """The members ``start <= k < stop`` that are part of the problem; it can be set."""
        return self._window

    @window.setter
    def window(self, window: tuple[int, int]) -> None:
        with uninterrupted() if self._companions else contextlib.nullcontext():
            for group in (self, *self._companions):
                _Group.window.fset(group, window)  # type: ignore[attr-defined]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of edges, and of the outputs of each."""
        return self._count, self._batch.routine.outputs

    @property
    def span(self) -> slice:
        """Where its rows lie in a flat array of multipliers; empty for costs."""
        self._check()
        return slice(self._first_row, self._first_row + self._rows)

    @property
    def slack(self) -> VertexArray | None:
        """For soft inequalities, the vertices that hold the violations."""
        return self._companions[0] if self._companions else None


class Edge(_Member):
    """One cost or constraint term. Made by `Graph.add_edge`."""

    __slots__ = ()

    @property
    def type(self) -> EdgeType:
        """Its edge type, as the graph has frozen it."""
        return self._group._batch.edge_type

    @property
    def size(self) -> int:
        """The number of its outputs."""
        return self._group.shape[1]

    @property
    def span(self) -> slice:
        """Where its rows lie in a flat array of multipliers; empty for costs."""
        size = self.size if self._group._rows else 0
        start = self._group.span.start + self._index * size
        return slice(start, start + size)

    @property
    def vertices(self) -> tuple[Vertex, ...]:
        """The vertices that it reads, in the order of the function's arguments."""
        return tuple(
            Vertex(run.array, int(run.members[self._index % len(run.members)]))
            for run in self._group._arguments
        )

    @property
    def slack(self) -> Vertex | None:
        """For a soft inequality, the vertex that holds the violation."""
        slack = self._group.slack
        return None if slack is None else slack[self._index]

    def describe(self, output: int | None = None) -> str:
        """Name it, or one output, in words such as "dynamics of speed at stage 3"."""
        group, part = self._group, ""
        if output is not None and (group.labels or self.size > 1):
            part = f" of {group.labels[output]}" if group.labels else f"[{output}]"
        on = f" on {', '.join(vertex.name for vertex in self.vertices[:6])}"
        return group.name + part + (self._where() or on)


def switches_of(item: VertexArray | EdgeArray | Edge) -> list[Any]:
    """Return the live flags of a window, a row per member, for code that must switch it quickly.

    Those of a soft edge's slacks, prices and charges follow.
    """
    group = item._group if isinstance(item, Edge) else item
    return [
        part._table.active[part._start :][: part._count * part._width].reshape(
            part._count, part._width
        )
        for part in (group, *getattr(group, "_companions", ()))
    ]


def price_span(item: EdgeArray | Edge) -> slice:
    """Return where the prices of soft edges lie among the graph's values."""
    return (item._group if isinstance(item, Edge) else item)._companions[1].span
