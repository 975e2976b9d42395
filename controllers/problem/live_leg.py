"""Change a leg's size, bounds and values in place, through live views of its graph's arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, Indices
from . import grids
from .leg import Leg
from .parameters import Signal
from .terms import PREVIOUS_INPUT, Field, stage
from .trajectory import Scales, Trajectory


class _Rows:
    """Views of one array's attributes, with a row per vertex."""

    def __init__(self, leg: Leg, key: Any) -> None:
        self.value, self.lower, self.upper, self.fixed, self.scale = (
            leg.rows(attribute, key) for attribute in ("value", "lower", "upper", "fixed", "scale")
        )


class LiveLeg:
    """A leg of a graph that is complete. Its first stage lies at ``capacity - N``."""

    def __init__(self, leg: Leg) -> None:
        self._leg, self._graph = leg, leg.graph
        self.phase, self.layout = leg.phase, leg.layout()
        self.N = self.capacity = leg.capacity
        self._x, self._u, self._dt = (_Rows(leg, key) for key in (stage.x, stage.u, stage.dt))
        self._t = _Rows(leg, stage.t) if stage.t in leg.arrays else None
        self._fields = [(key, _Rows(leg, key)) for key in leg.arrays if isinstance(key, Field)]
        self._signals = [(key, _Rows(leg, key)) for key in leg.arrays if isinstance(key, Signal)]
        self._ratios = None if leg.ratios is None else leg.rows("value", "ratio")[:, 0]
        self._count = None if leg.count is None else leg.graph.values[leg.count.span]
        self._time_is_fixed = self._t is not None and bool(self._t.fixed.all())
        read = (item for term in leg.terms.values() for item in term.arguments)
        self._reads_time = stage.t in read or not self._time_is_fixed or leg.is_one_of_several
        # Where the intervals are tied to each other, the first carries the bounds for all.
        self._first_dt_only = not (leg.is_global or leg.is_free)
        self._given: Any = None
        self._previous = dict(self._fields).get(PREVIOUS_INPUT)
        self._end = b""
        self._fixed_end: slice | Indices = slice(None)

    def switch_on(self, N: int, given: Any) -> None:
        """Give the leg N intervals and its phase's bounds.

        `given` is True or a mask of the start's fixed components, or None after another leg.
        """
        phase, x, u, dt = self.phase, self._x, self._u, self._dt
        x.lower[:], x.upper[:] = phase.x_bounds
        u.lower[:], u.upper[:] = phase.u_bounds
        dt.lower[:], dt.upper[:] = (-np.inf, np.inf) if self._first_dt_only else phase.dt_bounds
        self._given = given
        self._reshape(N)

    def resize(self, N: int) -> None:
        """Reshape to N intervals."""
        if N != self.N:
            self._switch_head(False)
            self._reshape(N)

    def _reshape(self, N: int) -> None:
        self.N, head = N, self.capacity - N
        for array, stop in self._leg.windows:
            array.window = (head, stop)
        self._switch_head(True)
        if self._count is not None:
            self._count[0] = N
        if self._ratios is not None:
            parts = grids.shares(self.phase.grid, N)
            self._ratios[head:] = parts[1:] / parts[:-1]
        if self.phase.has_fixed_dt:
            parts = grids.shares(self.phase.grid, N)[: len(self._dt.value)]
            self._dt.value[-N:, 0] = self.phase.dt_bounds[0] * (parts / parts[0])

    def _switch_head(self, on: bool) -> None:
        """Give the first stage what sets it apart from the others, or take that away."""
        head, phase = self.capacity - self.N, self.phase
        if self._given is None:
            # The end of the leg before has these bounds, and twice would be degenerate.
            x = self._x
            x.lower[head], x.upper[head] = (
                (-np.inf, np.inf) if on and not phase.reset else phase.x_bounds
            )
        else:
            self._x.fixed[head] = on and self._given
            if self._t is not None:
                self._t.fixed[head] = on or self._time_is_fixed
        if self._first_dt_only:
            dt = self._dt
            dt.lower[head], dt.upper[head] = phase.dt_bounds if on else (-np.inf, np.inf)
        if self._previous is not None and self._given is not None:
            self._previous.fixed[head] = on

    def limit_dt(self, shortest: float, longest: float) -> None:
        """Bound the first interval in place of the phase, until this is undone."""
        if not self._leg.is_free and not self.phase.has_fixed_dt:
            row = self.capacity - self.N if self._first_dt_only else 0
            self._dt.lower[row], self._dt.upper[row] = shortest, longest

    def start_at(self, start: Array, given: Array | None) -> None:
        """Set the first state, or its `given` components, and the input before it."""
        if self._previous is not None:
            self._previous.value[self.capacity - self.N] = self.phase.resting_input
        if given is None:
            self._x.value[self.capacity - self.N] = start
        else:
            np.copyto(self._x.value[self.capacity - self.N], start, where=given)

    def end_at(self, point: Array, slack: Array | None) -> None:
        """Fix the components of the last state that are neither NaN nor have a `slack`."""
        key = point.tobytes() if slack is None else point.tobytes() + slack.tobytes()
        if key == self._end:
            self._x.value[-1, self._fixed_end] = point[self._fixed_end]
            return
        x, fixed = self._x, ~np.isnan(point)
        x.lower[-1], x.upper[-1] = self.phase.end_bounds or self.phase.x_bounds
        if slack is not None:
            loose = slack > 0
            np.fmax(x.lower[-1], point - slack, out=x.lower[-1], where=loose)
            np.fmin(x.upper[-1], point + slack, out=x.upper[-1], where=loose)
            fixed &= ~loose
        np.copyto(x.value[-1], point, where=fixed)
        self._end, self._fixed_end = key, slice(None) if fixed.all() else fixed.nonzero()[0]
        if (fixed != x.fixed[-1]).any():
            x.fixed[-1] = fixed
            self._graph.switched()

    def set_time(self, t: float, shrinking: bool) -> float:
        """Set the times of the nodes and the signals there, and return the time of the last."""
        assert self._t is not None
        head = self.capacity - self.N
        time = self._t.value[head:, 0]
        if self._reads_time or any(callable(signal._value) for signal, _ in self._signals):
            time[0], time[1:] = t, self._dt.value[-self.N :, 0]
            np.cumsum(time, out=time)
        for signal, rows in self._signals:
            rows.value[head:] = signal._rows(time, shrinking)
        return time.item(-1)

    def load(self, guess: Trajectory) -> None:
        """Take the values of a guess that has this leg's N."""
        head = self.capacity - self.N
        self._x.value[head:], self._u.value[head:] = guess.states, guess.inputs
        if not self.phase.has_fixed_dt:
            self._dt.value[-self.N :, 0] = guess.steps[0] if self._leg.is_global else guess.steps
        for field, rows in self._fields:
            known = guess.fields and guess.fields.get(field.name)
            rows.value[head:] = known if isinstance(known, np.ndarray) else field.guess(guess)
        if guess.params is not None and self.phase.param_bounds is not None:
            free = ~np.isnan(self.phase.param_bounds[0])
            params = self.layout.data["params"].rows((self._graph.values,), self.N)[0]
            if guess.params.shape == params.shape:
                params[free] = guess.params[free]

    def set_scales(self, scales: Scales) -> None:
        """Set the size of a typical change of each variable."""
        self._x.scale[:], self._u.scale[:], self._dt.scale[:] = scales
        if self._t is not None:
            self._t.scale[:] = self.N * scales.dt
        for field, rows in self._fields:
            rows.scale[:] = field.scale(scales, self.capacity)
