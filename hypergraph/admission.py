"""Check and prepare what is about to join a graph."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from .arguments import as_positive, as_vector
from .edge_types import EdgeType
from .errors import ModelError
from .handles import Numbering, Vertex, VertexArray, VertexRun
from .kernels.function import Function
from .kernels.routine import Routine

MAX_COMPONENTS = 20_000_000
MAX_EDGE_VARIABLES = 2_000


def check_room(used: int, values: Any, name: str) -> None:
    """Refuse values that do not fit beside `used` components, before copying them."""
    sized = isinstance(values, list | tuple | range)
    total = used + (len(values) if sized else getattr(values, "size", 1))
    if total > MAX_COMPONENTS:
        raise ModelError(
            f"{name} would bring the graph to {total:,} components, past the limit of "
            f"{MAX_COMPONENTS:,}"
        )


def check_edge_size(free: int, name: str) -> None:
    """Refuse an edge that would read more than `MAX_EDGE_VARIABLES` free components."""
    if free > MAX_EDGE_VARIABLES:
        raise ModelError(
            f"{name} reads {free:,} free components, past the limit of {MAX_EDGE_VARIABLES:,} "
            "per edge; split it into several edges"
        )


def as_run(vertex: Any, name: str) -> VertexRun:
    """Return a vertex, an array or a slice of one as a run."""
    if isinstance(vertex, Vertex):
        run = VertexRun(vertex._group, range(vertex._index, vertex._index + 1))
    else:
        run = vertex[:] if isinstance(vertex, VertexArray) else vertex
    if not isinstance(run, VertexRun):
        raise ModelError(
            f"{name} was given {vertex!r} instead of a vertex; a constant is a vertex made "
            "with add_vertex(name, value, fixed=True)"
        )
    return run


def count_edges(runs: list[VertexRun], given: Sequence[Any], name: str) -> int:
    """Return the one length of the arrays among the arguments, or 1 if there are none."""
    pairs = zip(runs, given, strict=True)
    counts = {len(run.members) for run, item in pairs if not isinstance(item, Vertex)} or {1}
    if not runs or len(counts) > 1 or 0 in counts:
        raise ModelError(f"{name} needs vertices, or arrays of them that have one length")
    return counts.pop()


def edge_name(edge_type: Any, name: str | None) -> str:
    """Return what an edge is called, and refuse a function that has no decorator."""
    if not isinstance(edge_type, EdgeType):
        raise ModelError(
            f"{edge_type!r} is no edge type; decorate the function with cost, least_squares, "
            "equality or inequality"
        )
    return edge_type.name if name is None else str(name)


def as_weight(soft: Any, edge_type: EdgeType, name: str) -> float | tuple[float, float]:
    """Return the price of an inequality's violation, or the prices of that and of its square."""
    if edge_type.kind != "inequality":
        raise ModelError(f"soft is for inequalities, but {name} is of kind {edge_type.kind}")
    if isinstance(soft, bool | np.bool_):
        raise ModelError(f"soft must be the cost per unit of violation, such as 100, not {soft}")
    return as_prices(soft, "soft")


def as_prices(given: Any, name: str) -> float | tuple[float, float]:
    """Return a linear price, or a linear and a quadratic one if the latter is not zero."""
    prices = as_vector(given, name).tolist()
    if len(prices) == 1:
        return as_positive(given, name)
    if len(prices) != 2 or min(prices) < 0 or max(prices) == 0:
        raise ModelError(
            f"{name} must be a positive price, or a pair (linear, quadratic) of prices that are at "
            f"least 0 and not both 0, not {given!r}"
        )
    linear, quadratic = prices
    return (linear, quadratic) if quadratic else linear


def as_numbering(numbering: Any) -> Numbering:
    """Return the given numbering, or the default one."""
    if not isinstance(numbering, Numbering | None):
        raise ModelError(f"numbering must be a Numbering, not {numbering!r}")
    return numbering or Numbering()


def as_labels(labels: Sequence[str] | None, size: int, name: str) -> tuple[str, ...] | None:
    """Return one name per component, or None."""
    if labels is not None and (
        isinstance(labels, str) or not isinstance(labels, Sized) or len(labels) != size
    ):
        raise ModelError(f"labels of {name} must be a list of {size} names, not {labels!r}")
    return None if labels is None else tuple(map(str, labels))


def input_positions(runs: list[VertexRun], count: int) -> Any:
    """Return, for each edge, the positions of its inputs in the graph's flat arrays."""
    blocks = np.empty((count, sum(run.array._width for run in runs)), dtype=np.int64)
    column = 0
    for run in runs:
        members, width = run.members, run.array._width
        if isinstance(members, range):
            members = np.arange(members.start, members.stop, members.step)
        starts = run.array._start + width * members
        blocks[:, column : column + width] = starts[:, None] + np.arange(width)
        column += width
    return blocks


def sample_points(vertices: list[Vertex]) -> list[list[Any]]:
    """Return the start values and two points near them, since solvers also leave the bounds."""

    def moved(vertex: Vertex, shift: float) -> Any:
        step = shift * (1 + np.arange(vertex.size).reshape(vertex.shape) / vertex.size)
        inside = np.clip(
            np.clip(vertex.value, vertex.lower, vertex.upper) + step, vertex.lower, vertex.upper
        )
        return np.where(vertex.fixed, vertex.value, inside)

    return [[moved(vertex, shift) for vertex in vertices] for shift in (0.0, 0.01, -0.01)]


def specialise(function: Any, samples: list[list[Any]], where: str) -> Routine:
    """Try a frozen function on the samples; a failure says `where` it happened."""
    assert isinstance(function, Function)
    try:
        return function.routine(*samples)
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from error.__cause__
