"""Whether the MPC should go on inside the region, where the LQR could take over."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..switch_levels import ARRIVED, EDGE, LATE, LEAST_MOVE, PROGRESS
from .ellipse import quadratic
from .invariance import TerminalRegion


class Approach(NamedTuple):
    """The MPC's record in one move.

    The LQR's last stretch is slow, and may overshoot. So the MPC goes on until the move has all
    but arrived, as long as it keeps ahead of the LQR. Noise and model errors end that: each time
    that a plan is due, the distance is compared with that at which the plan was made.

    Attributes
    ----------
    start, least : float
        The level at which the move began, and the lowest since.
    planned_at, duration, elapsed : float
        The level at which the plan under test was made, its duration, and its age. The duration is
        infinite before the first test.
    beaten : bool
        Whether the LQR would have done better.
    """

    start: float
    least: float
    planned_at: float = math.inf
    duration: float = math.inf
    elapsed: float = 0.0
    beaten: bool = False

    def is_over(self, level: float) -> bool:
        """Tell whether the LQR should act, at a level inside the region."""
        arrived = level <= min(ARRIVED * self.start, LEAST_MOVE)
        return self.beaten or arrived or self.start <= LEAST_MOVE

    def measured(self, region: TerminalRegion, level: float, held: float) -> Approach:
        """Return the record after the state has reached `level`, a time `held` later."""
        elapsed, least = self.elapsed + held, min(self.least, level)
        if elapsed < self.duration:
            return self._replace(least=least, elapsed=elapsed)
        loop = region.law.loop
        under_lqr = loop.contraction ** (2 * elapsed / loop.dt)
        behind = level > max(min(PROGRESS, under_lqr), ARRIVED) * self.planned_at
        return Approach(self.start, least, beaten=self.beaten or behind)

    def planned(self, region: TerminalRegion, level: float, command: Any) -> Approach:
        """Return the record after the MPC has given a command at `level`."""
        if self.beaten or level > 1:
            return self
        plan = command.plan
        if plan is None and command.status != "optimal":
            return self._replace(beaten=True)
        # After a failed solve, the plan is an earlier one, of which N intervals are left.
        fresh = plan is not None and command.status == "optimal"
        duration = plan.tf if fresh else command.N * command.dt
        if math.isinf(self.duration):
            return self._replace(planned_at=level, duration=duration, elapsed=0.0)
        # An MPC that falls behind its plan and leaves the region may never come back. That is a
        # risk if it has just missed the target, or if the plant runs away by itself.
        late = self.elapsed + duration - self.duration > LATE * self.elapsed
        risky = self.least < PROGRESS * self.start or region.law.loop.growth * duration > 1
        if late and risky and _next_level(region, command) > max(level, EDGE):
            return self._replace(beaten=True)
        return self


def _next_level(region: TerminalRegion, command: Any) -> float:
    """Return the level at which the plan's present interval ends."""
    plan = command.plan
    if plan is None or not 0 < command.N < plan.states.shape[1]:
        return 0.0
    return float(quadratic(region.S, region.law.offset(plan.plant, plan.states[:, -command.N])))
