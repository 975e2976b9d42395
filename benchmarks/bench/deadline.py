"""Steps under a deadline of 2 ms, and memory over a long run, with model error and new targets."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from pathlib import Path
from time import thread_time

import numpy as np

from ...controllers import Command, DualMode, TimeOptimalMPC
from ...plants import ecp220, van_der_pol
from .campaign import controller_for
from .measure import Rows, at_most

_DEADLINE, _LATE, _SHARE_IN_TIME = 2e-3, 2.5e-3, 0.99
# A target counts as reached within this distance. The next one follows a few steps later.
_REACHED, _LINGER, _PATIENCE = 0.05, 10, 8.0
# Caches of a bounded size may still be filling. A leak of one object per step is far above this.
_BLOCKS_PER_STEP = 0.02


class _Loop:
    """A controller that is sent from one random target to the next."""

    def __init__(self, name: str, dual: bool) -> None:
        paper = controller_for(name)
        old = paper.mpc
        mpc = TimeOptimalMPC(old.problem, old.N_min, adaptation=old.adaptation, deadline=_DEADLINE)
        self.label = f"{name}, {'dual mode' if dual else 'MPC alone'}"
        self._controller = DualMode(mpc, paper.lqr) if dual else mpc
        self._plant = (ecp220 if name == "ECP" else van_der_pol)(gain=0.9, damping=1.1)
        self._span = (-5.0, 8.0) if name == "ECP" else (-0.4, 0.4)
        self.targets = self.reached = 0
        # The last step's processor time, which leaves out what other programs took from it.
        self.busy = 0.0

    def steps(self) -> Iterator[Command]:
        """Yield each command but the first, for ever."""
        random, x = np.random.default_rng(0), np.zeros(2)
        self._controller.step(x, [self._span[1], 0.0])
        while True:
            target, time, near = np.array([random.uniform(*self._span), 0.0]), 0.0, 0
            while near < _LINGER and time < _PATIENCE:
                measured, began = x + 1e-3 * random.standard_normal(2), thread_time()
                command = self._controller.step(measured, target)
                self.busy = thread_time() - began
                x, time = self._plant.advance(x, command.u, command.dt), time + command.dt
                near += int(near > 0 or np.linalg.norm(x - target) < _REACHED)
                yield command
            self.targets += 1
            self.reached += int(near > 0)


def run(out: Path, quick: bool) -> Rows:
    """Time four loops, and count the interpreter's memory blocks over 100,000 steps."""
    loops = [_Loop(name, dual) for name in ("Van der Pol", "ECP") for dual in (False, True)]
    rows = [_timing(loop, 300 if quick else 4000) for loop in loops]
    return [*rows, _memory(_Loop("Van der Pol", True), 2000 if quick else 100_000)]


def _progress(loop: _Loop, count: int) -> Iterator[Command]:
    from tqdm import trange

    bar = trange(count, desc=loop.label, leave=False, disable=None)
    return (command for _, command in zip(bar, loop.steps(), strict=False))


def _timing(loop: _Loop, count: int) -> dict[str, str | int | float]:
    steps = [
        (c.cpu_time, loop.busy, c.mode == "mpc", c.status == "deadline")
        for c in _progress(loop, count)
    ]
    seconds, busy, is_mpc, cut = np.array(steps).T
    # The LQR's steps are all quick, and would flatter the share.
    in_time = float((seconds[is_mpc > 0] <= _LATE).mean())
    met = in_time >= _SHARE_IN_TIME and loop.reached == loop.targets
    return {
        "loop": loop.label,
        "steps": count,
        "targets reached": f"{loop.reached} of {loop.targets}",
        "cut short": int(cut.sum()),
        "MPC steps within 2.5 ms, %": 100 * in_time,
        "in processor time, %": 100 * float((busy[is_mpc > 0] <= _LATE).mean()),
        "longest ms": 1e3 * float(seconds.max()),
        "verdict": f"goal of 99 % {'met' if met else 'missed'}",
    }


def _memory(loop: _Loop, count: int) -> dict[str, str | int | float]:
    """Compare the end of a run with the end of its first fifth. Each array takes a block."""
    blocks = []
    for step, _ in enumerate(_progress(loop, count), 1):
        if step in (count // 5, count):
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    growth = blocks[1] - blocks[0]
    return {
        "loop": f"{loop.label}, memory",
        "steps": count,
        "targets reached": f"{loop.reached} of {loop.targets}",
        "blocks gained": growth,
        "verdict": at_most(growth, 2000 + _BLOCKS_PER_STEP * count),
    }
