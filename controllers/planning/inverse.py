"""The inputs under which a plant comes nearest to given rates."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.slopes import slopes
from ..problem.phase import Phase

_ITERATIONS = 6


def inputs_for(phase: Phase, x: Array, rates: Array, u: Array, t: Array | float = 0.0) -> Array:
    """Return admissible inputs near `u`, a column for each column of `x`.

    Rates that are NaN do not count. This is Gauss-Newton on all columns at once.
    """
    count, inputs = x.shape[1], len(u)
    if not inputs:
        return np.empty((0, count))
    lower, upper = (side[:, None] for side in phase.u_bounds)
    u, time = np.broadcast_to(u.reshape(inputs, -1), (inputs, count)), np.broadcast_to(t, count)

    def rates_under(probes: Array) -> Array:
        copies = probes.shape[1] // count
        return phase.rates(np.tile(x, copies), probes, np.tile(time, copies))

    for _ in range(_ITERATIONS):
        sizes = 0.1 * (1 + np.abs(u).max(axis=1))
        values, jacobians = slopes(rates_under, u, sizes, phase.u_bounds)
        values, jacobians = values.T[:, :, None], jacobians.transpose(2, 0, 1)
        misses = rates.T[:, :, None] - values
        # Each row is weighed by its slope, so that the units of the states do not matter.
        norms = np.sqrt((jacobians * jacobians).sum(axis=2, keepdims=True))
        counts = np.isfinite(misses + norms) & (norms > 1e-8 * np.abs(values))
        norms[~counts] = 1.0
        jacobians, misses = (np.where(counts, part, 0.0) / norms for part in (jacobians, misses))
        normal = jacobians.mT @ jacobians + 1e-10 * np.eye(inputs)
        step = np.linalg.solve(normal, jacobians.mT @ misses)[..., 0].T
        before, u = u, (u + step).clip(lower, upper)
        if np.abs(u - before).max() <= 1e-3 * np.abs(u).max():
            break
    return u
