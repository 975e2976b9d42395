"""States, inputs and multipliers over a horizon, and their transfer to another grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array


class Scales(NamedTuple):
    """The size of a typical change of each state, of each input and of dt."""

    states: Array
    inputs: Array
    dt: float

    def suit(self, other: Scales) -> bool:
        """Tell whether these are near enough to the other for a solver's tolerance to hold."""
        mine, theirs = ([*s.states.tolist(), *s.inputs.tolist(), s.dt] for s in (self, other))
        return all(1e-3 * b < a < 50 * b for a, b in zip(mine, theirs, strict=True))


class Series(NamedTuple):
    """Further numbers with a row per stage, such as multipliers.

    They are proportional to the interval's length to the given `power`. None marks a single
    row that belongs to no stage.
    """

    rows: Array
    power: int | None


class Trajectory(NamedTuple):
    """A guess or a result for one phase, with a row per grid point or interval.

    `series` is None for a bare guess. Otherwise the solver makes a warm start. `params` are the
    plant's, if some are optimised. `fields` hold only while states and grid stay as they are.
    """

    steps: Array
    states: Array
    inputs: Array
    series: dict[str, Series] | None = None
    params: Array | None = None
    fields: dict[str, Array] | None = None

    @property
    def time(self) -> Array:
        """The grid points."""
        return np.concatenate([[0.0], np.cumsum(self.steps)])

    def bent(self, start: Array, target: Array) -> Trajectory:
        """Spread the misses at both ends along the path. NaN leaves a component where it is."""
        misses = np.array([start - self.states[0], target - self.states[-1]])
        misses[np.isnan(misses)] = 0.0
        if not misses.any():
            return self
        progress = np.linspace(0.0, 1.0, len(self.states))[:, None]
        states = self.states + (1 - progress) * misses[0] + progress * misses[1]
        return self._replace(states=states, fields=None)

    def shifted(self, passed: int, N: int) -> Trajectory:
        """Drop the first intervals, and repeat the last one until there are N."""

        def move(rows: Array) -> Array:
            count = N + len(rows) - len(self.steps)
            return rows[np.minimum(np.arange(passed, passed + count), len(rows) - 1)]

        series = self.series and {
            key: Series(rows if power is None or not len(rows) else move(rows), power)
            for key, (rows, power) in self.series.items()
        }
        return Trajectory(
            move(self.steps), move(self.states), move(self.inputs), series, self.params
        )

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
        area = interpolate_rows(
            np.cumsum(np.vstack([0 * self.inputs[:1], self.inputs]), axis=0), points
        )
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
                    series[key] = Series(interpolate_rows(rows, where) * ratio**power, power)
        return Trajectory(steps, interpolate_rows(self.states, points), inputs, series, self.params)


# A trajectory for each phase that is still ahead.
Path = tuple[Trajectory, ...]


def interpolate_rows(rows: Array, positions: Array) -> Array:
    """Interpolate between rows."""
    positions = np.minimum(np.maximum(positions, 0), len(rows) - 1)
    below = positions.astype(np.intp)
    low = rows[below]
    return low + (positions - below)[:, None] * (rows[np.minimum(below + 1, len(rows) - 1)] - low)
