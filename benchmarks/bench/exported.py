"""Exported controllers: a step in C beside acados' own, the distance from Python, and the sizes."""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...controllers import DualMode, Exported, Lqr, MinimumTime, TimeOptimalMPC
from ...hypergraph.arguments import Array
from ...plants import van_der_pol
from ..problems import TRACKING, TrackingLoop
from .acados_controller import Acados, AcadosController, AcadosUnavailable
from .measure import Rows
from .tracking import MODES, TOLERANCE, OurController, in_turns

_HARNESS = """
#include <time.h>
#include "mpc.h"
mpc_memory memory;
double seconds;
static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}
int timed_step(const double *x, const double *x_target, double *u, double *dt) {
    seconds -= now();
    int status = mpc_step(&memory, x, x_target, u, dt);
    seconds += now();
    return status;
}
"""
_FIRST_FAILURE = 3  # the statuses below are "optimal", "unfinished" and "outside_bounds"


def _time_optimal() -> TimeOptimalMPC:
    return TimeOptimalMPC(MinimumTime(van_der_pol(), 30, u_bounds=(-1, 1)))


def _dual_mode() -> DualMode:
    return DualMode(_time_optimal(), Lqr(van_der_pol(), 1, 1, 0.01))


# Each with its first target and its second.
VAN_DER_POL: dict[str, tuple[Any, list[list[float]]]] = {
    "time-optimal Van der Pol": (_time_optimal, [[0.8, 0], [0.5, 0]]),
    "dual-mode Van der Pol": (_dual_mode, [[0.3, 0], [0.1, 0]]),
}


class InC:
    """A controller that was exported under the name mpc, linked by cc and called through ctypes."""

    def __init__(self, exported: Exported, inputs: int) -> None:
        command = "cc -O2 -fPIC -shared -I. -xc - -xnone libmpc.a -lm -o harness.so"
        subprocess.run(command.split(), input=_HARNESS, text=True, cwd=exported.folder, check=True)
        self._library = ctypes.CDLL(str(exported.folder / "harness.so"))
        self._memory = ctypes.byref(ctypes.c_char.in_dll(self._library, "memory"))
        self.u, self.dt = np.zeros(inputs), np.zeros(1)
        self.reset()

    def call(self, name: str, *arrays: Any) -> int:
        """Call a function of the header that takes the memory and arrays."""
        held = [np.ascontiguousarray(array, float) for array in arrays]
        return int(self._library[f"mpc_{name}"](self._memory, *(array.ctypes for array in held)))

    def reset(self) -> None:
        """Start again."""
        self.call("reset")
        self.status = self.failures = 0

    def seconds_in_c(self) -> float:
        """Return the time that steps have taken so far, without Python's part."""
        return ctypes.c_double.in_dll(self._library, "seconds").value

    def step(self, x: Any, reference: Any) -> Array:
        """Return the input for a measured state. A reference that moves has a column per node."""
        x, reference = np.array(x, float), np.array(reference, float)
        if reference.ndim == 2:
            self.call("set_preview", reference.T)
        target = reference.ctypes if reference.ndim == 1 else None
        self.status = self._library.timed_step(x.ctypes, target, self.u.ctypes, self.dt.ctypes)
        self.failures += self.status >= _FIRST_FAILURE
        return self.u.copy()


def distance(controller: Any, in_c: InC, x: Any, references: list[Any], push: Any) -> float:
    """Return the largest difference of an input or a dt over a run, with a push after a third."""
    worst = 0.0
    for k, reference in enumerate(references):
        x = x + np.asarray(push) * (k == len(references) // 3)
        command = controller.step(x, reference)
        worst = max(worst, *abs(in_c.step(x, reference) - command.u), abs(in_c.dt[0] - command.dt))
        x = controller.plant.advance(x, command.u, command.dt)
    return float(worst)


def run(out: Path, quick: bool) -> Rows:
    """Export each controller for this machine. Sizes are in kB, and times in microseconds."""
    try:
        acados = Acados()
    except AcadosUnavailable as error:
        print(f"acados is skipped: {error}", file=sys.stderr)
        acados = None
    loops = [replace(TRACKING[0], steps=20)] if quick else TRACKING
    with tempfile.TemporaryDirectory() as root:
        rows = [_tracking(loop, acados, Path(root, str(k))) for k, loop in enumerate(loops)]
        return rows + [_oscillator(name, Path(root, name)) for name in VAN_DER_POL if not quick]


def _sizes(exported: Exported) -> dict[str, Any]:
    flash = exported.code + exported.constants
    return {"flash kB": flash / 1024, "RAM kB": (exported.data + exported.stack) / 1024}


def _tracking(loop: TrackingLoop, acados: Acados | None, folder: Path) -> dict[str, Any]:
    mpc = OurController(loop, None).mpc
    exported = mpc.export(folder, loop.start, loop.target)
    ours = InC(exported, loop.inputs)
    mpc.prepare(loop.start, loop.target)
    # The first state's target moves after two thirds of the run.
    moved = 0.02 * np.eye(loop.states)[0]
    references = [(loop.reference(k).T + moved * (k >= 40)).T for k in range(60)]
    row = {"loop": loop.name, "from Python": distance(mpc, ours, loop.start, references, moved)}
    peers = [AcadosController(acados, loop, MODES[0].method, TOLERANCE)] if acados else []
    timings = in_turns(loop, [ours, *peers], 3, (2, 3), in_c=True)
    for side, timing in zip(("our", "acados'"), timings, strict=False):
        row |= {f"{side} median": 1e6 * timing.median, f"{side} 99 %": 1e6 * timing.slow}
    return row | _sizes(exported)


def _oscillator(name: str, folder: Path) -> dict[str, Any]:
    make, targets = VAN_DER_POL[name]
    controller = make()
    later = {"targets": targets[1:]} if isinstance(controller, DualMode) else {}
    exported = controller.export(folder, [0, 0], targets[0], **later)
    ours = InC(exported, 1)
    controller.prepare([0, 0], targets[0])
    references = [targets[k >= 40] for k in range(75)]
    row = {"loop": name, "from Python": distance(controller, ours, [0, 0], references, [0, 0.05])}
    return row | {"our mean": 1e6 * ours.seconds_in_c() / len(references)} | _sizes(exported)
