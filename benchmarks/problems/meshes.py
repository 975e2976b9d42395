"""Elastic-plastic torsion on a square or a cube, a bound-constrained problem on a mesh.

Minimise the integral of half the squared gradient of v, less five times v, where abs(v) is at
most the distance to the boundary. The start is on the upper bound.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import Graph, VertexArray, cost
from ...hypergraph.arguments import Array
from ...hypergraph.native import Ints


@cost
def _strain(a: Any, b: Any, weight: Any) -> Any:
    return weight * (b - a) ** 2


@cost
def _load(v: Any, weight: Any) -> Any:
    return -weight * v


class Torsion(NamedTuple):
    """A grid of `side` inner points along each of its `dimensions`."""

    side: int
    dimensions: int

    @property
    def weights(self) -> tuple[float, float]:
        """The factors of a squared difference and of a value in the cost."""
        h = 1 / (self.side + 1)
        return h ** (self.dimensions - 2) / 2, 5 * h**self.dimensions

    def distances(self) -> Array:
        """Return the distance to the boundary of each point, those on the boundary included."""
        places = np.indices((self.side + 2,) * self.dimensions)
        return np.minimum(places, self.side + 1 - places).min(axis=0).ravel() / (self.side + 1)

    def links(self) -> tuple[Ints, Ints]:
        """Return the pairs of neighbours of which at least one is an inner point."""
        inner = np.flatnonzero(self.distances())
        strides = (self.side + 2) ** np.arange(self.dimensions)
        firsts = [np.union1d(inner, inner - stride) for stride in strides]
        seconds = [first + stride for first, stride in zip(firsts, strides, strict=True)]
        return np.concatenate(firsts), np.concatenate(seconds)

    def build(self) -> tuple[Graph, VertexArray]:
        """Return the graph and its values."""
        graph, distances, (first, second) = Graph(), self.distances(), self.links()
        v = graph.add_vertices("v", distances, -distances, distances)
        stiffness = graph.add_vertex("stiffness", self.weights[0], fixed=True)
        graph.add_edges(_strain, v[first], v[second], stiffness)
        graph.add_edges(_load, v, graph.add_vertex("torque", self.weights[1], fixed=True))
        return graph, v
