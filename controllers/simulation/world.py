"""The true plant of a simulation, with its input delay, disturbance and pushes."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_positive, as_vector
from ...hypergraph.errors import ModelError
from ...plants import Plant
from ...plants.integration import hold
from ...plants.plant import dynamics_of


class World:
    """Carries the state `x` forward from the time `t`. The arguments are those of `simulate`."""

    def __init__(
        self, plant: Plant, x_start: Any, u_start: Any, delay: Any, disturbance: Any, pushes: Any
    ) -> None:
        self.t = 0.0
        self.x = as_vector(x_start, "x_start", plant.n_states)
        self._plant = plant
        self._u = as_vector(u_start, "u_start", plant.n_inputs, broadcast=True)
        self._delay = as_positive(delay, "delay", zero=True)
        if disturbance is not None and not callable(disturbance):
            disturbance = as_vector(disturbance, "disturbance", plant.n_states)
        self._disturbance = disturbance
        self._pushes = _schedule(pushes, plant.n_states)
        self._in_transit: deque[tuple[float, Array]] = deque()
        self._apply_events()

    @property
    def eventful(self) -> bool:
        """Whether something other than the controller can still move the state."""
        return bool(self._pushes) or self._disturbance is not None

    def run(self, u: Array, until: float) -> None:
        """Send the input `u`, and go on to the time `until`."""
        self._in_transit.append((self.t + self._delay, u))
        self._apply_events()
        disturbance = None if self._disturbance is None else self._disturbance_at
        while self.t < until:
            stop = until
            for queue in (self._in_transit, self._pushes):
                if queue and queue[0][0] < stop * (1 - _SIMULTANEOUS):
                    stop = queue[0][0]
            span = np.array([0.0, stop - self.t])
            self.x = hold(dynamics_of(self._plant), self.x, self._u, self.t, span, disturbance)[
                :, -1
            ]
            self.t = stop
            self._apply_events()

    def _apply_events(self) -> None:
        now = self.t * (1 + _SIMULTANEOUS)
        while self._in_transit and self._in_transit[0][0] <= now:
            self._u = self._in_transit.popleft()[1]
        while self._pushes and self._pushes[0][0] <= now:
            self.x = self.x + self._pushes.popleft()[1]

    def _disturbance_at(self, t: float) -> Array:
        if not callable(self._disturbance):
            return self._disturbance
        return as_vector(self._disturbance(t), "disturbance(t)", self.x.size)


# Time is a sum of steps, so instants that are meant to be equal differ by rounding.
_SIMULTANEOUS = 1e-12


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
