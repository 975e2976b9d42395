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
from ...plants.plant import as_time
from ..command import Command, step_within_deadline, takes_time
from ..limits import Bounds, clip, rate_window
from ..switch_levels import LEAST_MOVE
from .ellipse import Ellipse, as_ellipse
from .invariance import TerminalRegion
from .lqr import Lqr, as_target
from .switching import Switch
from .terminal_regions import TerminalRegions

_MPC_MEMBERS = ("step", "reset", "prepare", "plant", "u_bounds", "x_bounds", "du_bounds")
# Once this share of the MPC's deadline is spent, the design for a new target pauses.
_DESIGN_SHARE = 0.2
# A target that moves ten times as far as in the step before has jumped, and does not drift.
_SUDDEN = 10.0**2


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
        invariant, and the LQR takes over as soon as the state is inside. By default, an ellipse
        is designed for each target that keeps all bounds and, at every point sampled, is invariant
        for the nonlinear plant. Inside that one, the MPC goes on for as long as it is the faster.
    """

    def __init__(self, mpc: Any, lqr: Lqr, region: Any = None) -> None:
        if not all(hasattr(mpc, name) for name in _MPC_MEMBERS):
            raise ModelError(f"mpc must be an MPC such as TimeOptimalMPC(problem), not {mpc!r}")
        if not isinstance(lqr, Lqr):
            raise ModelError(f"lqr must be an Lqr, not {lqr!r}")
        sizes = [(plant.n_states, plant.n_inputs) for plant in (mpc.plant, lqr.plant)]
        if sizes[0] != sizes[1]:
            raise ModelError(f"mpc has {sizes[0]} states and inputs, but lqr has {sizes[1]}")
        if mpc.plant.quaternions != lqr.plant.quaternions:
            raise ModelError("the plants of mpc and lqr must mark the same quaternions")
        self._mpc = mpc
        self._lqr, self._timed = lqr, takes_time(mpc)
        self._given = None if region is None else as_ellipse(region, lqr.plant.n_states).matrix
        self._regions = TerminalRegions(mpc, lqr, self._given)
        self._prepared = False
        self._forget(None)

    def _forget(self, last_input: Array | None) -> None:
        self._switch = Switch(heeds_pushes=self._given is None)
        self._last_region: TerminalRegion | None = None
        self._last_input = last_input
        self._last_dt = self._lqr.dt
        self._slew_time = self._target_move = 0.0
        self._time: float | None = None  # of the last step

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

    @property
    def u_bounds(self) -> Bounds:
        """The MPC's bounds of the input."""
        return self._mpc.u_bounds

    @property
    def du_bounds(self) -> Bounds:
        """The MPC's bounds of the input's rate."""
        return self._mpc.du_bounds

    @property
    def deadline(self) -> float | None:
        """The MPC's deadline, which holds for the whole step. It can be assigned."""
        return getattr(self._mpc, "deadline", None)

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self._mpc.deadline = seconds

    def region(self, x_target: Any) -> Ellipse:
        """Return the ellipse around a target in which the LQR may take over."""
        region = self._regions.finished(as_target(x_target, self.plant))
        return Ellipse(region.law.tangent.extend(region.S) if self._given is None else self._given)

    def prepare(self, x: Any, x_target: Any) -> None:
        """Compile and design everything now, so that no step has to."""
        x = as_vector(x, "x", self.plant.state_names)
        x_f = as_target(x_target, self.plant)
        self._regions.at(x_f, math.inf)
        self._mpc.prepare(x, x_f)
        self._prepared = True

    def export(
        self,
        folder: Any,
        x: Any,
        x_target: Any,
        *,
        name: str = "mpc",
        platform: str = "native",
        targets: Any = (),
    ) -> Any:
        """Write the controller as a C library, like the MPC's `export`.

        C designs no LQR. It has one for `x_target`, for each of the further `targets`, and for each
        target that this controller remembers. At any other target, the MPC acts alone.
        """
        from ..export import exporting

        exporting.check_arguments(folder, name, platform)
        if not hasattr(self._mpc, "_twin"):
            raise ModelError(f"the controller cannot be exported: {self._mpc!r} needs Python")
        wanted = [as_target(target, self.plant) for target in (x_target, *targets)]
        distinct = {x_f.tobytes(): x_f for x_f in (*wanted, *self._regions.targets)}.values()
        regions = [region for x_f in distinct if (region := self._regions.at(x_f, math.inf))]
        mpc, start = self._mpc._twin(x, wanted[0])
        twin = DualMode(mpc, self._lqr, self._given)
        twin._regions, twin._prepared = self._regions, True
        steps = exporting.record(twin, start, wanted[0])
        dual = regions, self._lqr.dt, self._given is None
        return exporting.export(
            folder, name, platform, mpc._fresh_binding(start, wanted[0]), mpc, steps, dual
        )

    def step(
        self, x: Any, x_target: Any, *, elapsed: float | None = None, t: float | None = None
    ) -> Command:
        """Return the command for the measured state `x`.

        Parameters
        ----------
        x : array_like
            The measured state.
        x_target : array_like
            A steady state of the plant.
        elapsed : float, optional
            The time since the last step, if the last command was not held for its dt.
        t : float, optional
            The time, for an MPC whose problem depends on it.

        Raises
        ------
        ModelError
            For a bad argument, such as a NaN in `x`. The controller is then as it was before.
        """
        started = perf_counter()
        plant = self.plant
        x = as_vector(x, "x", plant.state_names)
        x_f = as_target(x_target, plant)
        held = self._last_dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        now = self._now(held) if t is None else as_time(t)
        begun = started
        if not self._prepared:
            self.prepare(x, x_f)
            begun = perf_counter()
        share = _DESIGN_SHARE * (self.deadline or math.inf)
        region = self._regions.at(x_f, begun + share)
        switch = copy.copy(self._switch)  # The MPC may yet refuse this step.
        move = self._move_of_target(region)
        if region is None or self._is_new_target(region, move):
            switch.restart()
        entering, command = not switch.in_lqr, None
        offset = x if region is None else self._offset(region, x, x_f)
        if region is None or not switch.update(region, offset, held, slewing=self._slew_time > 0):
            if self._switch.in_lqr:
                self._mpc.reset(self._last_input)
            since = held if self._switch.in_lqr else elapsed
            clock = now if getattr(self._mpc, "depends_on_time", True) else t
            command, entering = self._mpc_command(x, x_f, since, clock, begun), True
        if region is not None and (command is None or switch.yields_after(region, command)):
            command = self._lqr_command(region.law.input(offset), held, entering)
        assert command is not None
        self._switch, self._last_region = switch, region
        self._target_move = move or self._target_move / 2
        self._last_input, self._last_dt = np.array(command.u, dtype=float), command.dt
        self._time = now
        command.cpu_time = perf_counter() - started
        return command

    def reset(self, last_input: Any = None) -> None:
        """Forget all earlier steps. Rate limits hold against `last_input`, if it is given."""
        if last_input is not None:
            last_input = as_vector(last_input, "last_input", self.plant.input_names)
        self._mpc.reset(last_input)
        self._forget(last_input)

    def __repr__(self) -> str:
        region = "designed" if self._given is None else Ellipse(self._given)
        return f"DualMode({self._mpc!r}, {self._lqr!r}, region={region})"

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code stays behind, so a copy has to prepare again.
        return {**self.__dict__, "_prepared": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_regions" in state:
            vars(self).update(state)
        else:  # Release 0.1.0 wrote it.
            DualMode.__init__(self, state["_mpc"], state["_lqr"], state["_given"])
            self._forget(state["_last_input"])

    def _now(self, held: float) -> float:
        """Return the time since the first step. The MPC cannot, as it sleeps under the LQR."""
        return 0.0 if self._time is None else self._time + held

    def _offset(self, region: TerminalRegion, x: Array, x_f: Array) -> Array:
        """Return the offset from the target, for which an earlier target's region may stand in."""
        plant = self._lqr.plant
        if plant.quaternions:
            x, x_f = plant.normalize(x), plant.nearest(x_f, region.law.x_f)
        return region.law.tangent.offset(self.plant.difference(x, x_f))

    def _move_of_target(self, region: TerminalRegion | None) -> float:
        last = self._last_region
        if last is None or region is None or region is last:
            return 0.0
        return self._regions.level(last, last.law.x_f, region.law.x_f)

    def _is_new_target(self, region: TerminalRegion, move: float) -> bool:
        if not move or self._last_region is None:
            return False
        jumped = self._given is None and move > max(LEAST_MOVE, _SUDDEN * self._target_move)
        return jumped or not self._regions.serves(self._last_region, region.law.x_f)

    def _mpc_command(
        self, x: Array, x_f: Array, elapsed: float | None, t: float | None, started: float
    ) -> Command:
        """Step the MPC, within what is left of its deadline if it has one."""
        timing = {"elapsed": elapsed, "t": t} if self._timed else {"elapsed": elapsed}
        return step_within_deadline(self._mpc, started, x, x_f, **timing)

    def _lqr_command(self, wanted: Array, held: float, entering: bool) -> Command:
        """Apply the rate limits, and note how long they may excuse a rising level."""
        u, slew_time = wanted, 0.0
        down, up = self._mpc.du_bounds
        if self._last_input is not None and not (np.isinf(down) & np.isinf(up)).all():
            u = clip(wanted, *rate_window(self._last_input, held, (down, up), self._mpc.u_bounds))
            gap = wanted - u
            if gap.any():
                speed = np.abs(np.where(gap > 0, up, down))
                needed = np.divide(np.abs(gap), speed, out=np.zeros_like(gap), where=speed > 0)
                # The LQR's input moves on meanwhile, hence twice the time.
                slew_time = 2 * needed.max() if entering else self._slew_time - held
        self._slew_time = slew_time
        return Command(u, self._lqr.dt, 0, "lqr", "optimal", 0.0)
