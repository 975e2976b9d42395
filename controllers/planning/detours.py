"""Guesses that lead round obstacles, found as shortest paths through a lattice beside the line.

From a line that cuts through a cluster of obstacles, a solver ends at a plan whose intervals are
so long that they step over them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, Indices
from ..problem.terms import Term, stage
from ..problem.trajectory import Trajectory
from .inverse import inputs_for
from .rollouts import Stretch

# The lattice has so many points beside each node, and up to so many values are evaluated at once.
_OFFSETS, _MOST_VALUES = 65, 2_000_000
# A point in an obstacle costs as much as a step sideways across the whole lattice.
_BLOCKED = 4.0


class Lattice:
    """The points beside one leg's straight line, in the states that its constraints read.

    It is true if the line breaks a constraint that a detour could meet.
    """

    def __init__(self, leg: Stretch, line: Trajectory, scales: Array) -> None:
        self._leg, self._line, self._scales = leg, line, scales
        known = self._known(line.states[1:-1], np.arange(1, len(line.steps)))
        self._terms = [
            term
            for term in leg.terms
            if _may_be_obstacle(term) and len(line.steps) > 2 and term.can_read(known)
        ]
        self._rows, self._read = 1, np.zeros(len(scales), dtype=bool)
        values = [term.values(known) for term in self._terms]
        if any((rows > 0).any() for rows in values):
            self._rows, states = sum(map(len, values)), known[stage.x]
            for i, shift in enumerate(np.diag(0.1 * scales)):
                known[stage.x] = states + shift[:, None]
                pairs = zip(self._terms, values, strict=True)
                self._read[i] = any((term.values(known) != rows).any() for term, rows in pairs)

    def __bool__(self) -> bool:
        return bool(self._read.sum() > 1)

    def _known(self, states: Array, nodes: Indices) -> dict[Any, Any]:
        leg, line = self._leg, self._line
        known: dict[Any, Any] = {stage.x: states.T, stage.t: leg.t + line.time[nodes]}
        return known | {stage.x_start: leg.start, stage.params: leg.phase.plant.params}

    def detour(self, random: np.random.Generator) -> Trajectory:
        """Return the shortest way through a random lattice, with the inputs that best follow it."""
        line, phase = self._line, self._leg.phase
        offsets = self._offsets(random)
        width = 10 ** random.uniform(-0.7, 0.0)
        moves = np.zeros((_OFFSETS, len(self._scales)))
        moves[:, self._read] = width * offsets * self._sizes()
        points = (line.states[1:-1, None] + moves).clip(*phase.x_bounds)
        # Squares, so that many short steps sideways beat a leap over an obstacle.
        lengths = ((offsets[:, None] - offsets) ** 2).sum(axis=2)
        chosen = _cheapest_way(_BLOCKED * self._blocked(points), lengths)
        states = line.states.copy()
        states[1:-1] = points[np.arange(len(points)), chosen]
        x, t = states.T, self._leg.t + line.time[:-1]
        middles, slopes = (x[:, 1:] + x[:, :-1]) / 2, np.diff(x) / line.steps
        inputs = inputs_for(phase, middles, slopes, line.inputs.T, t)
        return line._replace(states=states, inputs=inputs.T.copy())

    def _sizes(self) -> Array:
        """Return how far the lattice may reach. A state that stays may have too small a scale."""
        way = np.abs(self._line.states[-1] - self._line.states[0])[self._read]
        scales = self._scales[self._read]
        return np.where(way > 0, scales, np.clip(0.5 * way.max(), scales, 10 * scales))

    def _offsets(self, random: np.random.Generator) -> Array:
        """Return points on a random direction across the line, of which the first is 0."""
        along = (self._line.states[-1] - self._line.states[0])[self._read] / self._sizes()
        across = random.standard_normal(len(along))
        across -= along * (across @ along) / (along @ along or 1.0)
        shares = np.append(0.0, np.linspace(-1.0, 1.0, _OFFSETS - 1))
        return np.outer(shares, across / np.linalg.norm(across))

    def _blocked(self, points: Array) -> Array:
        """Return 0 for each free point, and from 1 to 2 for one in an obstacle, by its depth."""
        nodes, flat = np.arange(1, len(points) + 1).repeat(_OFFSETS), np.concatenate(points)
        depths, count = np.zeros(len(flat)), max(_MOST_VALUES // self._rows, 1)
        for first in range(0, len(flat), count):
            part = slice(first, first + count)
            known = self._known(flat[part], nodes[part])
            for term in self._terms:
                worst = np.nan_to_num(term.values(known).max(axis=0), nan=1.0).clip(0.0)
                depths[part] += worst / (worst.max() or 1.0)
        return (np.sign(depths) + np.minimum(depths, 1.0)).reshape(len(points), _OFFSETS)


def _may_be_obstacle(term: Term) -> bool:
    return term.is_state_constraint and term.edge_type.kind == "inequality"


def _cheapest_way(prices: Array, lengths: Array) -> Indices:
    """Return a point for each node, by dynamic programming. Both ends are at point 0."""
    totals, sources = lengths[0] + prices[0], []
    for price in prices[1:]:
        through = totals[:, None] + lengths
        sources.append(through.argmin(axis=0))
        totals = through.min(axis=0) + price
    way = [(totals + lengths[0]).argmin()]
    for source in reversed(sources):
        way.append(source[way[-1]])
    return np.array(way[::-1])
