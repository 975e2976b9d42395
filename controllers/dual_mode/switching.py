"""When control passes between the MPC and the LQR."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ..switch_levels import (
    CALM_STEPS,
    ENERGY_MARGIN,
    LEAST_JITTER,
    LEAST_PUSH,
    RADIUS_MARGIN,
    SUDDEN,
)
from .approach import Approach
from .invariance import TerminalRegion


class Switch:
    """Hysteresis around a region that need not be invariant.

    The LQR takes over inside the region. It gives up only when the state is outside, by
    more than the noise, and its Lyapunov function is well above where it should be by now.
    A trajectory that swings out of the region on its way to the target passes that last test.

    A gentle LQR has a large region, in which it is slow. So with `heeds_pushes`, as for a designed
    region, the MPC finishes its `Approach` first, and takes each sudden jump inside the region.
    """

    def __init__(self, heeds_pushes: bool) -> None:
        self._heeds_pushes = heeds_pushes
        self._calm_steps, self._recent_jump = 0, 0.0
        self.in_lqr = False
        self._approach: Approach | None = None
        self._last_offset: Array = np.empty(0)
        self._last_level = math.inf
        self._expected = 0.0
        self._jitter = LEAST_JITTER

    def restart(self) -> None:
        """Decide the next step afresh, as for a new target."""
        self.in_lqr, self._approach = False, None
        self._calm_steps, self._last_level = 0, math.inf

    def update(self, region: TerminalRegion, offset: Array, held: float, slewing: bool) -> bool:
        """Tell whether the LQR acts at this offset, a time `held` after the last step.

        `slewing` says that a rate limit still keeps the input from reaching the LQR's.
        """
        level = float(offset.dot(region.S).dot(offset))
        if self._heeds_pushes and self._is_pushed(region, offset, level):
            self.in_lqr = False
        elif self.in_lqr:
            self._track_noise(region, offset)
            self.in_lqr = self._holds(region, offset, level, slewing)
        else:
            if self._approach is not None:
                self._approach = self._approach.measured(region, level, held)
            self.in_lqr = self._enters(region, level)
            self._expected = _energy(region, offset)
        if self.in_lqr or not self._heeds_pushes:
            self._approach = None
        elif self._approach is None:
            self._approach = Approach(level, level)
        self._calm_steps = self._calm_steps + 1 if self.in_lqr else 0
        self._last_offset, self._last_level = offset, level
        return self.in_lqr

    def yields_after(self, region: TerminalRegion, command: Any) -> bool:
        """Note the MPC's command for this step, and tell whether the LQR should act instead."""
        if self._approach is not None:
            self._approach = self._approach.planned(region, self._last_level, command)
            if self._approach.beaten and self._last_level <= 1:
                self.in_lqr, self._approach = True, None
                self._expected = _energy(region, self._last_offset)
        return self.in_lqr

    def _enters(self, region: TerminalRegion, level: float) -> bool:
        if level > 1:
            # Near a bound, the MPC goes on through the surroundings as long as it gets closer.
            return self._last_level <= level <= region.room
        return not self._heeds_pushes or (self._approach or Approach(level, level)).is_over(level)

    def _is_pushed(self, region: TerminalRegion, offset: Array, level: float) -> bool:
        if not self._calm_steps or region.room > 1:
            self._recent_jump = 0.0
            return False
        step = offset - self._last_offset
        jump, recent = float(step.dot(region.S).dot(step)), self._recent_jump
        self._recent_jump = max(jump, 0.9 * recent)
        sudden = self._calm_steps > CALM_STEPS and jump > max(LEAST_PUSH, SUDDEN * recent)
        return sudden and level > jump / 2

    def _holds(self, region: TerminalRegion, offset: Array, level: float, slewing: bool) -> bool:
        energy = _energy(region, offset)
        if level <= region.room or slewing:
            self._expected = energy
            return True
        # Half the nominal decay leaves room for model error, and still ends a stalemate.
        self._expected = min(energy, self._expected * (1 - region.law.loop.lyapunov[1] / 2))
        margin = RADIUS_MARGIN + 4 * math.sqrt(self._jitter)
        return level <= region.room * margin**2 or energy <= ENERGY_MARGIN * self._expected

    def _track_noise(self, region: TerminalRegion, offset: Array) -> None:
        """Follow the median jump between measurements, which a single push cannot move far."""
        jump = offset - self._last_offset
        larger = jump.dot(region.S).dot(jump) > self._jitter * region.room
        self._jitter = self._jitter * 1.4 if larger else max(self._jitter / 1.4, LEAST_JITTER)


def _energy(region: TerminalRegion, offset: Array) -> float:
    return float(offset.dot(region.law.loop.lyapunov[0]).dot(offset))
