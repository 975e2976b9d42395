"""`hyperocp demo`: the Van der Pol oscillator reaches its target while the graph shrinks."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..controllers import Command, MinimumTime, TimeOptimalMPC
from ..hypergraph.arguments import Array
from ..plants import Plant, van_der_pol
from .output import format_table, new_figure, save_figure, write_csv

_START, _TARGET = (0.6, 0.6), (0.0, 0.0)
_N, _N_MIN = 50, 3
_ARRIVED = 1e-3
_MAX_STEPS = 4 * _N
_INK, _SECOND = "#1f3b63", "#2a9d8f"


class _Drive(NamedTuple):
    """What the true plant did, and the commands of the steps that solved."""

    time: Array
    states: Array
    inputs: Array
    commands: list[Command]

    @property
    def miss(self) -> float:
        return float(np.linalg.norm(self.states[:, -1] - _TARGET))


def run(out: Path) -> bool:
    """Close the loop, print and draw what happened, and tell whether the target was reached."""
    print(
        f"Van der Pol oscillator, |u| <= 1: from {_START} to {_TARGET} in least time.", flush=True
    )
    plant = van_der_pol()
    drive = _drive(plant)
    rows = _rows(drive)
    print(f"\n{format_table(rows[:-1:8] + rows[-1:])}\n\n{_summary(drive)}")
    table = write_csv(out / "demo.csv", rows)
    png, pdf = save_figure(_draw(plant, drive), out / "demo")
    print(f"Wrote {png}, {pdf} and {table}")
    return drive.miss <= _ARRIVED


def _drive(plant: Plant) -> _Drive:
    mpc = TimeOptimalMPC(MinimumTime(plant, _N, u_bounds=(-1, 1)), _N_MIN)
    mpc.prepare(_START, _TARGET)
    time, states, inputs, commands = [0.0], [np.array(_START)], [], []
    for _ in range(_MAX_STEPS):
        command = mpc.step(states[-1], _TARGET)
        commands.append(command)
        # Solving on at N_min would only ever approach the target, so the last plan runs out.
        last = command.N == _N_MIN and command.status == "optimal" and command.plan is not None
        for u in command.plan.inputs.T if last else [command.u]:
            inputs.append(u[0])
            states.append(plant.advance(states[-1], u, command.dt))
            time.append(time[-1] + command.dt)
        if last or np.linalg.norm(states[-1] - _TARGET) <= _ARRIVED:
            break
    return _Drive(np.array(time), np.array(states).T, np.array(inputs), commands)


def _rows(drive: _Drive) -> list[dict[str, Any]]:
    return [
        {
            "step": k,
            "time (s)": drive.time[k],
            "x1": drive.states[0, k],
            "x2": drive.states[1, k],
            "u": command.u[0],
            "N": command.N,
            "dt (s)": command.dt,
            "solve (ms)": 1e3 * command.cpu_time,
            "status": command.status,
        }
        for k, command in enumerate(drive.commands)
    ]


def _summary(drive: _Drive) -> str:
    commands = drive.commands
    sizes, costs = [c.N for c in commands], [1e3 * c.cpu_time for c in commands]
    fallbacks = sum(c.status != "optimal" for c in commands)
    return (
        f"The first plan promised {commands[0].plan.tf:.4f} s. After {drive.time[-1]:.4f} s, "
        f"the true plant is {drive.miss:.1e} from its target.\n"
        f"The graph shrank in place from {sizes[0]} intervals to {min(sizes)}, over "
        f"{len(commands)} steps, of which {fallbacks} needed a fallback.\n"
        f"A step took {np.median(costs):.2f} ms in the median, and {max(costs):.2f} ms at most."
    )


def _draw(plant: Plant, drive: _Drive) -> Any:
    figure, _ = new_figure(size=(10, 4.6))
    figure.clear()
    panels = figure.subplot_mosaic(
        [["phase", "time"], ["phase", "plans"]], width_ratios=(1, 1.15), height_ratios=(1, 1.35)
    )
    _draw_phase_plane(panels["phase"], plant, drive)
    _draw_signals(panels["time"], drive)
    panels["plans"].sharex(panels["time"])
    figure.colorbar(_draw_plans(panels["plans"], drive), label="planned input", ticks=(-1, 0, 1))
    return figure


def _draw_phase_plane(ax: Any, plant: Plant, drive: _Drive) -> None:
    low, high = drive.states.min(axis=1) - 0.2, drive.states.max(axis=1) + 0.2
    across, up = np.linspace(low, high, 25).T
    flow = np.array([[plant((a, b), 0.0) for a in across] for b in up])
    style = {"color": "0.85", "linewidth": 0.7, "density": 0.7, "arrowsize": 0.8, "zorder": 0}
    ax.streamplot(across, up, flow[..., 0], flow[..., 1], **style)
    ax.plot(*drive.states, ".-", color=_INK, linewidth=1.4, markersize=5, label="closed loop")
    ax.plot(*_START, "o", color=_INK, markerfacecolor="white", markersize=8, label="start")
    ax.plot(*_TARGET, "x", color="#b40426", markersize=9, markeredgewidth=2, label="target")
    ax.plot([], [], color="0.8", linewidth=0.9, label="flow without input")
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_title(f"Van der Pol: at the target after {drive.time[-1]:.2f} s", fontsize=11)
    ax.legend(loc="upper left", fontsize=9, framealpha=1)


def _draw_signals(ax: Any, drive: _Drive) -> None:
    ax.stairs(drive.inputs, drive.time, baseline=None, color="#b40426", linewidth=1.4, label="$u$")
    ax.plot(drive.time, drive.states[0], color=_INK, label="$x_1$")
    ax.plot(drive.time, drive.states[1], color=_SECOND, label="$x_2$")
    ax.set_title("Input and states", fontsize=11)
    legend = ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1.2)
    legend.set_in_layout(False)  # It shares the colour bar's column.
    ax.tick_params(labelbottom=False)
    ax.grid(alpha=0.25)


def _draw_plans(ax: Any, drive: _Drive) -> Any:
    """Draw each step's plan as a row of its intervals, and return one row for the colour bar."""
    style = {"cmap": "coolwarm", "vmin": -1, "vmax": 1, "edgecolors": "white", "linewidth": 0.15}
    rows = [
        ax.pcolormesh(drive.time[k] + c.plan.time, (k - 0.5, k + 0.5), c.plan.inputs, **style)
        for k, c in enumerate(drive.commands)
        if c.plan is not None and c.status != "previous_plan"
    ]
    for k in range(_N // 5, _N, _N // 5):
        if k < len(drive.commands):
            text = f"N = {drive.commands[k].N}   "
            ax.text(drive.time[k], k, text, ha="right", va="top", fontsize=9)
    ax.set(xlabel="time (s)", ylabel="step", ylim=(len(drive.commands), -1))
    ax.set_xlim(-0.01 * drive.time[-1], 1.01 * drive.time[-1])
    ax.set_title("The plan at each step: the graph sheds its first stage", fontsize=11)
    return rows[0]
