"""The true plant of a simulation, with its input delay, disturbance and pushes."""

from __future__ import annotations

import array
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_positive, as_vector, by_label
from ...hypergraph.errors import ModelError
from ...plants import Plant
from ...plants.dynamics import Dynamics
from ...plants.integration import hold
from ...plants.plant import dynamics_of

# Time is a sum of steps, so instants that are meant to be equal differ by rounding.
_SIMULTANEOUS = 1e-12


class TruePlant:
    """Carries the state `x` forward from the time `t`, under the input `u`.

    The arguments are those of `simulate`.
    """

    def __init__(
        self, plant: Plant, x_start: Any, u_start: Any, delay: Any, disturbance: Any, pushes: Any
    ) -> None:
        self.t = 0.0
        x_start = by_label(x_start, "x_start", plant.state_names)
        self.x = plant.normalize(as_vector(x_start, "x_start", plant.state_names))
        self.path = PathRecorder(plant.n_states)
        self._plant = plant
        u_start = by_label(u_start, "u_start", plant.input_names, 0.0)
        self.u = as_vector(u_start, "u_start", plant.input_names, broadcast=True)
        self._delay = as_positive(delay, "delay", zero=True)
        if disturbance is not None and not callable(disturbance):
            disturbance = as_vector(disturbance, "disturbance", plant.state_names)
        self._disturbance = disturbance
        self._pushes = _schedule(pushes, plant.n_states)
        self._in_transit: deque[tuple[float, Array]] = deque()
        # A discrete plant's steps so far, and the input that it read when the present one began.
        self._steps = 0
        self._sampled: Array | None = None
        self._apply_events()

    @property
    def eventful(self) -> bool:
        """Whether something other than the controller can still move the state."""
        return bool(self._pushes) or self._disturbance is not None or self._plant.time_varying

    def run(self, u: Array, until: float) -> None:
        """Send the input `u`, and go on to the time `until`."""
        self._in_transit.append((self.t + self._delay, u))
        self._apply_events()
        f = dynamics_of(self._plant)
        disturbance = None if self._disturbance is None else self._disturbance_at
        while self.t < until:
            stop = until
            for queue in (self._in_transit, self._pushes):
                if queue and queue[0][0] < stop - self._rounding(stop):
                    stop = queue[0][0]
            if f.dt is None:
                self._integrate(f, disturbance, stop)
            else:
                self._sample_and_hold(f, f.dt, disturbance, stop)
            self._apply_events()

    def _integrate(self, f: Dynamics, disturbance: Any, stop: float) -> None:
        start, x, u = self.t, self.x, self.u
        after = hold(f, x, u, start, np.array([0.0, stop - start]), disturbance)[:, -1]
        first, last = f(x, u, start), f(after, u, stop)
        if disturbance is not None:
            first, last = first + disturbance(start), last + disturbance(stop)
        self.path.add(start, x, after, first, last)
        self.t, self.x = stop, after

    def _sample_and_hold(self, f: Dynamics, dt: float, disturbance: Any, stop: float) -> None:
        """Go on to `stop` or the end of the present step, whichever comes first."""
        if self._sampled is None:
            self._sampled = self.u
        still = np.zeros(self.x.size)
        self.path.add(self.t, self.x, self.x, still, still)
        end = (self._steps + 1) * dt
        if end <= stop + self._rounding(stop):
            span = np.array([0.0, dt])
            self.x = hold(f, self.x, self._sampled, self._steps * dt, span, disturbance)[:, -1]
            self._steps, self._sampled = self._steps + 1, None
        self.t = end if end < stop - self._rounding(stop) else stop

    def _rounding(self, t: float) -> float:
        return max(_SIMULTANEOUS * t, 1e-6 * (self._plant.dt or 0.0))

    def _apply_events(self) -> None:
        now = self.t + self._rounding(self.t)
        while self._in_transit and self._in_transit[0][0] <= now:
            self.u = self._in_transit.popleft()[1]
        while self._pushes and self._pushes[0][0] <= now:
            self.x = self.x + self._pushes.popleft()[1]
        if self._plant.quaternions:
            self.x = self._plant.normalize(self.x)

    def _disturbance_at(self, t: float) -> Array:
        if not callable(self._disturbance):
            return self._disturbance
        return as_vector(self._disturbance(t), "disturbance(t)", self.x.size)


class PathRecorder:
    """Collects the state and its rate at both ends of each stretch with one input and no push."""

    def __init__(self, size: int) -> None:
        self._size, self._numbers = size, array.array("d")

    def add(self, t: float, *ends: Array) -> None:
        """Note the start time, the first and last state, and the first and last rate."""
        self._numbers.append(t)
        self._numbers.frombytes(np.concatenate(ends).tobytes())

    def cubics(self, end: float) -> tuple[Array, Array]:
        """Return the stretches' limits up to `end`, and the coefficients of Hermite's cubics."""
        table = np.array(self._numbers).reshape(-1, 1 + 4 * self._size)
        table = table[table[:, 0] < end].T
        knots = np.append(table[0], end)
        start, stop, first, last = table[1:].reshape(4, self._size, -1)
        with np.errstate(all="ignore"):
            change, first, last = stop - start, first * np.diff(knots), last * np.diff(knots)
            # A stiff state's rates say little of its change, and a cubic would overshoot.
            smooth = np.abs(2 * change - first - last) < 0.5 * (np.abs(first) + np.abs(last))
            first, last = np.where(smooth, first, change), np.where(smooth, last, change)
            cubics = start, first, 3 * change - 2 * first - last, first + last - 2 * change
        return knots, np.array(cubics)


def _schedule(pushes: Any, size: int) -> deque[tuple[float, Array]]:
    if pushes is None:
        return deque()
    try:
        pairs = [
            (t, jump) for t, jump in (pushes.items() if isinstance(pushes, Mapping) else pushes)
        ]
    except (TypeError, ValueError):
        raise ModelError(f"pushes must map times to jumps of the state, not {pushes!r}") from None
    events = [
        (as_positive(t, "a time in pushes", zero=True), as_vector(jump, "a jump in pushes", size))
        for t, jump in pairs
    ]
    return deque(sorted(events, key=lambda event: event[0]))
