"""Where a phase's numbers lie in a solution, so that it can be read without its graph."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...hypergraph.arguments import Array
from ...solvers import Solution
from .trajectory import Series, Trajectory

VALUES, MULTIPLIERS, BOUND_MULTIPLIERS = range(3)
# Multipliers of a solve that ended otherwise would mislead the next one.
_WARM = ("converged", "time_limit", "unfinished")


class Span(NamedTuple):
    """Where an array's rows lie in one of a solution's three flat arrays.

    It has `N + surplus` rows that end at `stop`, or one if `surplus` is None. `power` is that of
    a `Series`.
    """

    flat: int
    stop: int
    width: int
    surplus: int | None
    power: int | None

    def rows(self, flats: Any, N: int) -> Array:
        """Return a view of the rows."""
        count = 1 if self.surplus is None else N + self.surplus
        return flats[self.flat][self.stop - count * self.width : self.stop].reshape(
            count, self.width
        )


class Layout(NamedTuple):
    """The spans of one phase.

    `series` are multipliers and slacks, `fields` the further variables, and `data` the plant's
    params, and each parameter and signal under its term's key and its place among the arguments.
    """

    x: Span
    u: Span
    dt: Span
    series: dict[str, Span]
    fields: dict[str, Span]
    data: dict[str, Span]

    def read(self, solution: Solution, N: int, warm: bool = True) -> Trajectory:
        """Return the trajectory in a solution, as views of it; if `warm`, with its multipliers."""
        flats = (solution.values, solution.multipliers, solution.bound_multipliers)
        steps = self.dt.rows(flats, N)[:, 0]
        series = fields = None
        if warm and solution.status in _WARM:
            series = {key: Series(s.rows(flats, N), s.power) for key, s in self.series.items()}
            fields = {key: span.rows(flats, N) for key, span in self.fields.items()}
        params = self.data["params"].rows(flats, N)[0] if "params" in self.data else None
        steps = steps if len(steps) == N else steps.repeat(N)
        return Trajectory(
            steps, self.x.rows(flats, N), self.u.rows(flats, N), series, params, fields
        )

    def first_step(self, values: Array, N: int) -> float:
        """Return the length of the first interval."""
        return values.item(self.dt.stop - (1 if self.dt.surplus is None else N))

    def duration(self, values: Array, N: int) -> float:
        """Return the length of all intervals together."""
        stop = self.dt.stop
        if self.dt.surplus is None:
            return N * values.item(stop - 1)
        return max(float(values[stop - N : stop].sum()), 0.0)

    def first_input(self, values: Array, N: int) -> Array:
        """Return a view of the first interval's input."""
        _, stop, width, _, _ = self.u
        return values[stop - N * width : stop - (N - 1) * width]
