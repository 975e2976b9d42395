"""Notice a loop that keeps finding plans and yet gets no closer to its target."""

from __future__ import annotations

import math

# The time to go must halve within this many durations of the longest plan.
_PATIENCE = 1.5


class Watchdog:
    """Follows the time that the plans promise, from one arrival or target to the next."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Begin to watch a new move."""
        self._mark, self._longest, self._waited = math.inf, 0.0, 0.0

    def is_stuck(self, time_to_go: float, held: float) -> bool:
        """Take note of a step, and tell whether the time to go has not halved for too long."""
        self._longest, self._waited = max(self._longest, time_to_go), self._waited + held
        if time_to_go < self._mark / 2:
            self._mark, self._waited = time_to_go, 0.0
        return self._waited > _PATIENCE * self._longest
