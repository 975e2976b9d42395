"""A step of tracking MPC beside a tuned acados, on nine loops: converged, and one iteration."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...controllers import TrackingMPC, stage
from ...hypergraph import inequality
from ...hypergraph.arguments import Array
from ...plants import Plant
from ...solvers import Auto
from ..output import new_figure, save_figure
from ..problems import TRACKING, TrackingLoop
from .acados_controller import VERSION, Acados, AcadosController, AcadosUnavailable
from .measure import Rows, race

TOLERANCE = 1e-6
_SEEDS = (2, 3, 4, 5)
_TAIL_GOAL = 1.2


class Mode(NamedTuple):
    """A way of stepping, and by what share our closed-loop cost may exceed the peer's."""

    name: str
    iterations: int | None
    method: str
    goal: float
    cost_margin: float


MODES = (
    Mode("converged", None, "SQP", 2.5, 1e-3),
    Mode("one iteration", 1, "SQP_RTI", 1.5, 2e-3),
)


class Timing(NamedTuple):
    """The median step and the 99th percentile, in seconds; the mean cost; the failed steps."""

    median: float
    slow: float
    cost: float
    failures: int


class OurController:
    """`TrackingMPC` on a loop, with the methods of `AcadosController`."""

    def __init__(self, loop: TrackingLoop, iterations: int | None) -> None:
        self.mpc = TrackingMPC(
            Plant(loop.dynamics, loop.states, loop.inputs),
            loop.N,
            loop.dt,
            loop.Q,
            loop.R,
            u_bounds=loop.u_bounds,
            integrator="radau" if loop.is_stiff else "rk4",
            solver=Auto(tolerance=TOLERANCE),
            iterations=iterations,
        )
        if box := loop.soft_box:
            self.mpc.add_stage_edge(inequality(lambda x: box.rows(x)), stage.x, soft=box.price)
        if loop.keep_out:
            self.mpc.add_stage_edge(inequality(loop.keep_out), stage.x)
        self._expected = ("optimal", "outside_bounds", *(["unfinished"] if iterations else []))
        self.failures = 0

    def reset(self) -> None:
        """Start again."""
        self.mpc.reset()
        self.failures = 0

    def step(self, x: Array, reference: Array) -> Array:
        """Return the input for a measured state."""
        command = self.mpc.step(x, reference)
        self.failures += command.status not in self._expected
        return command.u


def run(out: Path, quick: bool) -> Rows:
    """Time whole calls of each controller's step. Without acados, only ours are measured."""
    loops = [replace(loop, steps=20) for loop in TRACKING[:1]] if quick else TRACKING
    cases = [(loop, mode) for loop in loops for mode in MODES]
    peers: list[AcadosController | None]
    try:
        acados = Acados()
        peers = [AcadosController(acados, loop, mode.method, TOLERANCE) for loop, mode in cases]
    except AcadosUnavailable as error:
        print(f"acados is skipped: {error}", file=sys.stderr)
        peers = [None] * len(cases)
    rounds = 2 if quick else 5
    rows = [compare(*case, peer, rounds) for case, peer in zip(cases, peers, strict=True)]
    _draw(rows, out / "tracking")
    return rows


def in_turns(
    loop: TrackingLoop,
    controllers: list[Any],
    rounds: int,
    seeds: Sequence[int] = _SEEDS,
    in_c: bool = False,
) -> list[Timing]:
    """Run the loop with each controller in turn, `rounds` times for each seed of the noise.

    A step's time is the least processor time of its rounds. That removes the machine's noise,
    and keeps the solver's own spread.
    """
    runs: list[list[Any]] = [[] for _ in controllers]
    for seed in list(seeds) * rounds:
        for controller, results in zip(controllers, runs, strict=True):
            controller.reset()
            clock = controller.seconds_in_c if in_c else time.thread_time
            results.append((*loop.run(controller.step, clock, seed), controller.failures))
    timings = []
    for results in runs:
        seconds, costs, failures = zip(*results, strict=True)
        steps = np.reshape(seconds, (rounds, -1)).min(axis=0)
        median, slow = np.quantile(steps, (0.5, 0.99)).tolist()
        timings.append(Timing(median, slow, float(np.mean(costs)), sum(failures[: len(seeds)])))
    return timings


def compare(
    loop: TrackingLoop, mode: Mode, peer: Any, rounds: int, seeds: Sequence[int] = _SEEDS
) -> dict[str, Any]:
    """Return the row of one loop and mode. `peer` may be None."""
    controllers = [OurController(loop, mode.iterations), *([peer] if peer else [])]
    ours, *others = in_turns(loop, controllers, rounds, seeds)
    row = {"loop": loop.name, "states": loop.states, "step": mode.name}
    row |= {"our cost": ours.cost, "our failures": ours.failures, "our 99 % ms": 1e3 * ours.slow}
    if not others:
        return row | {"ours ms": 1e3 * ours.median, "verdict": "not counted: no peer"}
    theirs = others[0]
    row |= {"peer's cost": theirs.cost, "peer's failures": theirs.failures}
    row |= {"peer's 99 % ms": 1e3 * theirs.slow, "99 % speed-up": theirs.slow / ours.slow}
    objection = _objection(mode, ours, theirs)
    row |= race(ours.median, theirs.median, mode.goal, objection)
    if not objection:
        is_met = theirs.slow >= _TAIL_GOAL * ours.slow
        row["verdict"] = f"{row['verdict']}; {_TAIL_GOAL:g} at 99 % {'met' if is_met else 'missed'}"
    return row


def _objection(mode: Mode, ours: Timing, theirs: Timing) -> str:
    """Return why two runs cannot be compared, or "" if they can."""
    if ours.failures:
        return f"{ours.failures} of our steps failed"
    excess = ours.cost / theirs.cost - 1
    # Converged controllers solve the same problems, so a lower cost is suspect too.
    least = -np.inf if mode.iterations else -mode.cost_margin
    return "" if least <= excess <= mode.cost_margin else f"our cost differs by {excess:+.2%}"


def _draw(rows: Rows, path: Path) -> None:
    figure, axes = new_figure(1, len(MODES), sharey=True, size=(9.0, 4.2))
    sides = (
        ("hyperocp", "ours ms", "our 99 % ms", -0.15),
        (f"acados {VERSION}", "peer ms", "peer's 99 % ms", 0.15),
    )
    for ax, mode in zip(axes, MODES, strict=True):
        shown = [row for row in rows if row["step"] == mode.name]
        for label, median, slow, offset in sides:
            if median in shown[0]:
                medians, slowest = (np.array([row[key] for row in shown]) for key in (median, slow))
                spread = np.zeros(len(shown)), slowest - medians
                places = np.arange(len(shown)) + offset
                ax.errorbar(medians, places, xerr=spread, fmt="o", label=label)
        ax.set(title=mode.name, xscale="log", xlabel="ms per step: median to 99th percentile")
        ax.set_yticks(range(len(shown)), [f"{row['loop']} ({row['states']})" for row in shown])
        ax.xaxis.set_major_formatter("{x:g}")
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save_figure(figure, path)
