"""The record of a closed-loop simulation."""

from __future__ import annotations

import csv
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...hypergraph.arguments import Array
from ..plotting import add_legend, plot_trajectory, stacked_axes


@dataclass(eq=False, repr=False)
class Run:
    """What happened in the K steps of a closed loop.

    Attributes
    ----------
    time : ndarray, shape (K + 1,)
        The time of each step, and the end of the run.
    states : ndarray, shape (n_states, K + 1)
        The true states, without measurement noise.
    inputs : ndarray, shape (n_inputs, K)
        The commanded inputs. With a delay, they reach the plant that much later.
    targets : ndarray, shape (n_states, K)
        The target of each step; NaN for a free component.
    N, dt, mode, status, cpu_time : ndarray, shape (K,)
        The fields of each step's `Command`.
    outcome : str
        "finished" if the whole duration was simulated, otherwise "tiny_dt" or "diverged".
    message : str
        Why the run ended early, if it did.
    """

    time: Array
    states: Array
    inputs: Array
    targets: Array
    N: NDArray[np.int64]
    dt: Array
    mode: NDArray[np.str_]
    status: NDArray[np.str_]
    cpu_time: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    outcome: str = "finished"
    message: str = ""

    @property
    def mode_changes(self) -> int:
        """How often control passed between the MPC and the LQR."""
        return int(np.count_nonzero(self.mode[1:] != self.mode[:-1]))

    def plot(self, ax: Any = None) -> Any:
        """Draw states, inputs and horizon over time, with the LQR's periods shaded.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for states and inputs together, two for one each, or three to add the horizon.

        Returns
        -------
        Axes or array of Axes
            `ax`, or the axes of the new figure.
        """
        if ax is None:
            ax = stacked_axes([3, 2, 1.5] if self.N.any() else [3, 2])
        panels = np.ravel(ax)
        names = self.state_names, self.input_names
        main = panels[:2] if len(panels) == 3 else panels
        plot_trajectory(self.time, self.states, self.inputs, *names, main)
        self._plot_targets(panels[0])
        if len(panels) == 3:
            panels[1].set_xlabel("")
            self._plot_horizon(panels[2])
        if self.mode_changes:
            self._shade_lqr(panels)
        add_legend(panels[0])
        return ax

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per step, and a last one with only the final time and state."""
        fields = ["N", "dt", "mode", "status", "cpu_time"]
        targets = [f"{name}_target" for name in self.state_names]
        header = ["time", *self.state_names, *self.input_names, *targets, *fields]
        per_step = [*self.inputs, *self.targets, *(getattr(self, name) for name in fields)]
        columns = [column.tolist() for column in (self.time, *self.states)]
        columns += [[*map(_cell, column.tolist()), ""] for column in per_step]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_cell, header))
            writer.writerows(zip(*columns, strict=True))

    def __repr__(self) -> str:
        end = ", ".join(f"{value:.4g}" for value in self.states[:, -1])
        return (
            f"Run({self.outcome} at t={self.time[-1]:.4g} in ({end}), steps={self.dt.size}, "
            f"mode_changes={self.mode_changes}, fallbacks={(self.status != 'optimal').sum()})"
        )

    def _plot_targets(self, ax: Any) -> None:
        label = "target"
        for values in self.targets:
            if np.isfinite(values).any():
                held = np.append(values, values[-1])
                ax.step(self.time, held, ":", where="post", color="0.3", lw=1, label=label)
                label = "_target"

    def _plot_horizon(self, ax: Any) -> None:
        horizon = np.where(self.N > 0, self.N, np.nan)
        ax.step(self.time, np.append(horizon, horizon[-1:]), where="post")
        ax.set(xlabel="time (s)", ylabel="horizon N", ylim=(0, 1.1 * self.N.max(initial=1)))
        ax.locator_params(axis="y", integer=True, nbins=4)
        ax.grid(alpha=0.3)
        ax.margins(x=0)

    def _shade_lqr(self, panels: Any) -> None:
        changes = np.flatnonzero(np.diff(self.mode == "lqr", prepend=False, append=False))
        for count, (start, end) in enumerate(self.time[changes].reshape(-1, 2)):
            for panel in panels:
                label = "LQR" if count == 0 and panel is panels[0] else None
                panel.axvspan(start, end, color="0.92", linewidth=0, zorder=0, label=label)


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
