"""States, inputs and multipliers over a horizon, and their transfer to another grid."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array


class Series(NamedTuple):
    """Further numbers with a row per stage, such as multipliers.

    They are proportional to the interval's length to the given `power`. None marks a single
    row that belongs to no stage.
    """

    rows: Array
    power: int | None


class Trajectory(NamedTuple):
    """A guess or a result, with a row per grid point or interval.

    `series` is None for a bare guess. Otherwise the solver makes a warm start.
    """

    steps: Array
    states: Array
    inputs: Array
    series: dict[Any, Series] | None = None

    @property
    def time(self) -> Array:
        """The grid points."""
        return np.concatenate([[0.0], np.cumsum(self.steps)])

    def bent(self, start: Array, target: Array, angles: tuple[int, ...] = ()) -> Trajectory:
        """Spread the misses at both ends along the path, after taking whole turns off angles."""
        states = self.states.copy()
        for i in angles:
            states[:, i] += math.tau * np.rint((start[i] - states[0, i]) / math.tau)
        progress = np.linspace(0.0, 1.0, len(states))[:, None]
        miss = np.where(target == target, target - states[-1], 0.0)
        states += (1 - progress) * (start - states[0]) + progress * miss
        return self._replace(states=states)

    def resample(self, parts: Array, elapsed: float = 0.0) -> Trajectory:
        """Divide what is left after `elapsed` into intervals of the given shares."""
        old = self.time
        count = len(self.steps)
        # Half an interval is always kept, so that a plan that has run out still makes a guess.
        begin = min(elapsed, old[-1] - 0.5 * self.steps[-1])
        steps = (old[-1] - begin) * parts
        # The slopes of the interpolation would overflow in a time that is next to nothing.
        if old[-1] > 1e-250:
            new = np.concatenate([[begin], begin + np.cumsum(steps)])
            points = np.interp(new, old, np.arange(count + 1.0))
        else:
            points = np.linspace(0.0, count, len(parts) + 1)
        widths = points[1:] - points[:-1]
        # Inputs are averaged, which keeps the area under a switch.
        area = _at(np.cumsum(np.vstack([0 * self.inputs[:1], self.inputs]), axis=0), points)
        inputs = (area[1:] - area[:-1]) / np.maximum(widths, 1e-300)[:, None]
        series = None
        if self.series is not None:
            middles, ratio = points[:-1] + (widths - 1) / 2, float(widths.mean())
            series = {}
            for key, (rows, power) in self.series.items():
                surplus = len(rows) - count
                if power is None or not len(rows):
                    series[key] = Series(rows, power)
                else:
                    where = points if surplus > 0 else middles[: len(parts) + surplus]
                    series[key] = Series(_at(rows, where) * ratio**power, power)
        return Trajectory(steps, _at(self.states, points), inputs, series)


def _at(rows: Array, positions: Array) -> Array:
    """Interpolate between rows."""
    positions = np.minimum(np.maximum(positions, 0), len(rows) - 1)
    below = positions.astype(np.intp)
    low = rows[below]
    return low + (positions - below)[:, None] * (rows[np.minimum(below + 1, len(rows) - 1)] - low)
