"""Notice a loop that keeps finding plans and yet gets no closer to its target."""

from __future__ import annotations

import math

# The time to go must halve within this many durations of the longest plan.
_PATIENCE = 1.5
# One setback may be a push. So many show a loop that keeps missing its target.
_SETBACKS = 2
# A plan this many times as long as all before it begins a new move.
_NEW_MOVE = 5.0


class Watchdog:
    """Follows the time that the plans promise, from one arrival or target to the next."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Begin to watch a new move."""
        self._mark = self._least = math.inf
        self._first = self._longest = self._waited = self._time_near = 0.0
        self._setbacks = 0

    def is_stuck(self, time_to_go: float | None, held: float) -> bool:
        """Take note of a step, and tell whether the time to go stalls or keeps coming back.

        That time is None if the step has no plan that reaches the target.
        """
        self._waited += held
        if time_to_go is not None and time_to_go > 0:
            self._note(time_to_go)
        return self._setbacks >= _SETBACKS or self._waited > _PATIENCE * self._longest > 0

    def excuses(self, is_near: bool, held: float) -> bool:
        """Tell whether a stuck loop is only making small moves against noise, at its target.

        One that stays there has arrived, and the next move is watched afresh.
        """
        self._time_near = self._time_near + held if is_near else 0.0
        if self._time_near > self._first / 2:
            self.restart()
        return is_near

    def _note(self, time_to_go: float) -> None:
        if time_to_go > _NEW_MOVE * self._longest:
            self.restart()
        self._first, self._longest = self._first or time_to_go, max(self._longest, time_to_go)
        if time_to_go < self._mark / 2:
            self._mark, self._waited = time_to_go, 0.0
        if time_to_go > self._least + self._first / 2:
            self._setbacks, self._least = self._setbacks + 1, time_to_go
        self._least = min(self._least, time_to_go)
