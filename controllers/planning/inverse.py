"""The inputs under which a plant comes nearest to given rates."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.phase import Phase

_ITERATIONS = 6


def inputs_for(phase: Phase, x: Array, rates: Array, u: Array, t: Array | float = 0.0) -> Array:
    """Return admissible inputs near `u`, a column for each column of `x`.

    Rates that are NaN do not count. This is Gauss-Newton on all columns at once.
    """
    (size, count), inputs = x.shape, len(u)
    lower, upper = (side[:, None] for side in phase.u_bounds)
    u = np.broadcast_to(u.reshape(inputs, -1), (inputs, count))
    states, time = np.tile(x, inputs + 1), np.tile(np.broadcast_to(t, count), inputs + 1)
    directions = np.eye(inputs, inputs + 1, 1)[:, :, None]
    for _ in range(_ITERATIONS):
        steps = 1e-6 * (1 + np.abs(u)) * np.where(u - lower < upper - u, 1.0, -1.0)
        probes = (u[:, None] + directions * steps[:, None]).reshape(inputs, -1)
        values = phase.rates(states, probes, time).reshape(size, inputs + 1, count)
        misses = (rates - values[:, 0]).T[:, :, None]
        slopes = ((values[:, 1:] - values[:, :1]) / steps).transpose(2, 0, 1)
        # Each row is weighed by its slope, so that the units of the states do not matter.
        norms = np.sqrt((slopes * slopes).sum(axis=2, keepdims=True))
        counts = np.isfinite(misses + norms) & (norms > 1e-8 * np.abs(values[:, 0].T[:, :, None]))
        norms[~counts] = 1.0
        slopes, misses = (np.where(counts, part, 0.0) / norms for part in (slopes, misses))
        normal = slopes.mT @ slopes + 1e-10 * np.eye(inputs)
        step = np.linalg.solve(normal, slopes.mT @ misses)[..., 0].T
        before, u = u, (u + step).clip(lower, upper)
        if np.abs(u - before).max() <= 1e-3 * np.abs(u).max():
            break
    return u
