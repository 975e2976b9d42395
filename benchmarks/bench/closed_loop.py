"""The closed-loop step: Van der Pol, an Euler model against the true ODE, N from 50 down to 20."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np

from ...controllers import TimeOptimalMPC
from ...hypergraph.arguments import Array
from ...solvers.workspace import Workspace
from ..output import new_figure, save_figure
from ..problems import VAN_DER_POL
from .measure import Rows, at_most, disagreement, race
from .peers import ClosedLoopPeer

_FIRST_N = 50
_GOALS = {"fatrop": 10, "ipopt": None}
# Reshaping may take this share of a step, or this many seconds if that is more.
_SHARE, _FLOOR = 0.1, 20e-6


def run(out: Path, quick: bool) -> Rows:
    """Time `mpc.step` in turns with each peer's step, at the same measured states."""
    last_N, repeats = (45, 3) if quick else (20, 20)
    mpc = TimeOptimalMPC(VAN_DER_POL.build(_FIRST_N, "euler"), N_min=last_N)
    states = _true_states(mpc)
    rows: Rows = []
    curves: dict[str, Array] = {}
    for name, goal in _GOALS.items():
        peer = ClosedLoopPeer(VAN_DER_POL, name, _FIRST_N, last_N, "euler")
        runs, voids = zip(*(_steps(mpc, peer, states) for _ in range(repeats)), strict=True)
        ours, theirs = np.median(runs, axis=(0, 1))
        rows.append({"work": "step", "peer": peer.label, **race(ours, theirs, goal, max(voids))})
        curves.setdefault("hyperocp", np.median(runs, axis=0)[:, 0])
        curves[peer.label] = np.median(runs, axis=0)[:, 1]
    reshaping = np.array([_reshaping(mpc, states) for _ in range(repeats)])
    curves["reshaping alone"] = np.median(reshaping, axis=0)
    step, part = float(rows[0]["ours ms"]), 1e3 * float(np.median(reshaping))
    verdict = f"{part / step:.0%} of a step, {at_most(part, max(_SHARE * step, 1e3 * _FLOOR))}"
    rows.append({"work": "reshaping", "ours ms": part, "verdict": verdict})
    _draw(curves, out / "closed_loop")
    return rows


def _true_states(mpc: TimeOptimalMPC) -> list[Array]:
    """Return the state at which each horizon is solved."""
    states = [np.array(VAN_DER_POL.start, dtype=float)]
    for _ in range(_FIRST_N - mpc.N_min):
        command = mpc.step(states[-1], VAN_DER_POL.target)
        states.append(mpc.plant.advance(states[-1], command.u, command.dt))
    return states


def _steps(mpc: TimeOptimalMPC, peer: ClosedLoopPeer, states: list[Array]) -> tuple[Array, str]:
    """Return both times of each warm step, and a reason if they cannot be compared."""
    mpc.reset()
    peer.reset()
    times, void = [], ""
    for x in states:
        began = time.perf_counter()
        command = mpc.step(x, VAN_DER_POL.target)
        ours = time.perf_counter() - began
        theirs = peer.step(x)
        times.append((ours, theirs.seconds))
        if command.status != "optimal":
            void = void or f"we fell back on {command.status}"
        void = void or disagreement(command.plan, theirs)
    return np.array(times[1:]), void


def _reshaping(mpc: TimeOptimalMPC, states: list[Array]) -> list[float]:
    """Return what each change of N costs, by making it just before the step that would.

    That is the horizon's windows, the program's layout and the binding of the factorisation.
    """
    mpc.reset()
    mpc.step(states[0], VAN_DER_POL.target)
    assert mpc._planner is not None
    horizon, solver = mpc._planner.horizon, mpc.problem.solver
    times = []
    for x in states[1:]:
        began = time.perf_counter()
        horizon.resize(horizon.N - 1)
        solver._prepare(
            Workspace.of(horizon.graph, solver.exact, solver.differences, solver.derivatives)
        )
        times.append(time.perf_counter() - began)
        mpc.step(x, VAN_DER_POL.target)
    return times


def _draw(curves: dict[str, Array], path: Path) -> None:
    figure, ax = new_figure(size=(6.5, 3.6))
    for label, times in curves.items():
        ax.semilogy(_FIRST_N - 1 - np.arange(len(times)), 1e3 * times, ".-", label=label)
    ax.set(xlabel="horizon N", ylabel="median time of a step (ms)")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.invert_xaxis()
    figure.legend(loc="outside upper center", ncols=4, fontsize=9)
    save_figure(figure, path)
