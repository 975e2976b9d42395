"""The Van der Pol oscillator in closed loop: regions, trajectories and inputs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...controllers import DualMode, Lqr, MinimumTime, Run, TimeOptimalMPC, simulate
from ...plants import van_der_pol
from ..output import new_figure
from . import van_der_pol_design as design
from . import van_der_pol_solves as solves
from .measure import BLUE, GREEN, GREY, ORANGE, PURPLE, finished, settling_time, step_rows
from .paper import U_BOUNDS, ClosedLoop
from .record import Record, listed

Runs = dict[tuple[str, tuple[float, float]], Run]

_PURE, _DUAL = "time-optimal", "dual mode"
_LINES = {_PURE: "-", _DUAL: "--"}
_COLOURS = dict(zip(ClosedLoop.starts, (BLUE, ORANGE, GREEN), strict=True))
_SETTLED, _PEAK = 0.01, 0.1


def run(record: Record) -> None:
    """Simulate the three starts with and without dual mode, and check the design behind it."""
    task, samples = ClosedLoop, 5_000 if record.quick else 50_000
    record.settings |= {
        "problem": f"forward Euler, global grid, N from {task.N} down to {task.N_min}, "
        f"dt from {task.dt_min} to {task.dt_max} s, our default solver and fallbacks",
        "plant": f"the true differential equation, for {task.duration:g} s",
        "dual mode": f"the LQR of the printed Q and R at {task.dt_min} s, in the printed ellipse",
        "regions": f"{samples:,} input sequences each, run backward by Euler steps",
    }
    lqr = Lqr(van_der_pol(), task.Q, task.R, task.dt_min)
    problem = solves.make_problem(lqr.plant, task.N, "euler", "auto")
    cases = [(name, start) for name in _LINES for start in task.starts]
    runs = {case: _simulate(problem, lqr, *case) for case in record.track(cases, "simulating")}
    regions = design.find_regions(problem, lqr, samples)
    record.csv(
        [row for (n, x), r in runs.items() for row in step_rows(r, controller=n, start=listed(x))]
    )
    record.csv(design.region_rows(regions), "regions")
    record.figure(
        _draw_phase_planes(runs, regions),
        "The phase plane and a close-up. Circles are the starts and the cross is the target. P is "
        "the set that a shrinking horizon is sure to reach.",
        "phase_plane",
    )
    record.figure(_draw_inputs(runs), "The inputs. The LQR is in control on grey ground.", "inputs")
    record.table([_overview(*case, run) for case, run in runs.items()], "The runs")
    _judge(record, runs)
    design.judge(record, lqr, regions)
    solves.judge(record, lqr.plant)


def _simulate(problem: MinimumTime, lqr: Lqr, name: str, start: tuple[float, float]) -> Run:
    mpc = TimeOptimalMPC(problem, ClosedLoop.N_min, N_max=ClosedLoop.N)
    controller = DualMode(mpc, lqr, ClosedLoop.ellipse) if name == _DUAL else mpc
    task = start, ClosedLoop.target, ClosedLoop.duration
    return finished(simulate(lqr.plant, controller, *task, progress=False), f"{name} from {start}")


def _distance(run: Run) -> Any:
    return np.linalg.norm(run.states.T - ClosedLoop.target, axis=1)


def _settling(run: Run) -> float:
    return settling_time(run.time, _distance(run), _SETTLED)


def _overview(name: str, start: tuple[float, float], run: Run) -> dict[str, Any]:
    return {
        "controller": name,
        "start": listed(start),
        f"within {_SETTLED} from (s)": _settling(run),
        "final distance": _distance(run)[-1],
        "MPC steps": np.sum(run.mode == "mpc"),
        "fallbacks": np.sum(run.status != "optimal"),
        "mode changes": run.mode_changes,
    }


def _judge(record: Record, runs: Runs) -> None:
    pure, dual = ([runs[name, start] for start in ClosedLoop.starts] for name in (_PURE, _DUAL))
    fast, slow = (np.array([_settling(run) for run in some]) for some in (pure, dual))
    changes = [run.mode_changes for run in dual]
    record.claim(
        "The time-optimal controller alone stabilises all three starts, without a guarantee.",
        f"The runs end at most {max(_distance(run)[-1] for run in pure):.1e} from the target.",
        f"each settles within {_SETTLED} of it",
        np.isfinite(fast).all(),
    )
    record.claim(
        "Dual mode hands over on reaching the ellipse, and converges.",
        f"The runs change mode {listed(changes)} times, and end at most "
        f"{max(_distance(run)[-1] for run in dual):.1e} from the target.",
        f"each changes mode once and settles within {_SETTLED}",
        np.isfinite(slow).all() and set(changes) == {1},
    )
    record.claim(
        "Dual mode takes longer to arrive.",
        f"It settles after {listed(slow)} s, against {listed(fast)} s.",
        "it is later from every start",
        (slow > fast).all(),
    )
    peaks = [_late_peak(run) for run in pure]
    record.claim(
        "Without dual mode, the input peaks once more just before it comes to rest.",
        f"After N has reached N_min, |u| rises again by {listed(peaks, '.2f')}.",
        f"it rises by more than {_PEAK} in every run",
        min(peaks) > _PEAK,
    )


def _late_peak(run: Run) -> float:
    late = np.abs(run.inputs[0, np.argmin(run.N) :])
    return float((late - np.minimum.accumulate(late)).max())


def _draw_phase_planes(runs: Runs, regions: design.Regions) -> Any:
    figure, (whole, near) = new_figure(1, 2, size=(10, 5.6))
    regions.feasible.plot(whole, color="0.55", label="reaches the target within N dt_max")
    for ax in (whole, near):
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
        regions.printed.plot(ax, color="black", label="the paper's ellipse")
        regions.invariant.plot(ax, color=GREY, label="invariant ellipse")
        ax.lines[-1].set_linestyle(":")
        for (N_min, reached), colour in zip(regions.P.items(), (PURPLE, "#b8860b"), strict=True):
            reached.plot(ax, color=colour, label=f"P for N_min = {N_min}")
        for (name, start), run in runs.items():
            ax.plot(*run.states, _LINES[name], color=_COLOURS[start], linewidth=1.4)
            ax.plot(*start, "o", color=_COLOURS[start], markerfacecolor="white")
        ax.plot(*ClosedLoop.target, "kx")
    for name, line in _LINES.items():
        whole.plot([], [], line, color=BLUE, label=name)
    whole.set_title("Phase plane", fontsize=11)
    across, up = np.abs(regions.P[ClosedLoop.N_min].points).max(axis=1) * (12, 1.6)
    near.set(xlim=(-across, across), ylim=(-up, up))
    near.set_title("Close-up of the target", fontsize=11)
    entries = whole.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _draw_inputs(runs: Runs) -> Any:
    figure, axes = new_figure(len(_COLOURS), 2, size=(10, 5), sharex=True, sharey=True)
    for start, row in zip(ClosedLoop.starts, axes, strict=True):
        for name, ax in zip(_LINES, row, strict=True):
            run = runs[name, start]
            ax.stairs(run.inputs[0], run.time, baseline=None, color=_COLOURS[start], linewidth=1.3)
            shade = {"color": "0.92", "linewidth": 0, "transform": ax.get_xaxis_transform()}
            ax.fill_between(run.time[:-1], 0, 1, where=run.mode == "lqr", zorder=0, **shade)
            ax.set_title(f"{name.capitalize()}, from {start}", fontsize=10)
        row[0].set(ylabel="$u$", xlim=(0, ClosedLoop.duration), ylim=np.multiply(U_BOUNDS, 1.15))
    for ax in axes[-1]:
        ax.set_xlabel("time (s)")
    return figure
