"""A step of tracking MPC beside acados, from 4 to 33 states: to convergence, and one iteration."""

from __future__ import annotations

import contextlib
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...controllers import TrackingMPC
from ...hypergraph.arguments import Array
from ...plants import Plant
from ...solvers import Auto
from ..output import new_figure, save_figure
from ..problems import TRACKING, TrackingLoop
from .acados_controller import VERSION, AcadosController, AcadosUnavailable, acados_in
from .measure import Rows, race

_TOLERANCE = 1e-6
# How many intervals partial condensing may merge into one stage. The quickest choice counts.
_BLOCK_SIZES = (1, 2, 4, 8, 20)


class Mode(NamedTuple):
    """A way of stepping, and by what shares our closed-loop cost may differ from the peer's."""

    name: str
    iterations: int | None
    method: str
    goal: float
    cost_range: tuple[float, float]


MODES = (
    Mode("converged", None, "SQP", 2, (-1e-3, 1e-3)),
    Mode("one iteration", 1, "SQP_RTI", 1.5, (-np.inf, 1e-2)),
)


class Timing(NamedTuple):
    """The median step and the least of the slowest twentieth, in seconds, and how the loop went."""

    median: float
    slow: float
    cost: float
    failures: int


class OurController:
    """`TrackingMPC` on a loop, with the methods of `AcadosController`."""

    def __init__(self, loop: TrackingLoop, iterations: int | None) -> None:
        self._mpc = TrackingMPC(
            Plant(loop.dynamics, loop.states, loop.inputs),
            loop.N,
            loop.dt,
            loop.Q,
            loop.R,
            u_bounds=loop.u_bounds,
            solver=Auto(tolerance=_TOLERANCE),
            iterations=iterations,
        )
        self._target, self.failures = np.array(loop.target), 0
        self._expected = ("optimal", "unfinished") if iterations else ("optimal",)

    def reset(self) -> None:
        """Start again."""
        self._mpc.reset()
        self.failures = 0

    def step(self, x: Array) -> Array:
        """Return the input for a measured state."""
        command = self._mpc.step(x, self._target)
        self.failures += command.status not in self._expected
        return command.u


def run(out: Path, quick: bool) -> Rows:
    """Time whole calls of each controller's step. Without acados, only ours are measured."""
    loops = [replace(loop, steps=20) for loop in TRACKING[:2]] if quick else TRACKING
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        try:
            acados = stack.enter_context(acados_in(folder))
            peers = [_peers(acados, folder, loop, quick) for loop in loops]
        except AcadosUnavailable as error:
            print(f"acados is skipped: {error}", file=sys.stderr)
            peers = [[None] * len(MODES)] * len(loops)
        rows = [
            compare(loop, mode, peer, rounds=2 if quick else 9)
            for loop, built in zip(loops, peers, strict=True)
            for mode, peer in zip(MODES, built, strict=True)
        ]
    _draw(rows, out / "tracking")
    return rows


def _peers(acados: Any, folder: Path, loop: TrackingLoop, quick: bool) -> list[Any]:
    """Return acados for each mode, with the condensing that is quickest in that mode."""
    sizes = _BLOCK_SIZES[2:3] if quick else _BLOCK_SIZES
    chosen = []
    for mode in MODES:
        tried = [
            AcadosController(acados, folder, loop, mode.method, loop.N // size, _TOLERANCE)
            for size in sizes
        ]
        ranks = [(timing.failures, timing.median) for timing in _in_turns(loop, tried, 3)]
        chosen.append(tried[ranks.index(min(ranks))])
    return chosen


def _in_turns(
    loop: TrackingLoop,
    controllers: list[Any],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Timing]:
    """Run the loop with each controller in turn. A step's time is its median over the rounds."""
    runs: list[list[Any]] = [[] for _ in controllers]
    for _ in range(rounds):
        for controller, results in zip(controllers, runs, strict=True):
            controller.reset()
            results.append(loop.run(controller.step, clock))
    timings = []
    for controller, results in zip(controllers, runs, strict=True):
        steps = np.median([result.seconds for result in results], axis=0)
        median, slow = np.quantile(steps, (0.5, 0.95)).tolist()
        timings.append(Timing(median, slow, results[-1].cost, controller.failures))
    return timings


def compare(
    loop: TrackingLoop,
    mode: Mode,
    peer: Any,
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, Any]:
    """Return the row of one loop and mode. `peer` may be None."""
    controllers = [OurController(loop, mode.iterations), *([peer] if peer else [])]
    ours, *others = _in_turns(loop, controllers, rounds, clock)
    row = {"loop": loop.name, "states": loop.states, "step": mode.name}
    row |= {"our cost": ours.cost, "our slowest 5 % ms": 1e3 * ours.slow}
    if not others:
        return row | {"ours ms": 1e3 * ours.median, "verdict": "not counted: no peer"}
    theirs = others[0]
    row["peer"] = f"acados {VERSION} {mode.method}, {peer.stages} stages"
    row |= {"peer's cost": theirs.cost, "peer's slowest 5 % ms": 1e3 * theirs.slow}
    return row | race(ours.median, theirs.median, mode.goal, _objection(mode, ours, theirs))


def _objection(mode: Mode, ours: Timing, theirs: Timing) -> str:
    """Return why two runs cannot be compared, or "" if they can."""
    if ours.failures or theirs.failures:
        return f"{ours.failures} of our steps failed, and {theirs.failures} of the peer's"
    excess = ours.cost / theirs.cost - 1
    least, most = mode.cost_range
    return "" if least <= excess <= most else f"our cost differs by {excess:+.2%}"


def _draw(rows: Rows, path: Path) -> None:
    figure, axes = new_figure(1, len(MODES), sharey=True)
    sides = (
        ("hyperocp", "ours ms", "our slowest 5 % ms"),
        (f"acados {VERSION}", "peer ms", "peer's slowest 5 % ms"),
    )
    for ax, mode in zip(axes, MODES, strict=True):
        for label, median, slow in sides:
            shown = [row for row in rows if row["step"] == mode.name and median in row]
            states, medians, slowest = (
                [row[key] for row in shown] for key in ("states", median, slow)
            )
            if shown:
                ax.semilogy(states, medians, "o-", label=label)
                ax.fill_between(states, medians, slowest, alpha=0.2, linewidth=0)
        ax.set(title=mode.name, xlabel="states")
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("ms per step: median to slowest 5 %")
    axes[0].legend()
    save_figure(figure, path)
