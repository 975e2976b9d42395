"""Test what edges claim about their derivatives: their own Jacobians, and being linear."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .arguments import Array, as_count, as_positive
from .assembly.program import Program
from .assembly.structs import LANES
from .edge_types import EdgeType
from .graph import Graph
from .handles import Edge, Vertex
from .kernels.routes import places
from .native import Ints
from .overview import graph_of
from .sparsity.points import load_point
from .sparsity.view import View
from .storage import Batch

# The error of a function's value, as a share of the terms that make it up, with room to spare.
_ROUNDING = 1e-13
# How far the further points lie from the first, in units of each variable's size.
_SPREADS = (0.1, 1.0, 3.0)
_SHOWN = 10


class Mismatch(NamedTuple):
    """One entry of an edge's Jacobian that is not what the edge claims."""

    claim: str
    edge: Edge
    row: int
    column: int
    vertex: Vertex
    component: int
    claimed: float
    found: float
    arguments: tuple[Any, ...]

    def __str__(self) -> str:
        entry = (
            f"entry [{self.row}, {self.column}], the derivative of {self.edge.describe(self.row)} "
            f"by {self.vertex.describe(self.component)},"
        )
        where = ", ".join(np.array2string(np.asarray(a), separator=", ") for a in self.arguments)
        if self.claim == "linear":
            return (
                f"{self.edge.type.name} is declared linear, but {entry} changes from "
                f"{self.claimed:.8g} to {self.found:.8g} at ({where})"
            )
        return (
            f"in the jacobian of {self.edge.type.name}, {entry} is {self.claimed:.8g}, but "
            f"differences give {self.found:.8g} at ({where})"
        )


@dataclass(frozen=True, eq=False)
class DerivativeCheck:
    """What `check_derivatives` found. It is true if all is well, and prints its findings.

    Attributes
    ----------
    edges : int
        How many edges bring a Jacobian or are declared linear.
    mismatches : list of named tuple
        One for each wrong entry of an edge type, from an edge where it shows. Each has the
        `claim` ("jacobian" or "linear"); the `edge`; the `row` and `column` in that edge's
        Jacobian; the `vertex` and `component` of that column; the `claimed` slope, and the one
        `found` by differences at the `arguments`.
    """

    edges: int
    mismatches: list[Mismatch]

    def __bool__(self) -> bool:
        return not self.mismatches

    def __repr__(self) -> str:
        count = len(self.mismatches)
        lines = [f"Checked {self.edges:,} edges; wrong entries: {count or 'none'}"]
        lines += [f"- {mismatch}" for mismatch in self.mismatches[:_SHOWN]]
        return "\n".join(lines + [f"... and {count - _SHOWN:,} more"] * (count > _SHOWN))


def check_derivatives(
    graph: Any, at: Any = None, *, points: int = 6, tolerance: float = 1e-6
) -> DerivativeCheck:
    """Compare the edges' own Jacobians, and their promises to be linear, with differences.

    Parameters
    ----------
    graph : Graph or Plant
        The problem, which stays as it is, or a plant with a `jacobian`.
    at : dict, Solution or array_like, optional
        The first point, as in `sparsity.evaluate`. The default is the graph's values.
    points : int
        How many further points to try, because errors hide at zeros. They are random with a fixed
        seed, and lie within the bounds. Those where a function is undefined are passed over.
    tolerance : float
        The relative error that an entry may have.

    Raises
    ------
    ModelError
        If an edge fails at the first point.
    """
    points, tolerance = as_count(points, "points", 1, 1000), as_positive(tolerance, "tolerance")
    graph = graph_of(graph)
    view = View(graph, True)
    load_point(view, at)
    if not view.program.evaluate():
        raise view.program.explain_failure()
    edges, found = 0, list[Mismatch]()
    for batch in graph._batches.values():
        if batch.jacobian or batch.edge_type.linear:
            slots, entries = np.flatnonzero(batch.active), dict[Any, Mismatch]()
            for first in range(0, len(slots), LANES):
                bench = _Bench(view, batch, slots[first : first + LANES])
                entries = bench.mismatches(points, tolerance) | entries
            edges += len(slots)
            found += [entries[key] for key in sorted(entries)]
    return DerivativeCheck(edges, found)


class _Bench:
    """Some edges of one batch as plain equalities, each on its own copy of its vertices.

    So every entry of every edge can be read off one Jacobian, even those of costs. The edges
    fill at most one group of lanes, so the program's scratch keeps the steps that it took. Arrays
    have a row per edge and a column per input.
    """

    def __init__(self, view: View, batch: Batch, slots: Ints) -> None:
        self.batch, self.slots = batch, slots
        p, sources = view.program.arrays, batch.components[self.slots]
        self.start, self.free = p.point[sources], view.is_free()[sources]
        self.lower, self.upper, self.scale = p.lower[sources], p.upper[sources], p.scale[sources]
        self.places = places(batch.routine.sizes)
        self.graph = Graph()
        columns = self.start, self.lower, self.upper, ~self.free
        copies = [
            self.graph.add_vertices("copy", *[c[:, k] for c in columns], scale=self.scale[:, k])
            for k in self.places
        ]
        function, name = batch.edge_type.function, batch.edge_type.name
        plain = EdgeType(function, "equality", name)
        self.graph.add_edges(plain, *copies)
        (self.copy,) = self.graph._batches.values()
        self.sources = self.copy.components[: len(self.slots)]
        self.program = Program(self.graph)

    def mismatches(self, count: int, tolerance: float) -> dict[tuple[str, int, int], Mismatch]:
        """Return one mismatch for each entry that is wrong at any edge and point."""
        points = [self.start, *self._further_points(count)]
        slopes, noises, bends = zip(*map(self._differences, points), strict=True)
        found: dict[tuple[str, int, int], Mismatch] = {}
        for point, slope, noise, bend in zip(points, slopes, noises, bends, strict=True):
            for claim, claimed, doubt in self._claims(point, slopes[0], noises[0]):
                allowed = tolerance * np.abs(slope) + noise + doubt
                # Where a slope is truly zero, a difference is all truncation error.
                allowed += np.where(claimed == 0, 2 * bend, 0.0)
                wrong = ~(np.abs(claimed - slope) <= allowed) & np.isfinite(allowed)
                wrong &= self.free[:, None]
                for row, column in np.argwhere(wrong.any(axis=0)).tolist():
                    at = int(wrong[:, row, column].argmax()), row, column
                    mismatch = self._mismatch(claim, at, claimed[at], slope[at], point)
                    found.setdefault((claim, row, column), mismatch)
        return found

    def _further_points(self, count: int) -> Iterator[Array]:
        random = np.random.default_rng(0)
        own = np.where(self.scale > 0, self.scale, np.abs(self.start))
        for k in range(count):
            # A small value may be a small unit or merely close to zero, so both are tried.
            size = np.where((own == 0) | (self.scale == 0) & (k % 2 == 1), np.fmax(own, 1), own)
            reach = _SPREADS[k % len(_SPREADS)] * size
            low = np.clip(self.start - reach, self.lower, self.upper)
            high = np.clip(self.start + reach, self.lower, self.upper)
            yield np.where(self.free, random.uniform(low, high), self.start)

    def _claims(self, point: Array, first: Array, noise: Array) -> Iterator[tuple[str, Array, Any]]:
        """Yield the slopes that the edges promise, and how well those are known."""
        if self.batch.edge_type.linear:
            yield "linear", first, noise
        if self.batch.jacobian:
            given = self.batch.jacobian.run(point.T).T.reshape(*first.shape[:2], -1)
            claimed, doubt = np.zeros_like(first), np.full(first.shape, np.inf)
            claimed[..., : given.shape[2]], doubt[..., : given.shape[2]] = given, 0.0
            yield "jacobian", claimed, doubt

    def _differences(self, point: Array) -> tuple[Array, Array, Array]:
        """Return slopes by edge, output and input (NaN where undefined), and their `_errors`."""
        values = self.batch.routine.run(point.T).T
        defined: Any = np.isfinite(values).all(axis=1)
        p = self.program.arrays
        self.graph.values[self.sources] = point
        while not self._evaluate(defined):
            defined[p.failed_edge] = False
        slopes = np.zeros((*values.shape, point.shape[1]))
        input_of = np.empty(self.sources.size, dtype=np.int64)
        input_of[self.sources] = np.arange(point.shape[1])
        used = slice(p.jacobian_size)
        edge, output = np.divmod(p.row_position[p.jacobian_row[used]], values.shape[1])
        slopes[edge, output, input_of[p.component[p.jacobian_column[used]]]] = p.jacobian[used]
        slopes[~defined] = np.nan
        return slopes, *self._errors(point, values, slopes, self._steps(defined))

    def _steps(self, defined: Any) -> Array:
        """Return the steps of the last evaluation; 0 for inputs that it did not difference."""
        ((recipe, stencil),) = self.program._parts.values()
        taken = self.program.arrays.scratch.step[: stencil.axes * stencil.stride]
        taken = taken.reshape(stencil.axes, stencil.stride)[:, : stencil.count]
        steps = np.zeros(self.start.shape)
        steps[np.ix_(defined, recipe.axes)] = taken.T * stencil.axis_curved
        return steps

    def _errors(
        self, point: Array, values: Array, slopes: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Return the rounding error of each slope, and how far it is from that of a chord."""
        noise, bend = np.zeros_like(slopes), np.zeros_like(slopes)
        # The last term stands for numbers of order one that cancel inside the function.
        terms = np.abs(values) + np.abs(slopes * point[:, None]).sum(axis=2) + 0.1
        for k in np.flatnonzero(steps.any(axis=0)):
            moved = point.copy()
            moved[:, k] += steps[:, k]
            step = np.where(steps[:, k] == 0, np.inf, steps[:, k])[:, None]
            with np.errstate(invalid="ignore"):
                chord = (self.batch.routine.run(moved.T).T - values) / step
                noise[..., k] = _ROUNDING * terms / np.abs(step) + 1e-7 * np.abs(chord)
                bend[..., k] = np.abs(chord - slopes[..., k])
        return noise, bend

    def _evaluate(self, defined: Any) -> bool:
        self.copy.active[: len(defined)] = defined
        self.graph._switches += 1
        self.program.refresh()
        self.program.load()
        return self.program.evaluate(1)

    def _mismatch(
        self, claim: str, at: tuple[int, int, int], claimed: float, found: float, point: Array
    ) -> Mismatch:
        index, row, column = at
        slot = self.slots[index]
        group = self.batch.owner[slot]
        vertex, component = group.graph.vertex_at(self.batch.components[slot, column])
        arguments = tuple(point[index, place] for place in self.places)
        entry = group[slot - group._start], row, column, vertex, component
        return Mismatch(claim, *entry, float(claimed), float(found), arguments)
