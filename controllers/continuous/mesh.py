"""Intervals on which states and inputs are polynomials, given by their values at nodes."""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.integrators import Collocation, collocation

# The numbers of collocation points and of an input's nodes. With fewer of the latter, an input
# cannot gain by swinging between the points, which is what makes singular arcs chatter.
LOW, HIGH, SINGULAR = (5, 3), (9, 6), (9, 4)


@functools.cache
def radau(points: int) -> Collocation:
    """Return the rule Radau IIA with so many points."""
    roots = np.polynomial.legendre.legroots([*(points - 1) * [0], -1, 1]).real
    return collocation((*((np.sort(roots)[:-1] + 1) / 2).tolist(), 1.0))


@functools.cache
def state_nodes(points: int) -> Array:
    """Return the shares of an interval at which it has states: its start and the points."""
    return np.array([0.0, *radau(points).inner_nodes, 1.0])


@functools.cache
def input_nodes(count: int) -> Array:
    """Return the shares of an interval at which it has inputs, both ends among them."""
    return (1 - np.cos(np.linspace(0.0, np.pi, count))) / 2


def to_legendre(nodes: Array) -> Any:
    """Return the matrix that turns values at the nodes into Legendre coefficients."""
    return np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1))


@functools.cache
def _inverse(count: int, of_states: bool) -> Array:
    return to_legendre(state_nodes(count - 1) if of_states else input_nodes(count))


def basis(count: int, shares: Any, of_states: bool = False) -> Array:
    """Return the weights of so many nodes, with a row for each share."""
    return np.polynomial.legendre.legvander(2 * np.asarray(shares) - 1, count - 1) @ _inverse(
        count, of_states
    )


class Interval(NamedTuple):
    """One interval, with a row per node. `pins` are the inputs held at a bound, and else NaN.

    `costates` are those at its start and at its points.
    """

    begin: float
    end: float
    states: Array
    inputs: Array
    pins: Array
    costates: Array

    @property
    def kind(self) -> tuple[int, int]:
        """The numbers of its points and of its inputs' nodes."""
        return len(self.states) - 1, len(self.inputs)

    @property
    def length(self) -> float:
        """Its duration."""
        return self.end - self.begin

    def at(self, shares: Any) -> tuple[Array, Array, Array]:
        """Return the times, and the states and inputs as columns."""
        states = basis(len(self.states), shares, True) @ self.states
        inputs = basis(len(self.inputs), shares) @ self.inputs
        return self.begin + self.length * np.asarray(shares), states.T, inputs.T

    def part(self, first: float, last: float, kind: tuple[int, int]) -> Interval:
        """Return the stretch between two shares as an interval of the given kind."""
        time, states, _ = self.at(first + (last - first) * state_nodes(kind[0]))
        inputs = self.at(first + (last - first) * input_nodes(kind[1]))[2]
        return Interval(time[0], time[-1], states.T, inputs.T, self.pins, 0 * states.T)


# The intervals of each phase.
Mesh = list[list[Interval]]


def arcs_of(intervals: list[Interval]) -> list[list[Interval]]:
    """Group the intervals that pin the same inputs. Where two groups meet, the time is free."""
    return [list(arc) for _, arc in itertools.groupby(intervals, lambda item: str(item.pins))]


def sampled(intervals: list[Interval], shares: Any) -> tuple[Array, Array, Array]:
    """Return times, states and inputs at the same shares of one interval after another."""
    time, states, inputs = zip(*(item.at(shares) for item in intervals), strict=True)
    return np.concatenate(time), np.hstack(states), np.hstack(inputs)
