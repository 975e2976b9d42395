"""A view of a graph in which some fixed components are variables, to differentiate by them."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .arguments import Array, Indices
from .storage import Batch, Store

_COLUMNS = ("value", "lower", "upper", "scale", "fixed", "active")


def pinned(graph: Store) -> Any:
    """Return the flat mask of the components that are fixed, or whose two bounds are equal."""
    return graph.live("fixed") | (graph.live("lower") >= graph.live("upper"))


def in_windows(graph: Store) -> Any:
    """Return the flat mask of the components that are part of the problem."""
    return graph._components.active[: graph._components.size]


class Freed(Store):
    """The edges of a graph, with values, bounds and masks of its own. A `Program` takes it."""

    def __init__(self) -> None:
        super().__init__()
        self._revision = -1
        self._followed: tuple[int, bytes] | None = None

    def follow(self, graph: Store, values: Array, freed: Indices) -> None:
        """Become the graph as it is now, at `values`, with no bounds or masks on `freed`."""
        if self._revision != graph._revision:
            self._components = copy.copy(graph._components)
            for name in _COLUMNS:
                setattr(self._components, name, getattr(graph._components, name).copy())
            self._batches = {key: _curved(batch) for key, batch in graph._batches.items()}
            self._rows, self._revision = graph._rows, graph._revision
        table = self._components
        for name in _COLUMNS:
            getattr(table, name)[:] = getattr(graph._components, name)
        table.value[: table.size] = values
        table.lower[freed] = -np.inf
        table.upper[freed] = np.inf
        table.fixed[freed] = False
        state = (graph._switches, freed.tobytes())
        self._switches += state != self._followed
        self._followed = state


def _curved(batch: Batch) -> Batch:
    """Drop an edge's promise to be linear, which holds only for its free arguments."""
    twin = copy.copy(batch)
    twin.edge_type = replace(batch.edge_type, linear=False)
    return twin
