"""Estimates of each interval's error, as shares of the size of what errs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.costates import hamiltonian_of
from ..problem.phase import Phase
from ..problem.terms import stage
from .mesh import Interval, input_nodes, radau, sampled, state_nodes, to_legendre
from .program import own_terms

_POINTS = 12  # of a rule that is finer than any interval's own
# The share of its largest value by which a switching function may have the wrong sign.
_WRONG_SIGN = 1e-3


class Errors:
    """What one phase's polynomials do between their nodes.

    Attributes
    ----------
    states, constraints, cost : ndarray
        For each interval: how far the states are from the integral of their rates, by how much a
        limit is broken, and what a further degree of the inputs might gain.
    wrongly_pinned : ndarray of bool
        For each interval and input, whether leaving the bound would lower the cost.
    """

    def __init__(
        self, phase: Phase, mesh: list[Interval], params: Any, start: Array, cost: float
    ) -> None:
        self._phase, self._mesh, self._params = phase, mesh, params
        self._lengths = np.array([item.length for item in mesh])
        t, x, u = sampled(mesh, state_nodes(_POINTS)[1:])
        x_size, self._u_size = (
            np.maximum(np.ptp(v, axis=1), 1e-3 * abs(v).max(axis=1)) for v in (x, u)
        )
        x_size = np.maximum(x_size, 1e-6 * x_size.max() + 1e-300)[:, None]
        self._u_size[self._u_size == 0] = 1.0
        rates = phase.rates(x, u, t, params).reshape(len(x), len(mesh), _POINTS)
        change = self._lengths[:, None] * rates @ np.transpose(radau(_POINTS).rows)
        reached = np.transpose([item.states[0] for item in mesh])[..., None] + change
        self.states = self._worst(abs(reached.reshape(x.shape) - x) / x_size)

        def beyond(values: Array, bounds: Any) -> Array:
            return np.maximum(bounds[0][:, None] - values, values - bounds[1][:, None])

        # An input is cut off at its bounds, so what counts is the area beyond them.
        area = self._worst(beyond(u, phase.u_bounds) / self._u_size[:, None]) * self._lengths
        broken = [self._worst(beyond(x, phase.x_bounds) / x_size), area / self._lengths.sum()]
        known = {stage.t: t, stage.x: x, stage.u: u, stage.params: params, stage.x_start: start}
        for term in own_terms(phase):
            if not term.terminal:
                size = np.maximum(abs(term.values(known)).max(axis=1, keepdims=True), 1.0)
                broken.append(self._worst(term.misses(known) / size))
        self.constraints = np.max(broken, axis=0)
        self._differentiate(cost)
        # Where a state rests on its bound too, the costates are not unique and prove nothing.
        rests = (beyond(x, phase.x_bounds) > -1e-6 * x_size).reshape(rates.shape).all(axis=2)
        self.wrongly_pinned[rests.any(axis=0)] = False

    def _worst(self, values: Array) -> Array:
        """Return each interval's largest value; 1 where a function fails."""
        each = np.nan_to_num(values, nan=1.0).reshape(len(values), len(self._mesh), _POINTS)
        return each.max(axis=(0, 2), initial=0.0)

    def _differentiate(self, cost: float) -> None:
        mesh = self._mesh
        each = zip(*(item.at(state_nodes(item.kind[0])[1:]) for item in mesh), strict=True)
        t, x, u = map(np.hstack, each)
        costates = np.vstack([item.costates[1:] for item in mesh]).T
        firsts = np.cumsum([0, *(item.kind[0] for item in mesh[:-1])])
        highest = np.array([to_legendre(input_nodes(i.kind[1]))[-1] @ i.inputs for i in mesh])
        pins = np.array([item.pins for item in mesh])
        self.cost, self.wrongly_pinned = np.zeros(len(mesh)), np.zeros(pins.shape, dtype=bool)
        for i, step in enumerate(np.diag(1e-3 * self._u_size)[:, :, None]):
            low, mid, high = (
                hamiltonian_of(self._phase, t, x, u + k * step, self._params, costates)
                for k in (-1, 0, 1)
            )
            bend = np.maximum.reduceat(np.nan_to_num(abs(low + high - 2 * mid)), firsts)
            gain = 0.05 * bend * (highest[:, i] / step[i]) ** 2 * self._lengths
            self.cost += gain / (abs(cost) or 1.0)
            slope = np.nan_to_num(high - low)
            rising, falling = (np.maximum.reduceat(sign * slope, firsts) for sign in (1, -1))
            wrong = np.where(pins[:, i] == self._phase.u_bounds[1][i], rising, falling)
            self.wrongly_pinned[:, i] = ~np.isnan(pins[:, i]) & (
                wrong > _WRONG_SIGN * abs(slope).max()
            )

    @property
    def largest(self) -> Array:
        """The largest error of each interval. One that is wrongly pinned counts as 1e-3."""
        pinned = _WRONG_SIGN * self.wrongly_pinned.any(axis=1)
        return np.max([self.states, self.constraints, self.cost, pinned], axis=0)
