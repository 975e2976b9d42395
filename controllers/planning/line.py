"""The straight-line guess. It is compiled, since numpy would take a tenth of a quick solve."""

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.native import Entry, Floats, Struct
from ..problem.grids import shares
from ..problem.model import Model
from ..problem.trajectory import Trajectory


class _Points(Struct):
    """The first and last row of `states` hold the two ends."""

    N: int
    width: int
    duration: float
    shares: Floats
    steps: Floats
    states: Floats


@Entry
def _draw(p: _Points, task: int) -> int:
    for i in range(p.width):
        start, end = p.states[i], p.states[p.N * p.width + i]
        end, passed = end if end == end else start, 0.0
        for k in range(p.N):
            p.steps[k] = p.duration * p.shares[k]
            p.states[k * p.width + i] = start + passed * (end - start)
            passed += p.shares[k]
        p.states[p.N * p.width + i] = end
    return 0


class Line:
    """States on a line, with free ends held at the start, and inputs nearest to zero."""

    def __init__(self, model: Model, N: int) -> None:
        p = self._points = _Points()
        p.N, p.width, p.shares = N, model.plant.n_states, shares(model.grid, N)
        p.steps, p.states = np.empty(N), np.empty((N + 1, p.width))
        self._shortest, self._longest = (dt / float(p.shares[0]) for dt in model.dt_bounds)
        self._guess = Trajectory(p.steps, p.states, model.resting_input[None].repeat(N, axis=0))

    def between(self, start: Array, target: Array, tf: float) -> Trajectory:
        """Return the line that lasts `tf`, if dt's bounds allow. The next call overwrites it."""
        p = self._points
        p.states[0], p.states[-1] = start, target
        p.duration = min(max(tf, self._shortest), self._longest)
        _draw(p)
        return self._guess


def straight_line(model: Model, start: Array, target: Array, N: int, tf: float) -> Trajectory:
    """Return a `Line` between two ends, in memory of its own."""
    return Line(model, N).between(start, target, tf)
