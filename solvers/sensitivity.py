"""Derivatives and covariances of a solution, by vertices, and the words for their doubts."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ..hypergraph import Graph, ModelError
from ..hypergraph.arguments import Array, Indices
from ..hypergraph.assembly.structs import GAUSS_NEWTON_COST_ONLY
from ..hypergraph.freed import in_windows, pinned
from ..hypergraph.handles import VertexRun
from .optimum import Evaluator, Optimum, Point, Slopes, cost_slopes

MOST_ENTRIES = 100_000_000
_SHOWN = 4
# The frames from a warning up to the user's call.
_USER = 3


class SensitivityWarning(UserWarning):
    """A derivative or a covariance does not exist, or holds on one side only."""


def positions_of(item: Any) -> Indices:
    """Return where a vertex, an array or a selection lies in the flat arrays, in its own shape."""
    if isinstance(item, VertexRun):
        return positions_of(item.array)[np.array(item.members, dtype=np.int64)]
    return np.arange(item.span.start, item.span.stop).reshape(item.shape)


def check_size(rows: int, columns: int, what: str) -> None:
    """Refuse a dense result that is too large."""
    if rows * columns > MOST_ENTRIES:
        raise ModelError(
            f"{what} takes {rows:,} by {columns:,} numbers, which is past the limit of "
            f"{MOST_ENTRIES:,}; ask for fewer at a time"
        )


def _listed(locate: Any, positions: Indices) -> str:
    names = [handle.describe(part) for handle, part in map(locate, positions[:_SHOWN])]
    more = len(positions) - len(names)
    return ", ".join(names) + (f" and {more} more" if more else "")


def doubts(graph: Graph, slopes: Slopes, parameters: Indices, asked: Indices) -> str:
    """Say what is wrong with the derivatives of the values `asked`, or return ""."""
    found = []
    if slopes.undetermined.size and (loose := np.intersect1d(slopes.undetermined, asked)).size:
        found.append(
            f"The optimum is not isolated: {_listed(graph.vertex_at, loose)} can change at no "
            "cost, so the derivatives there are NaN."
        )
    if slopes.blocked.any():
        found.append(
            f"Any change of {_listed(graph.vertex_at, parameters[slopes.blocked])} changes which "
            "bounds and constraints are active, so the derivatives by that are NaN."
        )
    weak = []
    if slopes.weak_bounds.size:
        weak.append(f"the bound of {_listed(graph.vertex_at, slopes.weak_bounds)}")
    if slopes.weak_rows.size:
        weak.append(_listed(graph.edge_at, slopes.weak_rows))
    if weak:
        found.append(
            f"Only weakly active: {'; '.join(weak)}. The solution has a kink here, so the "
            "derivatives hold on one side at most."
        )
    return " ".join(found)


def sensitivity(graph: Graph, point: Point, of: Indices, by: Indices) -> Array:
    """Return the derivatives of some values by some fixed ones."""
    parameters, order = np.unique(by, return_inverse=True)
    check_size(len(point.values), len(parameters), "the sensitivity")
    with graph.lock:
        is_fixed = pinned(graph)[parameters]
        if not is_fixed.any():
            name = _listed(graph.vertex_at, parameters)
            raise ModelError(f"fixed_vertex must have a fixed component, but {name} is free")
        used = is_fixed & in_windows(graph)[parameters]
        found = np.zeros((of.size, len(parameters)))
        if used.any():
            slopes = Optimum(graph, point, parameters[used]).slopes()
            found[:, used] = slopes.values[of.ravel()]
            if message := doubts(graph, slopes, parameters[used], of):
                warnings.warn(message, SensitivityWarning, stacklevel=_USER)
    return found[:, order.ravel()].reshape(of.shape + by.shape)


def covariance(
    graph: Graph, point: Point, first: Indices, second: Indices, warns: bool = True
) -> Array:
    """Return the covariance of two sets of values. The factors are kept for the next call."""
    check_size(first.size, second.size, "the covariance")
    with graph.lock:
        evaluator = Evaluator.of(graph, GAUSS_NEWTON_COST_ONLY)
        evaluator.load(graph, point, first.ravel()[:0])
        program = evaluator.program
        if not program.has_curved_cost:
            raise ModelError("a covariance needs a graph with least_squares edges")
        if not program.arrays.n:
            return np.zeros(first.shape + second.shape)
        last = evaluator.last
        if last is None or last[0] is not point.values or last[1] != program.layouts:
            optimum = Optimum(graph, point, first.ravel()[:0], gauss_newton=True)
            last = evaluator.last = point.values, program.layouts, optimum
        found = last[2].covariance(first.ravel(), second.ravel())
        if warns and not np.isfinite(found).all():
            loose = np.intersect1d(last[2].undetermined, np.union1d(first, second))
            message = f"The edges do not determine {_listed(graph.vertex_at, loose)}"
            warnings.warn(
                f"{message}, so the variance there is infinite. A fixed vertex or a prior may be "
                "missing.",
                SensitivityWarning,
                stacklevel=_USER,
            )
    return found.reshape(first.shape + second.shape)


def bound_multipliers(graph: Graph, point: Point, positions: Indices, is_current: bool) -> Array:
    """Return the multipliers of some values' bounds, and of what holds the fixed ones in place."""
    flat = positions.ravel()
    found = point.bound_multipliers[flat]
    with graph.lock:
        fixed = pinned(graph)[flat]
        if fixed.any():
            try:
                if not is_current:
                    raise ModelError("the graph has changed since this solve")
                found[fixed] = 0.0 - cost_slopes(graph, point, flat[fixed])
            except ModelError as error:
                found[fixed] = np.nan
                message = f"The multipliers of fixed components are NaN: {error}"
                warnings.warn(message, SensitivityWarning, stacklevel=_USER)
    return found.reshape(positions.shape)
