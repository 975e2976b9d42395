"""MPC far from the target, LQR near it."""

from __future__ import annotations

import copy
import math
from time import perf_counter
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_positive, as_vector
from ...hypergraph.errors import ModelError
from ...plants import Plant
from ..command import Command
from .ellipse import Ellipse, as_ellipse
from .invariance import Zone
from .lqr import Lqr, as_target, clip
from .switching import Switch
from .zones import Zones

_MPC_MEMBERS = ("step", "reset", "prepare", "plant", "u_bounds", "x_bounds", "du_bounds")
# Once this share of the MPC's deadline is spent, the design for a new target pauses.
_DESIGN_SHARE = 0.2


class DualMode:
    """An MPC that hands over to an LQR inside an ellipse around the target.

    After a push or a new target, the MPC takes over again with a fresh horizon. The LQR's input
    is clipped to the MPC's input and rate limits.

    Parameters
    ----------
    mpc : TimeOptimalMPC or another MPC
        The controller outside the region.
    lqr : Lqr
        The controller inside it.
    region : Ellipse or array_like, optional
        The region (x - x_target)' S (x - x_target) <= 1, or its matrix S. It need not be
        invariant. By default, an ellipse is designed for each target that keeps all bounds and,
        at every point sampled, is invariant for the nonlinear plant.
    """

    def __init__(self, mpc: Any, lqr: Lqr, region: Any = None) -> None:
        if not all(hasattr(mpc, name) for name in _MPC_MEMBERS):
            raise ModelError(f"mpc must be an MPC such as TimeOptimalMPC(problem), not {mpc!r}")
        if not isinstance(lqr, Lqr):
            raise ModelError(f"lqr must be an Lqr, not {lqr!r}")
        sizes = [(plant.n_states, plant.n_inputs) for plant in (mpc.plant, lqr.plant)]
        if sizes[0] != sizes[1]:
            raise ModelError(f"mpc has {sizes[0]} states and inputs, but lqr has {sizes[1]}")
        self._mpc = mpc
        self._lqr = lqr
        self._given = None if region is None else as_ellipse(region, lqr.plant.n_states).matrix
        self._zones = Zones(mpc, lqr, self._given)
        self._prepared = False
        self._forget(None)

    def _forget(self, last_input: Array | None) -> None:
        self._switch = Switch(heeds_pushes=self._given is None)
        self._last_zone: Zone | None = None
        self._last_input = last_input
        self._last_dt = self._lqr.dt
        self._slew_time = 0.0

    @property
    def mpc(self) -> Any:
        """The controller outside the region."""
        return self._mpc

    @property
    def lqr(self) -> Lqr:
        """The controller inside the region."""
        return self._lqr

    @property
    def plant(self) -> Plant:
        """The MPC's model."""
        return self._mpc.plant

    def region(self, x_target: Any) -> Ellipse:
        """Return the ellipse around a target in which the LQR takes over."""
        return Ellipse(self._zones.finished(as_target(x_target, self.plant)).S)

    def prepare(self, x: Any, x_target: Any) -> None:
        """Compile and design everything now, so that no step has to."""
        x = as_vector(x, "x", self.plant.n_states)
        x_f = as_target(x_target, self.plant)
        self._zones.finished(x_f)
        self._mpc.prepare(x, x_f)
        self._prepared = True

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for the measured state `x`.

        Parameters
        ----------
        x : array_like
            The measured state.
        x_target : array_like
            A steady state of the plant.
        elapsed : float, optional
            The time since the last step, if the last command was not held for its dt.

        Raises
        ------
        ModelError
            For a bad argument, such as a NaN in `x`. The controller is then as it was before.
        """
        started = perf_counter()
        plant = self.plant
        x = as_vector(x, "x", plant.n_states)
        x_f = as_target(x_target, plant)
        held = self._last_dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        begun = started
        if not self._prepared:
            self.prepare(x, x_f)
            begun = perf_counter()
        share = _DESIGN_SHARE * (getattr(self._mpc, "deadline", None) or math.inf)
        zone = self._zones.at(x_f, begun + share)
        offset = plant.difference(x, x_f)
        switch = copy.copy(self._switch)  # The MPC may yet refuse this step.
        if zone is None or (
            self._last_zone and not self._zones.serves(self._last_zone, zone.law.x_f)
        ):
            switch.restart()
        entering = not switch.in_lqr
        if zone is not None and switch.update(zone, offset, slewing=self._slew_time > 0):
            command = self._lqr_command(zone.law.input(offset), held, entering)
        elif self._switch.in_lqr:
            self._mpc.reset(self._last_input)
            command = self._mpc_command(x, x_f, held, begun)
        else:
            command = self._mpc_command(x, x_f, elapsed, begun)
        self._switch, self._last_zone = switch, zone
        self._last_input, self._last_dt = np.array(command.u, dtype=float), command.dt
        command.cpu_time = perf_counter() - started
        return command

    def reset(self, last_input: Any = None) -> None:
        """Forget all earlier steps. Rate limits hold against `last_input`, if it is given."""
        if last_input is not None:
            last_input = as_vector(last_input, "last_input", self.plant.n_inputs)
        self._mpc.reset(last_input)
        self._forget(last_input)

    def __repr__(self) -> str:
        region = "designed" if self._given is None else Ellipse(self._given)
        return f"DualMode({self._mpc!r}, {self._lqr!r}, region={region})"

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code stays behind, so a copy has to prepare again.
        return {**self.__dict__, "_prepared": False}

    def _mpc_command(self, x: Array, x_f: Array, elapsed: float | None, started: float) -> Command:
        """Step the MPC, within what is left of its deadline if it has one."""
        mpc, deadline = self._mpc, getattr(self._mpc, "deadline", None)
        if not deadline:
            return mpc.step(x, x_f, elapsed=elapsed)
        mpc.deadline = max(deadline - (perf_counter() - started), 0.2 * deadline)
        try:
            return mpc.step(x, x_f, elapsed=elapsed)
        finally:
            mpc.deadline = deadline

    def _lqr_command(self, wanted: Array, held: float, entering: bool) -> Command:
        """Apply the rate limits, and note how long they may excuse a rising level."""
        u, slew_time = wanted, 0.0
        down, up = self._mpc.du_bounds
        if self._last_input is not None and not (np.isinf(down) & np.isinf(up)).all():
            # An unlimited input stays unlimited when no time has passed.
            span = max(held, np.finfo(float).tiny)
            u = clip(wanted, self._last_input + span * down, self._last_input + span * up)
            u = clip(u, *self._mpc.u_bounds)
            gap = wanted - u
            if gap.any():
                speed = np.abs(np.where(gap > 0, up, down))
                needed = np.divide(np.abs(gap), speed, out=np.zeros_like(gap), where=speed > 0)
                # The LQR's input moves on meanwhile, hence twice the time.
                slew_time = 2 * needed.max() if entering else self._slew_time - held
        self._slew_time = slew_time
        return Command(u, self._lqr.dt, 0, "lqr", "optimal", 0.0)
