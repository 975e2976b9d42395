"""The states of a trajectory between its nodes, as its own integrator sees them."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array, Indices
from .integrators import Collocation, RungeKutta, Theta
from .phase import Phase
from .stepping import roll_out
from .trajectory import Trajectory


def locate(time: Array, at: Array) -> tuple[Indices, Array]:
    """Return the interval in which each time lies, and the share of it that has passed."""
    # A time that is meant to be a node may fall short of it by rounding.
    nudged = at + 1e-13 * np.abs(time).max()
    k = np.clip(np.searchsorted(time, nudged, side="right") - 1, 0, len(time) - 2)
    length = time[k + 1] - time[k]
    return k, np.clip((at - time[k]) / np.where(length > 0, length, np.inf), 0.0, 1.0)


def polynomial(nodes: tuple[float, ...], values: list[Array], share: Array) -> Array:
    """Return the polynomial through `values`, which belong to the shares `nodes`."""
    total = np.zeros_like(values[0])
    for node, value in zip(nodes, values, strict=True):
        factors = [(share - other) / (node - other) for other in nodes if other != node]
        total += value * np.prod(factors, axis=0)
    return total


def states_within(phase: Phase, path: Trajectory, time: Array, k: Indices, share: Array) -> Array:
    """Return a column of states for each interval `k` and share of it."""
    rule, dt = phase.integrator, path.steps[k]
    x, x_next, u = path.states[k].T, path.states[k + 1].T, path.inputs[k].T
    if phase.plant.dt is not None:
        return np.where(share < 1 - 1e-9, x, x_next)
    if isinstance(rule, RungeKutta):
        inputs = np.ascontiguousarray(u[None])
        return roll_out(phase, x, inputs, share * dt, time[k], rule=rule, params=path.params)[-1]
    if isinstance(rule, Collocation) and path.fields:
        inner = [path.fields[f"x_inner{i + 1}"][k].T for i in range(len(rule.inner_nodes))]
        return polynomial((0.0, *rule.inner_nodes, 1.0), [x, *inner, x_next], share)
    line = x + share * (x_next - x)
    if rule == Theta(1):
        return line
    # The cubic with the rates at both ends. For the trapezoidal rule it is that rule's parabola.
    margin = phase.time_margin * dt
    early = dt * phase.rates(x, u, time[k] + margin, path.params) - (x_next - x)
    late = dt * phase.rates(x_next, u, time[k + 1] - margin, path.params) - (x_next - x)
    return line + share * (1 - share) * ((1 - share) * early - share * late)
