"""Cold solves from the straight line: the whole `problem.solve` call beside a prebuilt peer."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..output import new_figure, save_figure
from .measure import Rows, disagreement, in_turns, race
from .peers import Peer
from .workloads import CHAIN, OSCILLATOR, QUADROTOR, ROBOT_ARM, STEERING, WORKLOADS, Workload

_OURS = ("interior", "ipopt", "sqp")
_PEERS = ("fatrop", "ipopt")
_GOALS = {
    (OSCILLATOR, "interior", "fatrop"): 7,
    (OSCILLATOR._replace(N=80), "interior", "fatrop"): 4,
    (STEERING, "interior", "fatrop"): 2,
    (ROBOT_ARM, "interior", "fatrop"): 5,
    (QUADROTOR, "interior", "fatrop"): 8,
    (CHAIN, "interior", "fatrop"): 6,
    (OSCILLATOR, "ipopt", "ipopt"): 0.8,
    (OSCILLATOR, "sqp", "ipopt"): 5,
}


def run(out: Path, quick: bool) -> Rows:
    """Time each of our solvers in turns with each peer."""
    workloads, budget = (WORKLOADS[:1], 0.1) if quick else ((*WORKLOADS, QUADROTOR, CHAIN), 0.7)
    rows = [row for workload in workloads for row in _compare(workload, budget)]
    _draw(rows, out / "cold")
    return rows


def _compare(workload: Workload, budget: float) -> Rows:
    case, integrator, N, compiled = workload
    peers = {name: Peer(case, name, N, integrator, compiled=compiled) for name in _PEERS}
    rows: Rows = []
    for solver in _OURS:
        solve = workload.solve_call(solver)
        plan = solve()
        for name, peer in peers.items():
            theirs = peer.solve()
            void = disagreement(plan, theirs)
            times = in_turns([solve, peer.run], *((0, 1) if void else (budget, 5)))
            rows.append(
                {
                    "problem": str(workload),
                    "solver": solver,
                    "peer": peer.label,
                    "iterations": plan.solution.iterations,
                    "peer iterations": theirs.iterations,
                    **race(times[0], times[1], _GOALS.get((workload, solver, name)), void),
                }
            )
    return rows


def _draw(rows: Rows, path: Path) -> None:
    # A label may end in a remark in brackets, which the table shows.
    rows = [row | {"peer": str(row["peer"]).partition(" (")[0]} for row in rows]
    problems, peers = (list(dict.fromkeys(row[key] for row in rows)) for key in ("problem", "peer"))
    size = (9.0, 1.4 + 0.6 * len(problems))
    figure, axes = new_figure(1, len(peers), size=size, sharex=True, sharey=True)
    for ax, peer in zip(axes, peers, strict=True):
        for k, solver in enumerate(_OURS):
            mine = [row for row in rows if (row["peer"], row["solver"]) == (peer, solver)]
            ratios = np.array([row["speed-up"] for row in mine])
            places = np.arange(len(problems)) + 0.27 * (k - 1)
            bars = ax.barh(places, np.nan_to_num(ratios - 1), 0.25, left=1, label=solver)
            texts = ["not counted" if math.isnan(ratio) else f"{ratio:.3g}" for ratio in ratios]
            ax.bar_label(bars, texts, padding=2, fontsize=8)
        ax.axvline(1, color="0.2", linewidth=0.8)
        ax.set(xscale="log", xlabel=f"speed-up over {peer}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.use_sticky_edges = False
        ax.margins(x=0.22)
    axes[0].set_yticks(range(len(problems)), problems)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save_figure(figure, path)
