"""The closed-loop step: Van der Pol, an Euler model against the true ODE, N from 50 down to 20."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np

from ...controllers import ConstantN, MinimumTime, TimeOptimalMPC, stage
from ...hypergraph import inequality
from ...hypergraph.arguments import Array
from ...plants import Plant
from ..output import new_figure, save_figure
from ..problems import VAN_DER_POL
from .measure import Rows, at_most, disagreement, race
from .peers import ClosedLoopPeer

_FIRST_N = 50
_GOALS = {"fatrop": 15, "ipopt": None}
# Each may make the step this many times as long.
_MOST_SLOWDOWN = 2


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
    rows += _options(2 if quick else 10)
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


def _options(repeats: int) -> Rows:
    """Time the median step with each option, in turns with the plain controller."""
    case = VAN_DER_POL

    def problem(plant: Plant | None = None, N: int = _FIRST_N, **options: Any) -> MinimumTime:
        plant = plant or Plant(case.dynamics, 2, 1)
        return MinimumTime(plant, N, u_bounds=case.u_bounds, **options)

    limited, signalled = problem(), problem()
    limited.add_stage_edge(inequality(lambda x: x @ x - 4), stage.x)
    ceiling = signalled.add_signal("ceiling", np.full(_FIRST_N + 1, 2.0))
    signalled.add_stage_edge(inequality(lambda x, top: x[1] - top), stage.x, ceiling)
    controllers = {
        "none": TimeOptimalMPC(problem()),
        "a clock": TimeOptimalMPC(problem(dt_bounds=(0.01, None))),
        "a deadline": TimeOptimalMPC(problem(), deadline=0.01),
        "a margin": TimeOptimalMPC(problem(), margin=0.1),
        "an angle": TimeOptimalMPC(problem(Plant(case.dynamics, 2, 1, angles=[0]))),
        "rate limits": TimeOptimalMPC(problem(du_bounds=(-20, 20))),
        "a state constraint": TimeOptimalMPC(limited),
        "a signal": TimeOptimalMPC(signalled),
        "phases": TimeOptimalMPC(problem(N=_FIRST_N // 2), via=[[None, None]]),
        "ConstantN": TimeOptimalMPC(problem(), adaptation=ConstantN()),
    }
    times: dict[str, list[float]] = {name: [] for name in controllers}
    for name, mpc in repeats * list(controllers.items()):
        mpc.reset()
        x, clock = np.array(case.start, dtype=float), 0.01 if name == "a clock" else None
        for _ in range(20):
            command = mpc.step(x, case.target, elapsed=clock)
            x = mpc.plant.advance(x, command.u, clock or command.dt)
            times[name].append(command.cpu_time)
    plain = float(np.median(times.pop("none")))
    rows: Rows = []
    for name, seconds in times.items():
        ratio = float(np.median(seconds)) / plain
        verdict = f"{ratio:.2f} plain steps, {at_most(ratio, _MOST_SLOWDOWN)}"
        rows.append(
            {"work": f"step with {name}", "ours ms": 1e3 * ratio * plain, "verdict": verdict}
        )
    return rows


def _draw(curves: dict[str, Array], path: Path) -> None:
    figure, ax = new_figure(size=(6.5, 3.6))
    for label, times in curves.items():
        ax.semilogy(_FIRST_N - 1 - np.arange(len(times)), 1e3 * times, ".-", label=label)
    ax.set(xlabel="horizon N", ylabel="median time of a step (ms)")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.invert_xaxis()
    figure.legend(loc="outside upper center", ncols=4, fontsize=9)
    save_figure(figure, path)
